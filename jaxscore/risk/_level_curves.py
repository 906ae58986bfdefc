"""A copula family's CDF level curve between standard normal margins, tabulated over its range.

The curve is found on rays from the corner of its asymptotes. Along them, the log of the ratio of
the two distances from that corner runs from −18 to 18. In such logs the curve is smooth, and
changes smoothly with the parameters, however strong the dependence.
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
from jaxscore.core.arrays import epsilon, is_double
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._newton import Bounds
from jaxscore.special import normal
from jaxscore.special.roots import find_root

RAYS = 64
STENCIL = 6
_GRID = (96, 20)  # nodes for the first parameter, and for a second


class Curve(NamedTuple):
    depth: Float[Array, "... 2 rays"]  # log distances from the corner
    rate: Float[Array, "... 2 rays"]  # their slopes from ray to ray
    # The area that the set loses, a ray and a unit of each parameter, over the distances' product.
    sweep: Float[Array, "... n rays"]


def _trace(family: Family, level: Array, x: Array) -> Curve:
    end = math.asinh((18 if is_double(x) else 10) / 2.5)  # float32 cannot resolve flatter rays
    place, step = np.linspace(-end, end, RAYS, retstep=True, dtype=x.dtype)
    ratio, spacing = 2.5 * np.sinh(place), 2.5 * np.cosh(place) * float(step)
    offset, corner = np.minimum(np.stack([ratio, -ratio]), 0), normal.quantile(level)
    noise = 16 * epsilon(x) * level

    def cdf(x: Array, depth: Array) -> tuple[Array, Array]:
        """With the most that it could be, under perfect dependence."""
        lower, upper = normal.log_tails(corner + jnp.exp(depth))
        u = tuple(LogTails(lower[j], upper[j]) for j in (0, 1))
        return family.at(x)._checked()[0]._cdf(u), jnp.exp(jnp.minimum(*lower))

    def excess(reach: Array) -> Array:
        """F − level is a difference of two positive terms, whose logs are far nearer to linear."""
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

    slopes = jax.vmap(change)(jnp.eye(2 + len(x), dtype=x.dtype))
    outwards = spacing / jnp.maximum(slopes[0] + slopes[1], jnp.finfo(x.dtype).tiny ** 0.5)
    rate = jnp.stack([slopes[1] * outwards, -slopes[0] * outwards])
    return Curve(depth, rate, -slopes[2:] * outwards[None])


@partial(jax.jit, static_argnums=0)
def tabulate(family: Family, level: Array) -> Curve:
    """Curves on a grid of the family's coordinates, which are the leading axes."""
    low, high, _ = family.bounds
    lines = [np.linspace(*line, dtype=level.dtype) for line in zip(low, high, _GRID, strict=False)]
    grid = np.stack(np.meshgrid(*lines, indexing="ij"), -1)
    curves = lax.map(partial(_trace, family, level), grid.reshape(-1, len(lines)))
    return jax.tree.map(lambda leaf: leaf.reshape(*grid.shape[:-1], *leaf.shape[1:]), curves)


def curve_at(table: Curve, bounds: Bounds, x: Array) -> Curve:
    """Local polynomial interpolation, along one coordinate after another."""
    nodes, values = np.arange(STENCIL, dtype=x.dtype), jnp.concatenate(table, -2)
    gaps = nodes[:, None] - nodes[None]
    for value, low, high in zip(x, bounds.low, bounds.high, strict=True):
        place = (value - low) / (high - low) * (len(values) - 1)
        first = jnp.clip(place.astype(jnp.int32) + 1 - STENCIL // 2, 0, len(values) - STENCIL)
        factors = (place - first.astype(place.dtype) - nodes)[None] / np.where(gaps == 0, 1, gaps)
        near = lax.dynamic_slice_in_dim(values, first, STENCIL)
        values = jnp.tensordot(
            jnp.where(gaps == 0, 1, factors).prod(1), near, 1, precision="highest"
        )
    return Curve(values[:2], values[2:4], values[4:])
