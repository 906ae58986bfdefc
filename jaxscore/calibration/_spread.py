"""The spread-skill ratio, which compares a forecast's spread with the error of its mean."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types
from jaxscore.core.pytree import pytree
from jaxscore.engine.driver import evaluate
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.engine.inputs import check_forecast
from jaxscore.engine.pointwise.call import MomentCall
from jaxscore.engine.pointwise.methods import SPREAD
from jaxscore.forecasts.base import Forecast


@pytree
class SpreadSkill:
    """The result of `spread_skill`.

    Attributes:
        spread: The square root of the mean forecast variance.
        rmse: The root mean squared error of the forecast's mean.
        ratio: The spread divided by the error. It is near 1 for calibrated forecasts, and less than
            1 for forecasts that are too narrow.
    """

    spread: Float[Array, ""]
    rmse: Float[Array, ""]
    ratio: Float[Array, ""]


def spread_skill(forecast: Forecast, y: Numbers) -> SpreadSkill:
    """Return the forecasts' spread, the error of their means, and the ratio of the two.

    For forecasts with means μ and variances σ², the two are

        spread = √mean(σ²)  and  rmse = √mean((y − μ)²).

    The means are over all variables and all cases, except cases that are NaN. An ensemble's
    variance is the unbiased estimate, multiplied by (N + 1) / N to allow for the sampling error of
    the mean of its N members (Fortin and others, 2014).

    Args:
        forecast: A batch of forecasts that have a finite variance.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast.

    Returns:
        A `SpreadSkill`, whose fields `spread`, `rmse` and `ratio` are scalars.

    >>> result = js.calibration.spread_skill(js.Ensemble([0, 2]), [0, 4])
    >>> print(f"{result.spread:.4f} {result.rmse:.4f}")
    1.7321 2.2361
    """
    return _summary(squared_spread_and_error(forecast, y))


def squared_spread_and_error(forecast: Forecast, y: Numbers) -> Float[Array, "... 2"]:
    """Return each case's variance and squared error, both averaged over the variables."""
    forecast = check_forecast(forecast)
    if is_ensemble(forecast) and member_count(forecast) < 2:
        raise ValueError("An ensemble needs two or more members to have a spread.")
    return evaluate(MomentCall(SPREAD, can_be_negative=False), forecast, y)


@jax.jit
def _summary(squares: Array) -> SpreadSkill:
    squares = cast(squares, float_types(squares)[1]).reshape(-1, 2)
    present = ~jnp.isnan(squares).any(1, keepdims=True)
    totals = jnp.where(present, squares, 0.0).sum(0)
    spread, rmse = jnp.sqrt(totals / present.sum(dtype=squares.dtype))
    return SpreadSkill(spread, rmse, spread / rmse)
