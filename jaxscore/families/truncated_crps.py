"""The CRPS of a truncated normal or logistic distribution."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxscore.core.arrays import is_double
from jaxscore.core.derivatives import by_forward_mode
from jaxscore.runtime.batches import batch_any
from jaxscore.special import normal
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import magnitude
from jaxscore.special.ratios import log1p_of_odds, polynomial

_NODES = 32


class Symmetric(NamedTuple):
    """A standard distribution, symmetric about zero, with density f and survival function S.

    Attributes:
        integrals: A function of x ≥ 0 that returns S(x), and ∫ S and ∫ S² from x to infinity.
        log_density_ratio: A function of (a, t) that returns log f(a + t) − log f(a).
        reach: A function of (a, drop), for a ≥ 0. It returns the t at which log f(a + t) has fallen
            by about `drop`.
        spread: E|X − X′| / 2.
        cancels_beyond: The lower end beyond which the closed form loses accuracy, in float32 and in
            float64.
    """

    integrals: Callable[[Array], tuple[Array, Array, Array]]
    log_density_ratio: Callable[[Array, Array], Array]
    reach: Callable[[Array, float], Array]
    spread: float
    cancels_beyond: tuple[float, float]


def _normal_integrals(x: Array) -> tuple[Array, Array, Array]:
    tail, density = normal.cdf(-x), normal.pdf(x)
    squares = tail * (2 * density - x * tail) - normal.cdf(-math.sqrt(2) * x) / math.sqrt(math.pi)
    return tail, density - x * tail, squares


def _logistic_integrals(x: Array) -> tuple[Array, Array, Array]:
    odds = jnp.exp(-x)
    tail, area = odds / (1 + odds), log1p_of_odds(odds)
    series = odds**2 * polynomial([(-1) ** k * (k + 1) / (k + 2) for k in range(6)], odds)
    return tail, area, jnp.where(odds < (0.003 if is_double(x) else 0.07), series, area - tail)


NORMAL = Symmetric(
    _normal_integrals,
    lambda a, t: -t * (a + t / 2),
    lambda a, drop: 2 * drop / (a + jnp.sqrt(a * a + 2 * drop)),
    1 / math.sqrt(math.pi),
    (2.5, 15.0),
)
LOGISTIC = Symmetric(
    _logistic_integrals,
    lambda a, t: -t - 2 * jnp.log1p(jnp.expm1(-t) / (1 + jnp.exp(jnp.minimum(a, 80.0)))),
    lambda a, drop: jnp.full_like(a, drop),
    1.0,
    (4.0, 7.0),
)


def _crps(kind: Symmetric, loc: Array, scale: Array, low: Array, high: Array, y: Array) -> Array:
    """Return the CRPS of a truncated forecast.

    The problem is first mirrored, if need be, so that most of the interval lies above `loc`. Then
    the interval is shrunk to where the density is not negligible. A y outside it is scored at the
    nearest end, and its distance from that end is added.
    """
    drop = 37.0 if is_double(y) else 18.0
    flipped = (high - loc) < (loc - low)
    pairs = (loc, loc), (low, high), (high, low), (y, y)
    loc, low, high, y = (jnp.where(flipped, -other, own) for own, other in pairs)
    edge = lax.stop_gradient(loc - scale * kind.reach(jnp.zeros_like(loc), drop))
    low = jnp.where(low < edge, edge, low)
    a = (low - loc) / scale
    most = lax.stop_gradient(scale * (kind.reach(jnp.maximum(a, 0), drop) - jnp.minimum(a, 0)))
    y, width = y - low, jnp.where(high - low > most, most, high - low)
    inside = jnp.where(y < 0, 0.0, jnp.where(y > width, width, y))
    parts = jnp.broadcast_arrays(a, inside / scale, width / scale)
    remote = parts[0] > kind.cancels_beyond[is_double(y)]
    cancels = remote | (parts[2] < (0.1 if is_double(y) else 1))
    value = _closed_form(kind, *parts)
    value = lax.cond(
        batch_any(cancels),
        lambda: jnp.where(cancels, _by_nodes(kind, *parts), value),
        lambda: value,
    )
    return scale * value + magnitude(y - inside)


def _closed_form(kind: Symmetric, a: Array, t: Array, width: Array) -> Array:
    """Return the standard CRPS on the interval from a to a + width, at the observation a + t.

    With T the truncated survival function, it is t − 2 ∫ T + ∫ T². The first integral runs from a
    to a + t, and the second over the whole interval.
    """

    def at(x: Array) -> tuple[Array, Array, Array]:
        tail, area, squares = kind.integrals(magnitude(x))
        left = 1 - tail, area - x, 2 * area - kind.spread - squares - x
        return jax.tree.map(partial(jnp.where, x > 0), (tail, area, squares), left)

    start, area, (last, *stop) = at(a), at(a + t)[1], at(a + width)
    mass = start[0] - last
    squares = start[2] - stop[1] - last * (2 * (start[1] - stop[0]) - last * width)
    return t - 2 * (start[1] - area - last * t) / mass + squares / mass**2


@cache
def _running_integral(dtype: DTypeLike) -> np.ndarray:
    """Return the matrix from values at the Gauss nodes on [0, 1] to integrals up to each node."""
    x = 2 * gauss_legendre(_NODES)[0] - 1
    coefficients = np.linalg.inv(legendre.legvander(x, _NODES - 1))
    return (legendre.legval(x, legendre.legint(coefficients, lbnd=-1)) / 2).astype(dtype)


def _by_nodes(kind: Symmetric, a: Array, t: Array, width: Array) -> Array:
    """Return the same score as `_closed_form` by quadrature, for a narrow or remote interval.

    The density is integrated from each end towards the observation.
    """
    nodes, weights = gauss_legendre(_NODES, a.dtype)
    ends, spans = jnp.stack([jnp.zeros_like(t), width]), jnp.stack([t, t - width])
    places = ends[..., None] + spans[..., None] * lax.broadcast_to_rank(nodes, spans.ndim + 1)
    lengths = jnp.stack([t, width - t])
    density = lengths[..., None] * jnp.exp(kind.log_density_ratio(a[None, ..., None], places))
    dot = partial(jnp.dot, precision="highest")
    tails = dot(density, _running_integral(a.dtype)) / dot(density, weights).sum(0)[None, ..., None]
    return (lengths * dot(tails**2, weights)).sum(0)


of_normal, of_logistic = (by_forward_mode(partial(_crps, kind)) for kind in (NORMAL, LOGISTIC))
