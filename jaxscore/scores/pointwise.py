"""The log, Dawid-Sebastiani and quantile scores, which need no integral."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types
from jaxscore.core.cases import Batched
from jaxscore.core.labels import require_same_index
from jaxscore.engine.driver import evaluate
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.engine.inputs import as_level, as_observations, case_shape, check_forecast, in_range
from jaxscore.engine.pointwise.call import LogCall, MomentCall
from jaxscore.engine.pointwise.methods import DAWID_SEBASTIANI
from jaxscore.forecasts.base import Forecast
from jaxscore.runtime.devices import over_devices


def log_score(forecast: Forecast, y: Numbers) -> Float[Array, "..."]:
    """Return the logarithmic score, which is the negative log-likelihood. Lower is better.

    For a forecast with density f, the score is −log f(y). See Gneiting and Raftery (2007). The
    formula and the methods that compute it are in `jaxscore/engine/pointwise/`.

    Args:
        forecast: A batch of forecasts that have a density or point masses. At a point mass, f is
            the mass.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(f"{js.log_score(js.Normal(0, 1), 0):.4f}")
    0.9189
    """
    return evaluate(LogCall(), check_forecast(forecast), y)


def dawid_sebastiani_score(forecast: Forecast, y: Numbers) -> Float[Array, "..."]:
    """Return the Dawid-Sebastiani score of a forecast's mean and covariance. Lower is better.

    For a forecast with mean μ and covariance Σ, the score of Dawid and Sebastiani (1999) is

        log det Σ + (y − μ)′ Σ⁻¹ (y − μ).

    An ensemble's Σ is the unbiased estimate, and needs more members than variables. A case whose Σ
    is singular scores NaN. The formula and the methods that compute it are in
    `jaxscore/engine/pointwise/`.

    Args:
        forecast: A batch of forecasts that have a finite variance.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.

    >>> print(f"{js.dawid_sebastiani_score(js.Ensemble([0, 2]), 3):.4f}")
    2.6931
    """
    event_shape = check_forecast(forecast).event_shape
    if is_ensemble(forecast) and (count := member_count(forecast)) <= math.prod(event_shape):
        raise ValueError(
            f"The Dawid-Sebastiani score needs more members than variables, but there are {count} "
            f"and {math.prod(event_shape)}. Score pairs with js.marginal, or use js.energy_score."
        )
    return evaluate(MomentCall(DAWID_SEBASTIANI, can_be_negative=True), forecast, y)


def quantile_score(quantile: Numbers, y: Numbers, *, level: Numbers) -> Float[Array, "..."]:
    """Return the quantile score, which is also called the pinball loss. Lower is better.

    For a forecast quantile q, the score is

        (level − 1{y < q}) (y − q).

    See Gneiting and Raftery (2007). By equation (10) of the paper, twice its integral over the
    levels is the continuous ranked probability score.

    Args:
        quantile: The forecast quantiles q, as an array.
        y: The observations. A missing observation (NaN) gives a score of NaN.
        level: The level of the quantiles, strictly between 0 and 1.

    Returns:
        One score per case. The shape is the broadcast of the shapes of all three arguments.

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
def _masked_pinball_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # Without the barrier, XLA would store the terms that the value and the gradient share.
    gap, slope, valid = _gap_and_slope(*lax.optimization_barrier(primals))
    change = jnp.where(valid, slope, 0.0) * (tangents[1] - tangents[0])
    return _masked_pinball(*primals), change + jnp.where(valid, gap, 0.0) * tangents[2]
