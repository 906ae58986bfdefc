"""Exact CDF scores of a law whose CDF is constant on the cells of a lattice.

That is an ensemble, or a copula between ensembles.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.integration.integrand import l2_integrand
from jaxscore.integration.problem import Problem

_MOST_CELLS = 2**25


def is_discrete(law: Any) -> bool:
    if isinstance(law, JointLaw):
        return all(isinstance(margin, DiscreteLaw) for margin in law.margins)
    return isinstance(law, DiscreteLaw)


def cell_count(law: Any) -> int:
    sizes = [m.size for m in law.margins] if isinstance(law, JointLaw) else [law.size] * law.dim
    return math.prod(size + 1 for size in sizes)


def work(p: Problem) -> int:
    return max(cell_count(p.law), p.law.size * p.options.observations)


def covers(law: Law) -> bool:
    plain = isinstance(law, DiscreteLaw) or law.dim == 2
    return is_discrete(law) and plain and cell_count(law) <= _MOST_CELLS


def _cells(law: Any) -> tuple[tuple[Array, ...], Array]:
    """Each axis's sorted steps, and the CDF below the first and above each."""
    if isinstance(law, DiscreteLaw):
        order = jnp.argsort(law.points, 0)
        table = jnp.zeros((law.size + 1,) * law.dim, law.weights.dtype)
        table = table.at[tuple(jnp.argsort(order, 0).T + 1)].add(law.weights)
        for axis in range(law.dim):
            table = lax.cumsum(table, axis)
        return tuple(jnp.take_along_axis(law.points, order, 0).T), table / law.weights.sum()
    steps, reached = zip(*map(_cells, law.margins), strict=True)
    columns = LogTails.of(reached[1])

    def row(u: Array) -> Array:
        return law.copula._cdf((LogTails.of(u[None]), columns))

    return steps[0] + steps[1], map_items(row, reached[0], len(reached[1]), recompute=True)


def l2_score(p: Problem) -> Float[Array, " T"]:
    return _score(p, lambda g: (g**2, l2_integrand(g, 1.0, p.options.reduced)))


def level_set_score(p: Problem) -> Float[Array, " T"]:
    def integrands(g: Array) -> tuple[Array, Array]:
        inside = p.levels.fraction(p.law, g)
        cost = p.levels.cost(inside)
        return cost, cost - inside if p.options.reduced else p.levels.missed(inside)

    return _score(p, integrands)


def _score(p: Problem, integrands: Callable[[Array], tuple[Array, Array]]) -> Array:
    """`integrands` gives, from the CDF, the integrand where w = 0 and where w = 1."""
    p = p.centred()
    steps, table = _cells(p.law)
    outside, inside = integrands(table)

    def on_block(y: Array) -> Array:
        below, above = [], []
        for j, axis in enumerate(p.measure.axes):
            # Under h = 1 the outer cells are cut at y, past which their integrand is zero.
            x, points = y[:, j : j + 1], jnp.broadcast_to(steps[j], (len(y), len(steps[j])))
            top = jnp.maximum(jnp.maximum(x, points[:, -1:]), axis.high if axis.bounded[1] else x)
            low = jnp.concatenate([jnp.minimum(x, points[:, :1]), points], 1)
            high = jnp.concatenate([points, top], 1)
            cut = jnp.clip(x, low, high)
            below.append(axis.mass(low, cut))
            above.append(axis.mass(cut, high))
        total, whole = _contracted(inside, above), list(map(jnp.add, above, below))
        for j in range(p.dim):  # by the first axis on which z is below y, so nothing cancels
            total += _contracted(outside, [*above[:j], below[j], *whole[j + 1 :]])
        return total

    return map_blocks(on_block, p.y, max(table[0].size // 16, len(table) // 16), recompute=True)


def _contracted(table: Array, masses: list[Array]) -> Array:
    total = jnp.tensordot(masses[0], table, 1, precision="highest")
    for mass in masses[1:]:
        total = jnp.einsum("tn,tn...->t...", mass, total, precision="highest")
    return total
