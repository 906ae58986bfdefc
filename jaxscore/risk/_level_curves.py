"""A table of a copula family's CDF level curves between standard normal margins.

A level curve has a vertical and a horizontal asymptote, which meet at a corner. The curve is
located on rays from that corner. From the first ray to the last, the log of the ratio of the two
coordinates' distances from the corner runs from −18 to 18, or from −10 to 10 in float32. In log
distances the curve is smooth, and it changes smoothly with the parameters, however strong the
dependence. It can therefore be tabulated once over the family's range, and interpolated during a
fit. A user's family may be valid in only part of its range, so its curve is traced at each step.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._law import copula_law
from jaxscore.core.arrays import epsilon, is_double
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._newton import Bounds
from jaxscore.special import normal
from jaxscore.special.roots import find_root

RAYS = 64
STENCIL = 6  # the number of nodes in each local polynomial
_GRID = (96, 20)  # the number of nodes for the first parameter, and for any second parameter


class Curve(NamedTuple):
    """A level curve, described at the point where it crosses each ray."""

    depth: Float[Array, "... 2 rays"]  # log distances from the corner
    rate: Float[Array, "... 2 rays"]  # the derivatives of `depth` with respect to the ray's index
    # The area that the level set loses, per ray and per unit of each of the n coordinates, divided
    # by the product of the two distances.
    sweep: Float[Array, "... n rays"]


def trace(family: Family, level: Array, x: Array) -> Curve:
    """Return the level curve of the copula at the coordinates `x`, or NaN if it is not valid."""
    end = math.asinh((18 if is_double(x) else 10) / 2.5)  # float32 cannot resolve flatter rays
    place, step = np.linspace(-end, end, RAYS, retstep=True, dtype=x.dtype)
    ratio, spacing = 2.5 * np.sinh(place), 2.5 * np.cosh(place) * float(step)
    offset, corner = np.minimum(np.stack([ratio, -ratio]), 0), normal.quantile(level)
    noise = 16 * epsilon(x) * level

    def cdf(x: Array, depth: Array) -> tuple[Array, Array]:
        """Return the joint CDF, and its upper bound under perfect dependence."""
        lower, upper = normal.log_tails(corner + jnp.exp(depth))
        u = tuple(LogTails(lower[j], upper[j]) for j in (0, 1))
        return copula_law(family.at(x))[0].cdf(u), jnp.exp(jnp.minimum(*lower))

    def excess(reach: Array) -> Array:
        """Return a function with the sign of F − level, at the log distance `reach` along each ray.

        F − level is a difference of two positive terms. The difference of their logs is far closer
        to linear, so its root is found faster.
        """
        value, most = cdf(x, reach[None] + offset)
        balance = jnp.log(jnp.maximum(most - level, noise) / jnp.maximum(most - value, noise))
        balance = jnp.where(jnp.abs(value - level) < noise, 0.0, balance)
        return jnp.where(most > level + 2 * noise, balance, -jnp.inf)

    ends = (jnp.full(RAYS, reach, x.dtype) for reach in (-12.0, 3.0))
    tolerance = 1e-8 if is_double(x) else 1e-4
    depth = find_root(excess, *ends, xtol=tolerance / 10, ftol=tolerance)[None] + offset

    def change(direction: Array) -> Array:
        along = jnp.broadcast_to(direction[:2, None], depth.shape)
        return jax.jvp(cdf, (x, depth), (direction[2:], along))[1][0]

    partials = jax.vmap(change)(jnp.eye(2 + len(x), dtype=x.dtype))
    outwards = spacing / jnp.maximum(partials[0] + partials[1], jnp.finfo(x.dtype).tiny ** 0.5)
    rate = jnp.stack([partials[1] * outwards, -partials[0] * outwards])
    return Curve(depth, rate, family.where_valid(x, -partials[2:] * outwards[None]))


@partial(jax.jit, static_argnums=0)
def tabulate(family: Family, level: Array) -> Curve:
    """Return the level curves on a grid of the family's coordinates, which are the leading axes."""
    low, high, _ = family.bounds
    lines = [np.linspace(*line, dtype=level.dtype) for line in zip(low, high, _GRID, strict=False)]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    curves = lax.map(partial(trace, family, level), grid.reshape(-1, len(lines)))
    return jax.tree.map(lambda leaf: leaf.reshape(*grid.shape[:-1], *leaf.shape[1:]), curves)


def curve_at(table: Curve, bounds: Bounds, x: Array) -> Curve:
    """Return the curve at `x`, by local polynomial interpolation along each coordinate in turn."""
    nodes, values = np.arange(STENCIL, dtype=x.dtype), jnp.concatenate(table, -2)
    gaps = nodes[:, None] - nodes[None]
    for value, low, high in zip(x, bounds.low, bounds.high, strict=True):
        place = (value - low) / (high - low) * (len(values) - 1)
        first = jnp.clip(place.astype(jnp.int32) + 1 - STENCIL // 2, 0, len(values) - STENCIL)
        factors = (place - first.astype(place.dtype) - nodes)[None] / np.where(gaps == 0, 1, gaps)
        near = lax.dynamic_slice_in_dim(values, first, STENCIL)
        basis = jnp.where(gaps == 0, 1, factors).prod(1)  # Lagrange's polynomials
        values = jnp.tensordot(basis, near, 1, precision="highest")
    return Curve(values[:2], values[2:4], values[4:])
