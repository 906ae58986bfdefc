"""How much worse a forecast scores than the truth, on average."""

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import Kernel, Rule, as_levels, check_forecast, checked_options
from jaxscore.weights._families import Weight


def divergence(
    forecast: Forecast,
    truth: Forecast,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """The forecast's expected score when y follows `truth`, less the truth's own.

    Without a level it is ∫ (g − g*)² h, for the L² score. With `level` or `levels` it is ∫ |level −
    g*| h over the points in only one of the two level sets. See Theorems 1 and 2 of the paper.

    Args:
        forecast: A batch of forecasts, whose smoothed form is g.
        truth: A batch that broadcasts with it, whose smoothed form is g*.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        level: The level, which broadcasts with the batch.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        band: Give the mean over the levels from `level − band` to `level + band`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> step = js.kernels.Heaviside()
    >>> print(f"{js.divergence(js.Normal(1, 1), js.Normal(0, 1), kernel=step):.4f}")
    0.2709
    """
    check_forecast(forecast)
    check_forecast(truth, "truth")
    weight = checked_options(kernel, weight, rule)
    if forecast.event_shape != truth.event_shape:
        raise ValueError(
            f"The forecast has event shape {forecast.event_shape}, but the truth has "
            f"{truth.event_shape}."
        )
    options = Options(Kind.L2_DISTANCE, truth.event_shape)
    call = Call(kernel, weight, rule, truth=truth)
    if not (level is None and levels is None and band is None):
        options = options._replace(kind=Kind.LEVEL_SET_DIVERGENCE, one_level=levels is None)
        call = call._replace(levels=as_levels(level, levels, band, kernel))
    return evaluate(options, forecast, None, call, level)
