"""The quantile scores of a forecast's projections, from the paper's appendix."""

import math

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats
from jaxscore.engine.driver import PerCase, evaluate
from jaxscore.engine.inputs import are_directions, as_levels, check_forecast
from jaxscore.engine.pointwise.call import ProjectionCall
from jaxscore.forecasts.base import Forecast
from jaxscore.smoothing import STEP


def projected_quantile_score(
    forecast: Forecast,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    directions: Numbers,
) -> Float[Array, "..."]:
    """Return the quantile scores of a forecast's projections on some directions. Lower is better.

    For a unit direction θ, let q be the quantile of θ·X at the level, where X is drawn from the
    forecast. The score is the `quantile_score` of q against θ·y,

        (level − 1{θ·y < q}) (θ·y − q).

    Its mean over uniform directions and levels is E|θ₁| / 2 times the energy score. That factor is
    1 / π in two variables, and 1 / 4 in three. See the paper's appendix.

    Args:
        forecast: A batch of forecasts.
        y: The observations, of shape `(..., d)`. A missing observation (NaN) gives a score of NaN.
        level: The level, which broadcasts with the batch as `y` does.
        levels: Several levels, of shape `(L,)`, to give instead of `level`.
        directions: The directions θ, of shape `(K, d)`, or `(d,)` for one direction. Each is scaled
            to unit length.

    Returns:
        The scores, of shape `batch + (K, L)`, where `batch` is the broadcast of the batch shapes of
        `forecast`, `y` and `level`. The axis K is left out if `directions` has shape `(d,)`, and
        the axis L is left out if `level` is given.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> axes = [[1, 0], [0, 5]]
    >>> print(js.projected_quantile_score(forecast, [2, -1], level=0.5, directions=axes))
    [1.  0.5]
    """
    event_shape = check_forecast(forecast).event_shape
    all_levels, dim = as_levels(level, levels, None, STEP), math.prod(event_shape)
    directions = as_floats(directions, "directions", are_directions, "be finite and not zero")
    if directions.ndim not in (1, 2) or directions.shape[-1] != dim or not directions.size:
        raise ValueError(f"directions must be (K, {dim}) or ({dim},), not {directions.shape}.")
    call = ProjectionCall(directions.reshape(-1, dim), directions.ndim == 1, levels is None)
    return evaluate(call, forecast, y, levels=PerCase("level", level, all_levels))
