"""The paper's named scores, which are `l2_score` and `level_set_score` with a fixed kernel."""

from functools import partial

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.engine.inputs import Rule, check_forecast
from jaxscore.forecasts.base import Forecast
from jaxscore.kernels import Dirac, Heaviside, Ramp
from jaxscore.region import Region
from jaxscore.scores.l2 import l2_score
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight


def quadratic_score(
    forecast: Forecast,
    y: Numbers,
    *,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool | float = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the quadratic score of a forecast's density. Lower is better.

    For a forecast with density f, the score is equation (4) of the paper,

        ∫ f(z)² h(z) dz − 2 f(y) h(y).

    This is `l2_score` with the `Dirac` kernel. The formula and the methods that compute it are in
    `jaxscore/engine/l2/`.

    Args:
        forecast: A batch of forecasts that have a density.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        reduced: This score has only the reduced form, so False raises an error.
        fair: This must be False, because fair scores are for ensembles, which have no density.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(f"{js.quadratic_score(js.Normal(0, 1), 0):.4f}")
    -0.5158
    """
    w = Dirac()
    return l2_score(forecast, y, kernel=w, weight=weight, reduced=reduced, fair=fair, rule=rule)


def crps(
    forecast: Forecast,
    y: Numbers,
    *,
    upper: bool = False,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool | float = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the continuous ranked probability score (CRPS). Lower is better.

    For a univariate forecast with cumulative distribution function F, the score of Matheson and
    Winkler (1976) is

        CRPS = ∫ (F(z) − 1{z ≥ y})² h(z) dz.

    This is equation (5) of the paper in one variable, and equation (10) if h = 1. In that case it
    also equals E|X − y| − E|X − X′| / 2, where X and X′ are independent draws from the forecast.
    The formula and the methods that compute it are in `jaxscore/engine/l2/`.

    Args:
        forecast: A batch of univariate forecasts. For several variables, use `mcrps`.
        y: The observations, which broadcast with the batch. A missing observation (NaN) gives a
            score of NaN.
        upper: If True, compare the survival function P(X ≥ z) with 1{z ≤ y}. This changes only the
            reduced score.
        weight: The weight function h, from `js.weights`. The default is h = 1. `Lebesgue(low=t)`
            gives the threshold-weighted CRPS, which looks only above t.
        reduced: If True, leave out ∫ 1{z ≥ y} h(z) dz, which does not depend on the forecast. That
            gives equation (6) of the paper. The mass of h above any point must then be finite.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(f"{js.crps(js.Normal(0, 1), -3):.4f}")
    2.4366
    """
    if check_forecast(forecast).event_shape not in ((), (1,)):
        raise ValueError(
            f"crps is for one variable, but the forecast has {forecast.event_shape[0]}. "
            "Use js.mcrps."
        )
    w = Heaviside(upper)
    return l2_score(forecast, y, kernel=w, weight=weight, reduced=reduced, fair=fair, rule=rule)


def mcrps(
    forecast: Forecast,
    y: Numbers,
    *,
    upper: bool = False,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool | float = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the multivariate continuous ranked probability score (MCRPS). Lower is better.

    For a forecast with joint cumulative distribution function F, the score is equation (5) of the
    paper,

        MCRPS = ∫ (F(z) − 1{z ≥ y})² h(z) dz,

    where z ≥ y must hold in every variable. This is `l2_score` with the `Heaviside` kernel. The
    formula and the methods that compute it are in `jaxscore/engine/l2/`.

    Args:
        forecast: A batch of forecasts.
        y: The observations, of shape `(..., d)`. A missing observation (NaN) gives a score of NaN.
        upper: If True, compare the joint survival function P(X ≥ z) with 1{z ≤ y}.
        weight: The weight function h, from `js.weights`. Its mass above any point must be finite,
            or the integral diverges. With `upper=True`, the same goes for its mass below.
        reduced: If True, leave out ∫ 1{z ≥ y} h(z) dz, which does not depend on the forecast. That
            gives MCRPS′, equation (6) of the paper.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.mcrps(forecast, y, weight=h):.4f}")
    0.0595
    """
    w = Heaviside(upper)
    return l2_score(forecast, y, kernel=w, weight=weight, reduced=reduced, fair=fair, rule=rule)


def lpm_score(
    forecast: Forecast,
    y: Numbers,
    *,
    order: int = 1,
    weight: Weight | None = None,
    reduced: bool | None = None,
    fair: bool | float = False,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the lower partial moment (LPM) score. Lower is better.

    Let w(u) = Π max(uⱼ, 0)ᵏ / k!, where k is the order and the product is over the variables. The
    forecast's lower partial moment, equation (7) of the paper, is LPM(z) = E w(z − X). The score is

        ∫ (LPM(z) − w(z − y))² h(z) dz.

    This is `l2_score` with the `Ramp` kernel. The formula and the methods that compute it are in
    `jaxscore/engine/l2/`.

    Args:
        forecast: A batch of forecasts.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        order: The order k of the moment, as a Python integer. Order 0 gives `mcrps`.
        weight: The weight function h, from `js.weights`. Its mass above any point must be finite,
            as it is for `Uniform` and `Normal`, or the integral diverges.
        reduced: If True, leave out ∫ w(z − y)² h(z) dz, which does not depend on the forecast. That
            gives equation (8) of the paper.
        fair: If True, no member of an ensemble is paired with itself, which removes the bias that
            comes from the ensemble's size. A fraction such as 0.95 mixes that much of the fair
            score with the rest of the plain score.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.lpm_score(forecast, y, weight=h):.4f}")
    0.1617
    """
    w = Ramp(order)
    return l2_score(forecast, y, kernel=w, weight=weight, reduced=reduced, fair=fair, rule=rule)


def density_level_set_score(
    forecast: Forecast | Region,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    weight: Weight | None = None,
    reduced: bool = True,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the score of a level set of the forecast's density. Lower is better.

    For the set A = {z : f(z) ≥ level}, where f is the density, the score is equation (12) of the
    paper,

        level × ∫_A h(z) dz − 1{y ∈ A} h(y).

    It is also called the excess mass score, and it has derivatives only with `band`. This is
    `level_set_score` with the `Dirac` kernel. The formula and the methods that compute it are in
    `jaxscore/engine/level_sets/`.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score as the set A.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        level: The level, which broadcasts with the batch as `y` does.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        reduced: This score has only the reduced form, so False raises an error.
        band: If given, the score is averaged over the levels from `level − band` to `level + band`.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `level`. With `levels`, a last axis of length L is added.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.density_level_set_score(forecast, y, level=0.03676, weight=h):.4f}")
    -0.0188
    """
    score = partial(level_set_score, kernel=Dirac(), weight=weight, rule=rule)
    return score(forecast, y, level=level, levels=levels, reduced=reduced, band=band)


def cdf_level_set_score(
    forecast: Forecast | Region,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    upper: bool = False,
    weight: Weight | None = None,
    reduced: bool = True,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the score of a level set of the cumulative distribution function. Lower is better.

    For the set A = {z : F(z) ≥ level}, where F is the forecast's cumulative distribution function
    (CDF), the score is equation (13) of the paper,

        ∫_A (level − 1{z ≥ y}) h(z) dz.

    This is `level_set_score` with the `Heaviside` kernel. In 3 to 32 variables, the set of a
    forecast without point masses is measured along quasi-random rays, and has derivatives without
    `band`. The formula and the methods that compute it are in `jaxscore/engine/level_sets/`.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score as the set A.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        level: The level, strictly between 0 and 1. It broadcasts with the batch as `y` does.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        upper: If True, score the set where P(X ≥ z) ≥ level, with 1{z ≤ y} in the integral.
        weight: The weight function h, from `js.weights`. Its mass above any point must be finite,
            or the integral diverges. With `upper=True`, the same goes for its mass below. The
            unreduced score in one variable allows any weight.
        reduced: If False, add (1 − level) ∫ 1{z ≥ y} h(z) dz, so that the score is never negative.
            In one variable, h = 1 then gives the quantile score.
        band: If given, the score is averaged over the levels from `level − band` to `level + band`.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `level`. With `levels`, a last axis of length L is added.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.cdf_level_set_score(forecast, y, level=0.01, weight=h):.4f}")
    -0.2774
    """
    score = partial(level_set_score, kernel=Heaviside(upper), weight=weight, rule=rule)
    return score(forecast, y, level=level, levels=levels, reduced=reduced, band=band)


def lpm_level_set_score(
    forecast: Forecast | Region,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    order: int = 1,
    weight: Weight | None = None,
    reduced: bool = True,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """Return the score of a level set of the lower partial moment (LPM). Lower is better.

    Let w(u) = Π max(uⱼ, 0)ᵏ / k!, where k is the order and the product is over the variables. For
    the set A = {z : E w(z − X) ≥ level}, the score is equation (14) of the paper,

        ∫_A (level − w(z − y)) h(z) dz.

    This is `level_set_score` with the `Ramp` kernel. The formula and the methods that compute it
    are in `jaxscore/engine/level_sets/`.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score as the set A.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        level: The level, which broadcasts with the batch as `y` does.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        order: The order k of the moment, as a Python integer. Order 0 gives `cdf_level_set_score`.
        weight: The weight function h, from `js.weights`. Its mass above any point must be finite,
            as it is for `Uniform` and `Normal`, or the integral diverges.
        reduced: This must be True, unless `order` is 0.
        band: If given, the score is averaged over the levels from `level − band` to `level + band`.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `level`. With `levels`, a last axis of length L is added.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.lpm_level_set_score(forecast, y, level=0.25, weight=h):.4f}")
    -0.6342
    """
    score = partial(level_set_score, kernel=Ramp(order), weight=weight, rule=rule)
    return score(forecast, y, level=level, levels=levels, reduced=reduced, band=band)
