"""Finding the highest peak of the GARCH likelihood in each of a run of windows.

Real windows can have several peaks. Every few windows, one is searched from starts that span them.
The others climb from each peak of the last such window, and are searched afresh if the data have
changed much since. So no window's result depends on a later day.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.batches import map_blocks
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.pytree import unchecked
from jaxscore.fitting.problem import choose
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.risk import _newton
from jaxscore.risk._garch_likelihood import mean_loss, reading, variances
from jaxscore.risk._garch_model import Model, Parameters, parametric_forecast
from jaxscore.risk._windows import columns

# α and β, each chosen to find the most peaks that those before it miss in real stock returns.
_STARTS = ((0.08, 0.88), (0.5, 0.0), (0.015, 0.98), (0.25, 0.35), (0.0, 0.995), (0.1, 0.0))
# In log-likelihood: the climb that calls for a fresh search, and how far down a peak is followed.
_SURPRISE, _RIVAL = 0.5, 10.0
_COLLAPSED = 1e-5  # in standard units: a forecast variance so near ω's floor counts as failed


class Fitted(NamedTuple):
    """In the units of the returns."""

    parameters: Parameters
    forecast: Any  # of the next day's return
    loglik: Array
    converged: Array
    ranks: Array | None = None  # from 0, of each window's residuals, if they are the errors


def _effort(window: int, heavy: bool, count: int) -> tuple[int, int]:
    """How many starts, and the windows between searches. Long t fits seldom have a second peak."""
    if heavy and window >= 1500 and count > 1:
        return 3, 16
    return len(_STARTS), min(max(window // 250, 1), 8)


def _moments(days: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation, which is exactly zero for a constant column."""
    shifted = days - days[:1]
    unit = jnp.maximum(jnp.abs(shifted).max(0), jnp.finfo(days.dtype).tiny)
    return days[0] + shifted.mean(0), unit * (shifted / unit[None]).std(0)


@partial(jax.jit, static_argnums=2)
def fit_windows(segment: Array, wanted: Array, model: Model) -> Fitted:
    """A fit for each of the `len(wanted)` windows that fill `segment`."""
    count, bounds = len(wanted), model.bounds(is_double(segment))
    window, index = len(segment) - count + 1, jnp.arange(count, dtype=jnp.int32)
    (tries, spacing), size = _effort(window, model.heavy, count), len(bounds.low)
    mean, sd = map_blocks(lambda some: _moments(columns(segment, some, window)), index, window)
    wanted &= sd > 0

    def standardised(some: Array) -> Array:
        return (columns(segment, some, window) - mean[some][None]) * (1 / sd[some])[None]

    cold = np.array([model.start(*pair) for pair in _STARTS], sd.dtype)
    anchor = index - index % spacing

    def climb(best: _newton.Minimum, stage: Array) -> tuple[_newton.Minimum, None]:
        warm = _rescaled(best.x[anchor], (mean[anchor] - mean) / sd, sd[anchor] / sd)
        height = -window * best.value
        surprised = (window * (best.first_value - best.value) > _SURPRISE) & best.converged
        doubtful = surprised.any(1) | ~_highest(best).converged
        chosen = lax.select_n(
            stage,
            jnp.broadcast_to((index == anchor)[:, None], height.shape),
            (index != anchor)[:, None] & _distinct_peaks(height)[anchor],
            jnp.broadcast_to(((index != anchor) & doubtful)[:, None], height.shape),
        )
        found = _newton.minimise(
            lambda lanes, x: reading(standardised(lanes // tries), x, model),
            jnp.where(stage == 1, warm, cold[None, :tries]).reshape(-1, size),
            (chosen & wanted[:, None]).ravel(),
            bounds,
            min(count * tries, max(count, 16) if on_accelerator() else 16),
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(count, tries, *leaf.shape[1:]), found)
        return jax.vmap(jax.vmap(choose))(_rank(found) < _rank(best), found, best), None

    nowhere = jnp.full((count, tries), jnp.inf, sd.dtype)
    unknown = jnp.full((count, tries, size), jnp.nan, sd.dtype)
    start = _newton.Minimum(unknown, nowhere, nowhere, nowhere < 0)
    best = _highest(lax.scan(climb, start, jnp.arange(3, dtype=jnp.int32))[0])

    def finish(some: Array) -> Fitted:
        p, unit = model.at(best.x[some]), sd[some]
        e = standardised(some) - p.mu[None]
        h, following = variances(e, p)
        loglik = -window * (mean_loss(e, h, p, model.heavy) + jnp.log(unit))
        p = p._replace(mu=mean[some] + unit * p.mu, omega=p.omega * unit * unit)
        converged = best.converged[some] & (following > _COLLAPSED)
        deviation, forecast = unit * jnp.sqrt(following), None
        if model.empirical:
            members = (p.mu[None] + deviation[None] * e * lax.rsqrt(h)).T
            forecast = unchecked(Ensemble, members=members, weights=None, omit_nan=False)
        return Fitted(p, forecast or parametric_forecast(model, p, deviation), loglik, converged)

    return map_blocks(finish, index, window)


def _rescaled(x: Array, shift: Array, stretch: Array) -> Array:
    """Points in the standard units of another window."""
    x = x.at[..., 0].set(shift[:, None] + stretch[:, None] * x[..., 0])
    return x.at[..., 1].multiply(stretch[:, None] ** 2)


def _distinct_peaks(height: Array) -> Array:
    """Of each row's results, those that repeat no earlier one and are not far below the best."""
    same = jnp.abs(height[:, :, None] - height[:, None]) < 1e-3
    return ~jnp.tril(same, -1).any(2) & (height > height.max(1, keepdims=True) - _RIVAL)


def _rank(found: _newton.Minimum) -> Array:
    """Between two climbs of one peak, the one that converged comes first."""
    return found.value + jnp.where(found.converged, 0.0, 1e-6)


def _highest(found: _newton.Minimum) -> _newton.Minimum:
    rows, best = jnp.arange(len(found.value)), _rank(found).argmin(1)
    return jax.tree.map(lambda leaf: leaf[rows, best], found)
