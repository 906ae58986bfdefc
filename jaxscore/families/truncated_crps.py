"""The CRPS of a truncated standard normal or logistic."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxscore.core.arrays import is_double
from jaxscore.core.batches import batch_max
from jaxscore.core.derivatives import by_forward_mode
from jaxscore.special import normal
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import magnitude
from jaxscore.special.ratios import log1p_of_odds, polynomial

_NODES = 32


class Symmetric(NamedTuple):
    """A standard distribution that is symmetric about zero, with the survival function S."""

    integrals: Callable[[Array], tuple[Array, Array, Array]]  # S, ∫ S and ∫ S², from x ≥ 0 on
    log_fall: Callable[[Array, Array], Array]  # log f(a + t) − log f(a)
    reach: Callable[[Array, float], Array]  # the t at which that has fallen by so much, for a ≥ 0
    spread: float  # E|X − X′| / 2
    deep: tuple[float, float]  # beyond this the closed form cancels, in float32 and float64


def _of_normal(x: Array) -> tuple[Array, Array, Array]:
    tail, density = normal.cdf(-x), normal.pdf(x)
    squares = tail * (2 * density - x * tail) - normal.cdf(-math.sqrt(2) * x) / math.sqrt(math.pi)
    return tail, density - x * tail, squares


def _of_logistic(x: Array) -> tuple[Array, Array, Array]:
    odds = jnp.exp(-x)
    tail, area = odds / (1 + odds), log1p_of_odds(odds)
    series = odds**2 * polynomial([(-1) ** k * (k + 1) / (k + 2) for k in range(6)], odds)
    return tail, area, jnp.where(odds < (0.003 if is_double(x) else 0.07), series, area - tail)


NORMAL = Symmetric(
    _of_normal,
    lambda a, t: -t * (a + t / 2),
    lambda a, fall: 2 * fall / (a + jnp.sqrt(a * a + 2 * fall)),
    1 / math.sqrt(math.pi),
    (2.5, 15.0),
)
LOGISTIC = Symmetric(
    _of_logistic,
    lambda a, t: -t - 2 * jnp.log1p(jnp.expm1(-t) / (1 + jnp.exp(jnp.minimum(a, 80.0)))),
    lambda a, fall: jnp.full_like(a, fall),
    1.0,
    (4.0, 7.0),
)


def _crps(kind: Symmetric, loc: Array, scale: Array, low: Array, high: Array, y: Array) -> Array:
    """Mirrored so that the interval leans right. A stretch with no mass counts as a distance."""
    fall = 37.0 if is_double(y) else 18.0
    flipped = (high - loc) < (loc - low)
    loc, low, high, y = (
        jnp.where(flipped, -q, p) for p, q in ((loc, loc), (low, high), (high, low), (y, y))
    )
    edge = lax.stop_gradient(loc - scale * kind.reach(jnp.zeros_like(loc), fall))
    low = jnp.where(low < edge, edge, low)
    a = (low - loc) / scale
    most = lax.stop_gradient(scale * (kind.reach(jnp.maximum(a, 0), fall) - jnp.minimum(a, 0)))
    y, width = y - low, jnp.where(high - low > most, most, high - low)
    inside = jnp.where(y < 0, 0.0, jnp.where(y > width, width, y))
    parts = jnp.broadcast_arrays(a, inside / scale, width / scale)
    cancels = (parts[0] > kind.deep[is_double(y)]) | (parts[2] < (0.1 if is_double(y) else 1))
    value = _closed_form(kind, *parts)
    value = lax.cond(
        batch_max(cancels.sum()) > 0,
        lambda: jnp.where(cancels, _by_nodes(kind, *parts), value),
        lambda: value,
    )
    return scale * value + magnitude(y - inside)


def _closed_form(kind: Symmetric, a: Array, t: Array, width: Array) -> Array:
    """t − 2 ∫ T up to a + t, + ∫ T², where T is the truncated survival function."""

    def at(x: Array) -> tuple[Array, Array, Array]:
        tail, area, squares = kind.integrals(magnitude(x))
        left = 1 - tail, area - x, 2 * area - kind.spread - squares - x
        return jax.tree.map(partial(jnp.where, x > 0), (tail, area, squares), left)

    start, area, (last, *stop) = at(a), at(a + t)[1], at(a + width)
    mass = start[0] - last
    squares = start[2] - stop[1] - last * (2 * (start[1] - stop[0]) - last * width)
    return t - 2 * (start[1] - area - last * t) / mass + squares / mass**2


@cache
def _running_integral(dtype: Any) -> np.ndarray:
    """From values at the Gauss nodes on [0, 1] to their integral up to each."""
    x = 2 * gauss_legendre(_NODES)[0] - 1
    coefficients = np.linalg.inv(legendre.legvander(x, _NODES - 1))
    return (legendre.legval(x, legendre.legint(coefficients, lbnd=-1)) / 2).astype(dtype)


def _by_nodes(kind: Symmetric, a: Array, t: Array, width: Array) -> Array:
    """For a narrow or remote interval: the density is integrated from each end towards y."""
    nodes, weights = gauss_legendre(_NODES, a.dtype)
    ends, spans = jnp.stack([jnp.zeros_like(t), width]), jnp.stack([t, t - width])
    places = ends[..., None] + spans[..., None] * lax.broadcast_to_rank(nodes, spans.ndim + 1)
    lengths = jnp.stack([t, width - t])
    density = lengths[..., None] * jnp.exp(kind.log_fall(a[None, ..., None], places))
    dot = partial(jnp.dot, precision="highest")
    tails = dot(density, _running_integral(a.dtype)) / dot(density, weights).sum(0)[None, ..., None]
    return (lengths * dot(tails**2, weights)).sum(0)


of_normal, of_logistic = (by_forward_mode(partial(_crps, kind)) for kind in (NORMAL, LOGISTIC))
