"""The divergence of a score: how much worse a forecast scores than the truth, on average."""

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.engine import inputs
from jaxscore.engine.driver import PerCase, evaluate
from jaxscore.engine.inputs import Kernel, Rule
from jaxscore.engine.l2.call import L2Call
from jaxscore.engine.level_sets.call import LevelSetCall
from jaxscore.forecasts.base import Forecast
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
    """Return the forecast's expected score minus that of `truth`, when y is drawn from `truth`.

    Let g and g* be the densities of the forecast and of the truth, each convolved with the kernel.
    Without a level, the result is the divergence of `l2_score`, equation (1) of the paper,

        ∫ (g(z) − g*(z))² h(z) dz.

    With `level` or `levels`, it is the divergence of `level_set_score`. That is the integral of
    |level − g*(z)| h(z) over the points that lie in exactly one of the two level sets. See Theorems
    1 and 2 of the paper.

    Args:
        forecast: A batch of forecasts.
        truth: A batch of true distributions, which broadcasts with `forecast`.
        kernel: The kernel w, from `js.kernels`.
        weight: The weight function h, from `js.weights`. The default is h = 1.
        level: The level, which broadcasts with the batch.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        band: If given, the divergence is averaged over the levels from `level − band` to
            `level + band`.
        rule: The integration rule, from `js.rules`. The default is a closed form where there is
            one, and otherwise quadrature, or fixed quasi-random points in more than two variables.

    Returns:
        One divergence per case, which is never negative. The shape is the broadcast of the batch
        shapes of `forecast`, `truth` and `level`. With `levels`, a last axis of length L is added.

    >>> step = js.kernels.Heaviside()
    >>> print(f"{js.divergence(js.Normal(1, 1), js.Normal(0, 1), kernel=step):.4f}")
    0.2709
    """
    inputs.check_forecast(forecast)
    inputs.check_forecast(truth, "truth")
    weight = inputs.checked_options(kernel, weight, rule)
    if forecast.event_shape != truth.event_shape:
        raise ValueError(
            f"The forecast has event shape {forecast.event_shape}, but the truth has "
            f"{truth.event_shape}."
        )
    smoother = inputs.smoother_of(kernel)
    if level is None and levels is None and band is None:
        l2 = L2Call(smoother, rule, reduced=False, is_divergence=True)
        return evaluate(l2, forecast, None, truth=truth, weight=weight)
    per_case = PerCase("level", level, inputs.as_levels(level, levels, band, smoother))
    call = LevelSetCall(smoother, rule, reduced=False, is_divergence=True, one_level=levels is None)
    return evaluate(call, forecast, None, truth=truth, weight=weight, levels=per_case)
