"""Finding the highest peak of the GARCH likelihood in each window of a chunk.

The likelihood of real returns can have several peaks, so the search has three stages:

1. Every few windows, an anchor window is searched from fixed starts that span the usual peaks.
2. Each other window climbs from every distinct peak of the latest anchor.
3. A window is searched from the fixed starts too if its data have changed much since the anchor, or
if its climb did not converge.

A window only ever borrows from an earlier window, so no result depends on a later day.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.pytree import unchecked
from jaxscore.fitting.steps import choose
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.risk._devices import device_settings
from jaxscore.risk._garch_likelihood import loss_derivatives, mean_loss, variances
from jaxscore.risk._garch_model import Margin, Model, Parameters, parametric_forecast
from jaxscore.risk._newton import Minimum, minimise
from jaxscore.risk._windows import columns
from jaxscore.runtime.batches import map_blocks

# Starting values of (α, β). On real stock returns, each finds the most peaks that the earlier
# starts miss.
_STARTS = ((0.08, 0.88), (0.5, 0.0), (0.015, 0.98), (0.25, 0.35), (0.0, 0.995), (0.1, 0.0))
# A warm start that gains more log-likelihood than `_SURPRISE` calls for a fresh search. A peak is
# followed only while it is within `_RIVAL` of the highest.
_SURPRISE, _RIVAL = 0.5, 10.0
_COLLAPSED = 1e-5  # a fit fails if its forecast variance is below this fraction of the window's


class Fitted(NamedTuple):
    """The fits of several windows, in the units of the returns."""

    parameters: Parameters
    forecast: Margin  # the distribution of the next day's return
    loglik: Array
    converged: Array
    deviation: Array  # the next day's volatility
    ranks: Array | None = None  # the residuals' ranks, counted from 0, for empirical errors


def _search_plan(window: int, heavy: bool, count: int) -> tuple[int, int]:
    """Return the number of starts, and the number of windows from one anchor to the next.

    Long windows with t errors seldom have a second peak, so they need less searching.
    """
    if heavy and window >= 1500 and count > 1:
        return 3, 16
    return len(_STARTS), min(max(window // 250, 1), 8)


def _moments(days: Array) -> tuple[Array, Array]:
    """Return the mean and the standard deviation, which is exactly zero for a constant column."""
    shifted = days - days[:1]
    unit = jnp.maximum(jnp.abs(shifted).max(0), jnp.finfo(days.dtype).tiny)
    return days[0] + shifted.mean(0), unit * (shifted / unit[None]).std(0)


@partial(jax.jit, static_argnums=2)
def fit_windows(segment: Array, wanted: Array, model: Model) -> Fitted:
    """Fit the `len(wanted)` overlapping windows in `segment`, skipping any that are not wanted."""
    count, bounds = len(wanted), model.bounds(is_double(segment))
    window, index = len(segment) - count + 1, jnp.arange(count, dtype=jnp.int32)
    (tries, spacing), size = _search_plan(window, model.heavy, count), len(bounds.low)
    mean, sd = map_blocks(lambda some: _moments(columns(segment, some, window)), index, window)
    wanted &= sd > 0

    def standardised(some: Array) -> Array:
        return (columns(segment, some, window) - mean[some][None]) * (1 / sd[some])[None]

    cold = np.array([model.start(*pair) for pair in _STARTS], sd.dtype)
    anchor = index - index % spacing

    def climb(best: Minimum, stage: Array) -> tuple[Minimum, None]:
        """Run one of the three stages, and keep the better result for each window and start."""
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
        found = minimise(
            lambda searches, x: loss_derivatives(standardised(searches // tries), x, model),
            jnp.where(stage == 1, warm, cold[None, :tries]).reshape(-1, size),
            (chosen & wanted[:, None]).ravel(),
            bounds,
            min(count * tries, device_settings().search_width(count, 16)),
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(count, tries, *leaf.shape[1:]), found)
        better = _ranking_loss(found) < _ranking_loss(best)
        return jax.vmap(jax.vmap(choose))(better, found, best), None

    infinite = jnp.full((count, tries), jnp.inf, sd.dtype)
    unknown = jnp.full((count, tries, size), jnp.nan, sd.dtype)
    start = Minimum(unknown, infinite, infinite, infinite < 0)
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
        margin = forecast or parametric_forecast(model, p, deviation)
        return Fitted(p, margin, loglik, converged, deviation)

    return map_blocks(finish, index, window)


def _rescaled(x: Array, shift: Array, stretch: Array) -> Array:
    """Return the coordinates converted to the standardised units of another window."""
    x = x.at[..., 0].set(shift[:, None] + stretch[:, None] * x[..., 0])
    return x.at[..., 1].multiply(stretch[:, None] ** 2)


def _distinct_peaks(height: Array) -> Array:
    """Return which peaks in each row repeat no earlier peak, and are not far below the highest."""
    same = jnp.abs(height[:, :, None] - height[:, None]) < 1e-3
    return ~jnp.tril(same, -1).any(2) & (height > height.max(1, keepdims=True) - _RIVAL)


def _ranking_loss(found: Minimum) -> Array:
    """Return the loss with a small penalty, so that a converged climb wins a tie for one peak."""
    return found.value + jnp.where(found.converged, 0.0, 1e-6)


def _highest(found: Minimum) -> Minimum:
    """Return each window's best result over its starts."""
    rows, best = jnp.arange(len(found.value)), _ranking_loss(found).argmin(1)
    return jax.tree.map(lambda leaf: leaf[rows, best], found)
