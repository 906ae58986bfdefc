"""The scores that have names: `l2_score` and `level_set_score` with the kernel filled in."""

from typing import Any

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.forecasts.base import Forecast
from jaxscore.kernels import Dirac, Heaviside, Ramp
from jaxscore.region import Region
from jaxscore.scores.inputs import Rule, check_forecast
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
    """∫ f² h − 2 f(y) h(y), where f is the forecast's density.

    See Section 3.2 of the paper.

    Args:
        forecast: A batch of forecasts that have a density.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        weight: h, from `js.weights`; by default h = 1.
        reduced: It has only the reduced form, so this cannot be False.
        fair: It does not apply, since an ensemble has no density.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> print(f"{js.quadratic_score(js.Normal(0, 1), 0):.4f}")
    -0.5158
    """
    return l2_score(
        forecast, y, kernel=Dirac(), weight=weight, reduced=reduced, fair=fair, rule=rule
    )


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
    """∫ (F(z) − 1{z ≥ y})² h(z) dz, which for h = 1 is E|X − y| − E|X − X′| / 2.

    See Matheson and Winkler (1976), and Section 3.2 of the paper.

    Args:
        forecast: A batch of univariate forecasts.
        y: Observations, which broadcast with the batch. A missing one gives NaN.
        upper: Use the survival function. Only the reduced score differs.
        weight: h, from `js.weights`; by default h = 1. `Lebesgue(low=t)` weights by a threshold.
        reduced: Leave out ∫ 1{z ≥ y} h, as the paper does. h must then end above.
        fair: For an ensemble, pair no member with itself. A fraction such as 0.95 gives that much
            of the fair score, and the rest of the plain.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> print(f"{js.crps(js.Normal(0, 1), -3):.4f}")
    2.4366
    """
    check_forecast(forecast)
    if forecast.event_shape not in ((), (1,)):
        raise ValueError(
            f"crps is for one variable, but the forecast has {forecast.event_shape[0]}. "
            "Use js.mcrps."
        )
    return l2_score(
        forecast, y, kernel=Heaviside(upper), weight=weight, reduced=reduced, fair=fair, rule=rule
    )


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
    """∫ (F(z) − 1{z ≥ y})² h(z) dz, the multivariate CRPS.

    See Section 3.2 of the paper.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`.
        upper: Use the joint survival function P(X ≥ z), against 1{z ≤ y}.
        weight: h, from `js.weights`. It must end above, or with `upper` below.
        reduced: Leave out ∫ 1{z ≥ y} h, as the paper does.
        fair: For an ensemble, pair no member with itself. A fraction such as 0.95 gives that much
            of the fair score, and the rest of the plain.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.mcrps(forecast, y, weight=h):.4f}")
    0.0595
    """
    return l2_score(
        forecast, y, kernel=Heaviside(upper), weight=weight, reduced=reduced, fair=fair, rule=rule
    )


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
    """∫ (E w(z − X) − w(z − y))² h(z) dz, with w(u) = Π u₊^order / order!.

    E w(z − X) is the lower partial moment. See Section 3.2 of the paper.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        order: That of the moment, a Python integer.
        weight: h, from `js.weights`. It must end above, as `Uniform` and `Normal` do.
        reduced: Leave out ∫ w(z − y)² h, as the paper does.
        fair: For an ensemble, pair no member with itself. A fraction such as 0.95 gives that much
            of the fair score, and the rest of the plain.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.lpm_score(forecast, y, weight=h):.4f}")
    0.1617
    """
    return l2_score(
        forecast, y, kernel=Ramp(order), weight=weight, reduced=reduced, fair=fair, rule=rule
    )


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
    """level × ∫_A h − 1{y ∈ A} h(y), where A = {f ≥ level}: the excess mass score.

    It has derivatives only with `band`. See Section 4.2 of the paper.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score in place of a level set.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        weight: h, from `js.weights`; by default h = 1.
        reduced: It has only the reduced form, so this must be True.
        band: Give the mean score over the levels from `level − band` to `level + band`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.density_level_set_score(forecast, y, level=0.03676, weight=h):.4f}")
    -0.0188
    """
    options: Any = {"weight": weight, "reduced": reduced, "band": band, "rule": rule}
    return level_set_score(forecast, y, level=level, levels=levels, kernel=Dirac(), **options)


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
    """∫ (level − 1{z ≥ y}) h(z) dz over the set {F ≥ level}.

    See Section 4.2 of the paper.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score in place of a level set.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        upper: Score the set {P(X ≥ z) ≥ level}, against 1{z ≤ y}.
        weight: h, from `js.weights`. It must end above, or with `upper` below.
        reduced: False adds (1 − level) ∫ 1{z ≥ y} h, so that the score is never negative. In one
            variable, h = 1 then gives the quantile score.
        band: Give the mean score over the levels from `level − band` to `level + band`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.cdf_level_set_score(forecast, y, level=0.01, weight=h):.4f}")
    -0.2774
    """
    options: Any = {"weight": weight, "reduced": reduced, "band": band, "rule": rule}
    return level_set_score(
        forecast, y, level=level, levels=levels, kernel=Heaviside(upper), **options
    )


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
    """∫ (level − w(z − y)) h(z) dz over the set {E w(z − X) ≥ level}.

    With w(u) = Π u₊^order / order!, that is a level set of the lower partial moment. See Section
    4.2 of the paper.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score in place of a level set.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        order: That of the moment, a Python integer.
        weight: h, from `js.weights`. It must end above, as `Uniform` and `Normal` do.
        reduced: It must be True, unless `order` is 0.
        band: Give the mean score over the levels from `level − band` to `level + band`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.lpm_level_set_score(forecast, y, level=0.25, weight=h):.4f}")
    -0.6342
    """
    options: Any = {"weight": weight, "reduced": reduced, "band": band, "rule": rule}
    return level_set_score(forecast, y, level=level, levels=levels, kernel=Ramp(order), **options)
