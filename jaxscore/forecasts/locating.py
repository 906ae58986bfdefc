"""Functions that find where a distribution lies, from its CDF or its density alone.

The result is one row of quantiles per variable, at evenly spaced normal scores. These quantiles are
called guides, and serve as the edges of quadrature panels. They crowd towards the end of a support
and spread out through a heavy tail, as the panels should.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.points import Point, as_point
from jaxscore.forecasts.law import Landmarks
from jaxscore.special.gauss import panel_nodes
from jaxscore.special.roots import find_root

FAR = 1e30  # A stand-in for infinity that is finite in float32.
_PointFunction = Callable[[Point], Array]


def farthest(x: Array) -> float:
    """Return the largest magnitude of x at which a family's formulas are evaluated."""
    return 1e100 if is_double(x) else FAR


def probabilities(dim: int, dtype: DTypeLike) -> np.ndarray:
    """Return the levels of the guides. There are fewer per variable if there are several."""
    deepest = 7.0 if dtype == np.float64 else 4.75
    return scipy.special.ndtr(np.linspace(-deepest, deepest, 43 if dim == 1 else 15)).astype(dtype)


def landmarks(guides: Float[Array, " Q"], dim: int) -> Landmarks:
    """Return a break at each guide, a bump at the median, and a tail fitted to the outer guides."""
    middle, near = len(guides) // 2, len(guides) // 10
    scale = jnp.abs(guides[middle + near] - guides[middle - near]) / 2
    scale = jnp.maximum(jnp.where(scale > 0, scale, jnp.ptp(guides) / 16), 1e-30)
    p, distances = probabilities(dim, guides.dtype), jnp.abs(guides - guides[middle])
    # If the second guide from an end is still at the median, that side is nearly all point mass.
    outer_pairs = (distances[0], distances[1]), (distances[-1], distances[-2])
    sides = (jnp.where(second > 0, first / second, 1.0) for first, second in outer_pairs)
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


def from_cdf(cdf: _PointFunction, dim: int, dtype: DTypeLike) -> Float[Array, "d Q"]:
    """Return each variable's guides, by inverting its marginal CDF."""
    p = np.broadcast_to(row := probabilities(dim, dtype), (dim, len(row)))
    own = jnp.eye(dim, dtype=bool)

    def excess(x: Array) -> Array:
        return jnp.nan_to_num(cdf(as_point(jnp.where(own[..., None], x[None], FAR)))) - p

    # A search in asinh x finds the magnitude, and a second search in x finds all the digits.
    end, unit = jnp.full(p.shape, 80.0, dtype), 1e-9
    rough = find_root(lambda t: excess(unit * jnp.sinh(t)), -end, end, xtol=1e-4)
    return lax.cummax(find_root(excess, *(unit * jnp.sinh(rough + t) for t in (-0.1, 0.1))), 1)


def _offsets(count: int, dtype: DTypeLike) -> Array:
    """Return zero and `count` offsets on each side of it, which span 24 orders of magnitude."""
    half = np.geomspace(1e-10, 1e14, count)
    return jnp.asarray(np.concatenate([-half[::-1], [0], half]), dtype)


def _grid(lines: Array) -> Point:
    """Return the product grid of one or two rows of coordinates."""
    return (lines[0],) if len(lines) == 1 else (lines[0][:, None], lines[1][None])


def from_density(log_density: _PointFunction, dim: int, dtype: DTypeLike) -> Float[Array, "d Q"]:
    """Return the guides in one or two variables, from grids at every scale around the mode."""

    def values(lines: Array) -> Array:
        logs = log_density(_grid(lines))
        return jnp.nan_to_num(logs, nan=-jnp.inf, posinf=-jnp.inf, neginf=-jnp.inf)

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
        cumulative = jnp.append(0, mass.sum(tuple(set(range(dim)) - {j})).cumsum())
        rows.append(jnp.interp(probabilities(dim, dtype), cumulative / cumulative[-1], lines[j]))
    return jnp.stack(rows)


def total_mass(log_density: _PointFunction, guides: Float[Array, "d Q"]) -> Array:
    """Return the integral of the density between the outer guides, which should be nearly 1."""
    rule = panel_nodes(guides[:, :-1], guides[:, 1:])
    nodes, weights = (a.reshape(len(guides), -1) for a in rule)
    mass = jnp.exp(log_density(_grid(nodes)))
    for weight in _grid(weights):
        mass *= weight
    return mass.sum()
