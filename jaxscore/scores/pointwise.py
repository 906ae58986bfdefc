"""Scores that need no integral."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.core.labels import require_same_index
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Dirac
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import as_level, as_observations, case_shape, check_forecast, in_range
from jaxscore.scores.members import is_ensemble, member_count


def log_score(forecast: Forecast, y: Numbers) -> Float[Array, "..."]:
    """−log f(y). Lower is better.

    See Gneiting and Raftery (2007).

    Args:
        forecast: A batch of forecasts that have a density, or point masses, whose mass is then f.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.

    >>> print(f"{js.log_score(js.Normal(0, 1), 0):.4f}")
    0.9189
    """
    options = Options(Kind.LOG, check_forecast(forecast).event_shape)
    return evaluate(options, forecast, y, Call(Dirac()))


def dawid_sebastiani_score(forecast: Forecast, y: Numbers) -> Float[Array, "..."]:
    """log det Σ + (y − μ)′ Σ⁻¹ (y − μ), from the forecast's mean and covariance alone.

    It is the score of Dawid and Sebastiani (1999). An ensemble's Σ is unbiased, and needs more
    members than variables. A case whose Σ is singular is NaN. Lower is better.

    Args:
        forecast: A batch of forecasts that have a variance.
        y: Observations, `(..., d)`, or `(...)` for a univariate forecast.

    >>> print(f"{js.dawid_sebastiani_score(js.Ensemble([0, 2]), 3):.4f}")
    2.6931
    """
    event_shape = check_forecast(forecast).event_shape
    if is_ensemble(forecast) and (count := member_count(forecast)) <= math.prod(event_shape):
        raise ValueError(
            f"The Dawid-Sebastiani score needs more members than variables, but there are {count} "
            f"and {math.prod(event_shape)}. Score pairs with js.marginal, or use js.energy_score."
        )
    return evaluate(Options(Kind.DAWID_SEBASTIANI, event_shape), forecast, y, Call())


def quantile_score(quantile: Numbers, y: Numbers, *, level: Numbers) -> Float[Array, "..."]:
    """(level − 1{y < quantile}) (y − quantile), the pinball loss. Lower is better.

    See Gneiting and Raftery (2007).

    Args:
        quantile: The forecast quantiles.
        y: Observations, which broadcast with them.
        level: Their level, strictly between 0 and 1. It broadcasts too.

    >>> print(js.quantile_score(1, [0, 3], level=0.25))
    [0.75 0.5 ]
    """
    require_same_index(quantile=quantile, y=y, level=level)
    quantile, y = as_observations(quantile, "quantile"), as_observations(y)
    level = as_level(level, probability=True)
    case_shape(quantile=quantile.shape, y=y.shape, level=level.shape)
    return over_devices(_quantile_score, [*map(Batched, (quantile, y, level))], (), ())


def _quantile_score(quantile: Array, y: Array, level: Array) -> Array:
    result_type, dtype = float_types(quantile, y)
    quantile, y, level = cast((quantile, y, level), dtype)
    rank = max(quantile.ndim, y.ndim, level.ndim)
    quantile, y, level = (lax.broadcast_to_rank(a, rank) for a in (quantile, y, level))
    return _masked_pinball(quantile, y, level).astype(result_type)


def _gap_and_slope(quantile: Array, y: Array, level: Array) -> tuple[Array, Array, Array]:
    """Return y − quantile, the score's derivative in that gap, and where the inputs are valid."""
    gap = y - quantile
    valid = (jnp.abs(gap) < jnp.inf) & in_range(level, probability=True)
    return gap, level - (gap < 0).astype(gap.dtype), valid


@jax.custom_jvp
def _masked_pinball(quantile: Array, y: Array, level: Array) -> Array:
    gap, slope, valid = _gap_and_slope(quantile, y, level)
    return jnp.where(valid, slope * gap, jnp.nan)


@_masked_pinball.defjvp
def _masked_pinball_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Without the barrier, XLA would store the terms that the value and the gradient share.
    gap, slope, valid = _gap_and_slope(*lax.optimization_barrier(primals))
    change = jnp.where(valid, slope, 0.0) * (tangents[1] - tangents[0])
    return _masked_pinball(*primals), change + jnp.where(valid, gap, 0.0) * tangents[2]
