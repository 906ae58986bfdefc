"""A forecast's spread against the error of its mean."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import check_forecast
from jaxscore.scores.members import is_ensemble, member_count


@pytree
class SpreadSkill:
    """The `ratio` of `spread` to `rmse` is 1 for a calibrated forecast, and less if too narrow."""

    spread: Float[Array, ""]
    rmse: Float[Array, ""]
    ratio: Float[Array, ""]


def spread_skill(forecast: Forecast, y: Numbers) -> SpreadSkill:
    """The root mean variance, and the root mean squared error of the forecast's mean.

    An ensemble's variance is unbiased, and is multiplied by (N + 1) / N for the error of its own
    mean (Fortin and others, 2014). The means are over all variables, and all cases but NaN ones.

    Args:
        forecast: A batch of forecasts that have a variance.
        y: Observations.

    >>> result = js.calibration.spread_skill(js.Ensemble([0, 2]), [0, 4])
    >>> print(f"{result.spread:.4f} {result.rmse:.4f}")
    1.7321 2.2361
    """
    return _summary(squared_spread_and_error(forecast, y))


def squared_spread_and_error(forecast: Forecast, y: Numbers) -> Float[Array, "... 2"]:
    event_shape = check_forecast(forecast).event_shape
    if is_ensemble(forecast) and member_count(forecast) < 2:
        raise ValueError("An ensemble needs two or more members to have a spread.")
    return evaluate(Options(Kind.SPREAD, event_shape), forecast, y, Call())


@jax.jit
def _summary(squares: Array) -> SpreadSkill:
    squares = cast(squares, float_types(squares)[1]).reshape(-1, 2)
    present = ~jnp.isnan(squares).any(1, keepdims=True)
    spread, rmse = jnp.sqrt(
        jnp.where(present, squares, 0.0).sum(0) / present.sum(dtype=squares.dtype)
    )
    return SpreadSkill(spread, rmse, spread / rmse)
