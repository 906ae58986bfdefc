"""The expected shortfall of a univariate forecast, and a score for it."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, masked, require
from jaxscore.core.labels import require_same_index
from jaxscore.core.series import as_series
from jaxscore.engine.inputs import as_level, case_shape, check_forecast, in_range
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Law
from jaxscore.risk._distress import Distress
from jaxscore.risk._links import Unlinked
from jaxscore.runtime.batches import broadcast_batch, map_batch
from jaxscore.runtime.precision import widened


def expected_shortfall(forecast: Forecast, *, level: Numbers) -> Float[Array, "..."]:
    """Compute the expected shortfall (ES), a forecast's mean below its `level` quantile.

    If F is the forecast's CDF and α is `level`, then

        ES = (1 / α) ∫ F⁻¹(p) dp, over p from 0 to α.

    A point mass at the quantile therefore counts in part. Like the quantile, which is the value at
    risk, the ES of a return is negative for a loss. It has the derivatives that the quantile has.

    Args:
        forecast: A batch of univariate forecasts, of any family whose lower tail has a mean.
        level: The probability α, such as 0.025. It broadcasts with the batch.

    Returns:
        The ES in the forecast's units, with the broadcast shape of the batch and `level`.

    >>> print(f"{js.risk.expected_shortfall(js.Normal(0, 1), level=0.025):.4f}")
    -2.3378
    """
    forecast = check_forecast(forecast)
    if forecast.event_shape:
        raise ValueError(
            "The expected shortfall is for a univariate forecast. Take js.marginal first, or for a "
            "portfolio, put the returns of its draws in a js.Ensemble."
        )
    require_same_index(forecast=forecast, level=level)
    case_shape(forecast=forecast.batch_shape, level=as_level(level, True).shape)
    inputs = forecast, as_series(level, "level")
    value, infinite = widened(_shortfall, inputs, (), float_types(forecast)[0])
    require(~infinite, "The tails are too heavy for a finite expected shortfall: it needs df > 1")
    return value


def _shortfall(forecast: Forecast, level: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return the expected shortfall, and the cases in which it is infinite."""

    def one(case: tuple[Law, Array]) -> tuple[Array, Array]:
        law, level = case
        given = Distress(Unlinked(jnp.ones_like(level)), law, jnp.zeros(2, level.dtype))
        var, least = given.quantile(level), jax.lax.stop_gradient(law).quantile(zero)[0]
        return var - given.partial_moments(var)[0] / level, jnp.isinf(least)

    forecast, level = cast((forecast, level), dtype)
    batch, zero = jnp.broadcast_shapes(forecast.batch_shape, level.shape), jnp.zeros(1, dtype)
    law, valid = broadcast_batch(forecast._law(), forecast.batch_shape, batch)
    level = jnp.broadcast_to(level, batch)
    valid &= in_range(level, probability=True)
    cases = law, jnp.where(valid, level, 0.5)
    value, unbounded = map_batch(one, cases, batch, max(256, law.size))
    heavy = jnp.broadcast_to(forecast._inverse_tail_index(False) >= 1, batch)
    infinite = valid & unbounded & heavy
    return masked(value, valid, ~infinite), infinite


def fissler_ziegel_score(
    var: Numbers, es: Numbers, y: Numbers, *, level: Numbers
) -> Float[Array, "..."]:
    """Score forecasts of the value at risk (VaR) and expected shortfall (ES). Lower is better.

    This is the FZ0 loss of Patton, Ziegel and Chen (2019). At the level α, it is

        1{y ≤ VaR} (y − VaR) / (α ES) + VaR / ES + log(−ES) − 1.

    The true VaR and ES minimise its mean. The difference between two forecasts' scores does not
    depend on the units of y.

    Args:
        var: The forecasts of the `level` quantile of y, which are negative for a loss.
        es: The forecasts of the mean of y below that quantile. They must be negative.
        y: The observations. A NaN in any input gives a score of NaN for that case.
        level: The probability α, such as 0.025.

    Returns:
        One score per case, with the broadcast shape of the four inputs.

    >>> print(f"{js.risk.fissler_ziegel_score(-1, -2, -1.5, level=0.1):.4f}")
    2.6931
    """
    require_same_index(var=var, es=es, y=y, level=level)
    demand = "be negative. Give the mean return in the tail, and not the size of the loss"
    arrays = {
        "var": as_floats(var, "var"),
        "es": as_floats(es, "es", lambda host: ~(host >= 0), demand),
        "y": as_floats(y, "y"),
        "level": as_level(level, True),
    }
    case_shape(**{name: array.shape for name, array in arrays.items()})
    return _fz0(*arrays.values())


@jax.jit
def _fz0(var: Array, es: Array, y: Array, level: Array) -> Array:
    result_type, dtype = float_types(var, es, y)
    var, es, y, level = jnp.broadcast_arrays(*cast((var, es, y, level), dtype))
    valid = jnp.isfinite(jnp.stack([var, es, y])).all(0) & (es < 0) & in_range(level, True)
    var, es, y = (jnp.where(valid, array, -1.0) for array in (var, es, y))
    shortfall = jnp.where(y <= var, y - var, 0.0) / jnp.where(valid, level, 0.5)
    return masked((var + shortfall) / es + jnp.log(-es) - 1, valid).astype(result_type)
