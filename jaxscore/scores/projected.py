"""The quantile scores of a forecast's projections, from the paper's appendix."""

import math

from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Heaviside
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import EVERYWHERE, are_directions, as_levels, check_forecast


def projected_quantile_score(
    forecast: Forecast,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    directions: Numbers,
) -> Float[Array, "..."]:
    """The `quantile_score` of the quantile of θ·X against θ·y, for each unit direction θ.

    Its mean over uniform directions and levels is E|θ₁| / 2 times the energy score: 1 / π in two
    variables, and 1 / 4 in three. See the paper's appendix.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        directions: `(K, d)`, which adds an axis to the result, or `(d,)`. Each is normalised.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> axes = [[1, 0], [0, 5]]
    >>> print(js.projected_quantile_score(forecast, [2, -1], level=0.5, directions=axes))
    [1.  0.5]
    """
    event_shape = check_forecast(forecast).event_shape
    all_levels, dim = as_levels(level, levels, None, Heaviside()), math.prod(event_shape)
    directions = as_floats(directions, "directions", are_directions, "be finite and not zero")
    if directions.ndim not in (1, 2) or directions.shape[-1] != dim or not directions.size:
        raise ValueError(f"directions must be (K, {dim}) or ({dim},), not {directions.shape}.")
    call = Call(weight=EVERYWHERE, levels=all_levels, directions=directions.reshape(-1, dim))
    options = Options(
        Kind.PROJECTED, event_shape, one_level=levels is None, one_direction=directions.ndim == 1
    )
    return evaluate(options, forecast, y, call, level)
