"""Scores that need no integral."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, masked
from jaxscore.core.devices import Batched, over_devices
from jaxscore.core.labels import require_same_index
from jaxscore.forecasts.base import Forecast, log_density
from jaxscore.scores.inputs import (
    as_level,
    as_observations,
    case_shape,
    check_forecast,
    in_range,
    observations_for,
)


def log_score(forecast: Forecast, y: Numbers) -> Float[Array, "..."]:
    """−log f(y). Lower is better.

    >>> print(f"{js.log_score(js.Normal(0, 1), 0):.4f}")
    0.9189
    """
    check_forecast(forecast)
    cases = forecast, Batched(observations_for(forecast, y), len(forecast.event_shape))
    return over_devices(_log_score, cases, (), ())


def _log_score(forecast: Forecast, y: Array) -> Array:
    return -log_density(forecast, jnp.where(jnp.isinf(y), jnp.nan, y))


def quantile_score(quantile: Numbers, y: Numbers, *, level: Numbers) -> Float[Array, "..."]:
    """(level − 1{y < quantile}) (y − quantile), the pinball loss. Lower is better.

    >>> print(js.quantile_score(1, [0, 3], level=0.25))
    [0.75 0.5 ]
    """
    require_same_index(quantile=quantile, y=y, level=level)
    quantile, y = as_observations(quantile, "quantile"), as_observations(y)
    level = as_level(level, probability=True)
    case_shape(quantile=quantile.shape, y=y.shape, level=level.shape)
    return _quantile_score(quantile, y, level)


@jax.jit
def _quantile_score(quantile: Array, y: Array, level: Array) -> Array:
    result_type, dtype = float_types(quantile, y)
    quantile, y, level = jnp.broadcast_arrays(*cast((quantile, y, level), dtype))
    valid = jnp.isfinite(quantile) & jnp.isfinite(y) & in_range(level, probability=True)
    quantile, y, level = (jnp.where(valid, a, 0.5) for a in (quantile, y, level))
    return masked(pinball(quantile, y, level), valid).astype(result_type)


def pinball(quantile: Array, y: Array, level: Array) -> Array:
    return jnp.where(y < quantile, level - 1, level) * (y - quantile)
