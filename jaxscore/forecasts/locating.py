"""Finding where a distribution lies, from its CDF or its density alone.

The answer is a row of quantiles a variable, at evenly spaced normal scores. They serve as the
edges of panels: they crowd towards the end of a support, and spread through a heavy tail.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.points import Point, as_point
from jaxscore.forecasts.law import Landmarks
from jaxscore.special.gauss import panel_nodes
from jaxscore.special.roots import find_root

FAR = 1e30
_OfPoints = Callable[[Point], Array]


def farthest(x: Array) -> float:
    """Return the largest size of x at which a family's formulas are evaluated."""
    return 1e100 if is_double(x) else FAR


def probabilities(dim: int, dtype: Any) -> np.ndarray:
    deepest = 7.0 if dtype == np.float64 else 4.75
    return scipy.special.ndtr(np.linspace(-deepest, deepest, 43 if dim == 1 else 15)).astype(dtype)


def landmarks(guides: Float[Array, " Q"], dim: int) -> Landmarks:
    """Each quantile as a break, a bump at the median, and tails that fall as the outermost do."""
    middle, near = len(guides) // 2, len(guides) // 10
    scale = jnp.abs(guides[middle + near] - guides[middle - near]) / 2
    scale = jnp.maximum(jnp.where(scale > 0, scale, jnp.ptp(guides) / 16), 1e-30)
    p, distances = probabilities(dim, guides.dtype), jnp.abs(guides - guides[middle])
    # A side that is still at the median next to its end has only just left a point mass.
    sides = (
        jnp.where(distances[b] > 0, distances[a] / distances[b], 1.0) for a, b in ((0, 1), (-1, -2))
    )
    power = math.log(p[1] / p[0]) / jnp.log(jnp.maximum(jnp.maximum(*sides), 1.01))
    return Landmarks.joined(
        Landmarks.of_breaks(lax.stop_gradient(guides)),
        Landmarks.of_bumps(guides[middle], scale, scale / dim),
        Landmarks.of_tails(guides[middle], scale * jnp.sqrt(jnp.minimum(power, 25.0)), power),
    )


def on_a_shared_grid(guides: Float[Array, " Q"]) -> Float[Array, " Q"]:
    """Round each guide to a multiple of a power of two near the gap to its neighbours.

    The guides of overlapping components then coincide, so a mixture needs about as many panels as
    its sharpest component, however many components it has.
    """
    gaps = jnp.pad(jnp.abs(jnp.diff(guides)), 1, mode="edge")
    gaps = jnp.maximum(jnp.minimum(gaps[1:], gaps[:-1]), 1 / FAR)
    step = 2.0 ** jnp.ceil(jnp.log2(2 * gaps))
    rounded = jnp.round(guides / step) * step
    return jnp.where(jnp.isfinite(rounded), rounded, guides)


def from_cdf(cdf: _OfPoints, dim: int, dtype: Any) -> Float[Array, "d Q"]:
    p = np.broadcast_to(row := probabilities(dim, dtype), (dim, len(row)))
    own = jnp.eye(dim, dtype=bool)

    def excess(x: Array) -> Array:
        return jnp.nan_to_num(cdf(as_point(jnp.where(own[..., None], x[None], FAR)))) - p

    # Halving in asinh x finds the magnitude, and the second search then gets all the digits.
    end, unit = jnp.full(p.shape, 80.0, dtype), 1e-9
    rough = find_root(lambda t: excess(unit * jnp.sinh(t)), -end, end, xtol=1e-4)
    return lax.cummax(find_root(excess, *(unit * jnp.sinh(rough + t) for t in (-0.1, 0.1))), 1)


def _offsets(count: int, dtype: Any) -> Array:
    half = np.geomspace(1e-10, 1e14, count)
    return jnp.asarray(np.concatenate([-half[::-1], [0], half]), dtype)


def _grid(lines: Array) -> Point:
    return (lines[0],) if len(lines) == 1 else (lines[0][:, None], lines[1][None])


def from_density(log_density: _OfPoints, dim: int, dtype: Any) -> Float[Array, "d Q"]:
    """By grids that cover every scale around the mode, in one or two variables."""

    def values(lines: Array) -> Array:
        return jnp.nan_to_num(
            log_density(_grid(lines)), nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf
        )

    def climb(_: int, mode: Array) -> Array:
        lines = mode[:, None] + _offsets(512 if dim == 1 else 64, dtype)[None]
        table = values(lines)
        return lines[jnp.arange(dim), jnp.stack(jnp.unravel_index(table.argmax(), table.shape))]

    mode = lax.fori_loop(0, 24, climb, jnp.zeros(dim, dtype))
    lines = mode[:, None] + _offsets(2048 if dim == 1 else 256, dtype)[None]
    table = values((lines[:, 1:] + lines[:, :-1]) / 2)
    mass = jnp.exp(table - table.max())
    for width in _grid(jnp.diff(lines)):
        mass *= width
    rows = []
    for j in range(dim):
        reached = jnp.append(0, mass.sum(tuple(set(range(dim)) - {j})).cumsum())
        rows.append(jnp.interp(probabilities(dim, dtype), reached / reached[-1], lines[j]))
    return jnp.stack(rows)


def total_mass(log_density: _OfPoints, guides: Float[Array, "d Q"]) -> Array:
    nodes, weights = (
        a.reshape(len(guides), -1) for a in panel_nodes(guides[:, :-1], guides[:, 1:])
    )
    mass = jnp.exp(log_density(_grid(nodes)))
    for weight in _grid(weights):
        mass *= weight
    return mass.sum()
