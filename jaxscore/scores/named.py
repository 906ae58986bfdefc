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
    """∫ f² h − 2 f(y) h(y). The options are those of `l2_score`.

    See Section 3.2 of the paper.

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
    """∫ (F(z) − 1{z ≥ y})² h(z) dz in one variable. The options are those of `mcrps`.

    See Section 3.2 of the paper.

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
    """∫ (F(z) − 1{z ≥ y})² h(z) dz, or with `upper` the same for the joint survival function.

    The other options are those of `l2_score`. See Section 3.2 of the paper.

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
    """The L² score of the lower partial moment E Π (z − X)₊^order / order!.

    The other options are those of `l2_score`. See Section 3.2 of the paper.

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

    The options are those of `level_set_score`. See Section 4.2 of the paper.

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
    """∫ (level − 1{z ≥ y}) h(z) dz over {F ≥ level}; with `upper`, over {P(X ≥ z) ≥ level}.

    With `upper` the indicator is 1{z ≤ y}. The other options are those of `level_set_score`.

    See Section 4.2 of the paper.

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
    """The level-set score of the lower partial moment E Π (z − X)₊^order / order!.

    The other options are those of `level_set_score`. See Section 4.2 of the paper.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> y, h = [0.3, -0.8], js.weights.Uniform(-3, 3)
    >>> print(f"{js.lpm_level_set_score(forecast, y, level=0.25, weight=h):.4f}")
    -0.6342
    """
    options: Any = {"weight": weight, "reduced": reduced, "band": band, "rule": rule}
    return level_set_score(forecast, y, level=level, levels=levels, kernel=Ramp(order), **options)
