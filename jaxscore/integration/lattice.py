"""Exact CDF scores of a law whose CDF is constant on the cells of a lattice.

That is an ensemble, or a copula between ensembles.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._base import Share
from jaxscore.core.arrays import Point
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import centred
from jaxscore.weights._measures import Product

_MOST_CELLS = 2**25
# The integrand where w = 0 and where w = 1, from the CDF.
Integrands = Callable[[Array], tuple[Array, Array]]


def is_discrete(law: Any) -> bool:
    if isinstance(law, JointLaw):
        return all(isinstance(margin, Atoms) for margin in law.margins)
    return isinstance(law, Atoms)


def cell_count(law: Any) -> int:
    sizes = [m.size for m in law.margins] if isinstance(law, JointLaw) else [law.size] * law.dim
    return math.prod(size + 1 for size in sizes)


def covers(law: Law) -> bool:
    plain = isinstance(law, Atoms) or law.dim == 2
    return is_discrete(law) and plain and cell_count(law) <= _MOST_CELLS


def _cells(law: Any) -> tuple[Point, Array]:
    """Each axis's sorted steps, and the CDF below the first and above each."""
    if isinstance(law, Atoms):
        order = jnp.argsort(law.points, 0)
        table = jnp.zeros((law.size + 1,) * law.dim, law.weights.dtype)
        table = table.at[tuple(jnp.argsort(order, 0).T + 1)].add(law.weights)
        for axis in range(law.dim):
            table = lax.cumsum(table, axis)
        return tuple(jnp.take_along_axis(law.points, order, 0).T), table / law.weights.sum()
    steps, reached = zip(*map(_cells, law.margins), strict=True)
    columns = Share.of(reached[1])

    def row(u: Array) -> Array:
        return law.copula._cdf((Share.of(u[None]), columns))

    return steps[0] + steps[1], map_items(row, reached[0], len(reached[1]), recompute=True)


def score(
    law: Law, y: Float[Array, "T d"], measure: Product, integrands: Integrands
) -> Float[Array, " T"]:
    law, measure, y = centred(law, measure, y)
    steps, table = _cells(law)
    outside, inside = integrands(table)

    def on_block(y: Array) -> Array:
        below, above = [], []
        for j, axis in enumerate(measure.axes):
            # Under h = 1 the outer cells are cut at y, past which their integrand is zero.
            x, points = y[:, j : j + 1], jnp.broadcast_to(steps[j], (len(y), len(steps[j])))
            top = jnp.maximum(jnp.maximum(x, points[:, -1:]), axis.high if axis.bounded[1] else x)
            low = jnp.concatenate([jnp.minimum(x, points[:, :1]), points], 1)
            high = jnp.concatenate([points, top], 1)
            cut = jnp.clip(x, low, high)
            below.append(axis.mass(low, cut))
            above.append(axis.mass(cut, high))
        total, whole = (
            _contracted(inside, above),
            [a + b for a, b in zip(above, below, strict=True)],
        )
        for j in range(law.dim):  # by the first axis on which z is below y, so nothing cancels
            total += _contracted(outside, [*above[:j], below[j], *whole[j + 1 :]])
        return total

    return map_blocks(on_block, y, max(table[0].size // 16, len(table) // 16), recompute=True)


def _contracted(table: Array, masses: list[Array]) -> Array:
    total = jnp.tensordot(masses[0], table, 1, precision="highest")
    for mass in masses[1:]:
        total = jnp.einsum("tn,tn...->t...", mass, total, precision="highest")
    return total
