"""Exact CDF scores of a law whose CDF is constant on the cells of a lattice.

This covers an ensemble, and a bivariate copula between ensembles, under a weight that is a product
over the variables. The members' coordinates cut each axis into intervals, whose products are the
*cells*. Within a cell the integrand takes only two values, one where z ≥ y and one elsewhere. The
integral is therefore a sum of those values times masses of h, which have closed forms.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._dependence import LogTails
from jaxscore.engine.quadrature.problem import Integral
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_blocks, map_items
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Product

_MOST_CELLS = 2**25


def is_discrete(law: Law) -> bool:
    """Return whether the law is an ensemble, or a copula between ensembles."""
    if isinstance(law, JointLaw):
        return all(isinstance(margin, DiscreteLaw) for margin in law.margins)
    return isinstance(law, DiscreteLaw)


def cell_count(law: Law) -> int:
    sizes = [m.size for m in law.margins] if isinstance(law, JointLaw) else [law.size] * law.dim
    return math.prod(size + 1 for size in sizes)


def covers(problem: Integral) -> bool:
    """Return whether the score is a sum over a lattice that is small enough to store."""
    law = problem.law
    if not (is_discrete(law) and problem.is_cdf_under_a_product):
        return False
    return (isinstance(law, DiscreteLaw) or law.dim == 2) and cell_count(law) <= _MOST_CELLS


def _cells(law: Law) -> tuple[tuple[Array, ...], Array]:
    """Return the sorted points at which each axis is cut, and the CDF in every cell."""
    if isinstance(law, DiscreteLaw):
        order = jnp.argsort(law.points, 0)
        table = jnp.zeros((law.size + 1,) * law.dim, law.weights.dtype)
        table = table.at[tuple(jnp.argsort(order, 0).T + 1)].add(law.weights)
        for axis in range(law.dim):
            table = lax.cumsum(table, axis)
        return tuple(jnp.take_along_axis(law.points, order, 0).T), table / law.weights.sum()
    assert isinstance(law, JointLaw)
    steps, reached = zip(*map(_cells, law.margins), strict=True)
    columns = LogTails.of(reached[1])

    def row(u: Array) -> Array:
        return law.copula.cdf((LogTails.of(u[None]), columns))

    return steps[0] + steps[1], map_items(row, reached[0], len(reached[1]), recompute=True)


def integrate(
    problem: Integral[Law, Smoother, Product], integrands: Callable[[Array], tuple[Array, Array]]
) -> Array:
    """Return the integral for each y. `integrands` maps the CDF to the integrand at w = 0 and 1."""
    problem = problem.centred()
    steps, table = _cells(problem.law)
    outside, inside = integrands(table)

    def on_block(y: Array) -> Array:
        below, above = [], []
        for j, axis in enumerate(problem.measure.axes):
            # Under h = 1 the outer cells are cut at y, past which their integrand is zero.
            x, points = y[:, j : j + 1], jnp.broadcast_to(steps[j], (len(y), len(steps[j])))
            top = jnp.maximum(jnp.maximum(x, points[:, -1:]), axis.high if axis.bounded[1] else x)
            low = jnp.concatenate([jnp.minimum(x, points[:, :1]), points], 1)
            high = jnp.concatenate([points, top], 1)
            cut = jnp.clip(x, low, high)
            below.append(axis.mass(low, cut))
            above.append(axis.mass(cut, high))
        total, whole = _contracted(inside, above), list(map(jnp.add, above, below))
        # The rest of the space is split by the first axis on which z < y, so that nothing cancels.
        for j in range(problem.dim):
            total += _contracted(outside, [*above[:j], below[j], *whole[j + 1 :]])
        return total

    work = max(table[0].size, len(table)) // 16
    return map_blocks(on_block, problem.y, work, recompute=True)


def _contracted(table: Array, masses: list[Array]) -> Array:
    """Return, for each y, the sum over the cells of the table times every axis's mass."""
    total = jnp.tensordot(masses[0], table, 1, precision="highest")
    for mass in masses[1:]:
        total = jnp.einsum("tn,tn...->t...", mass, total, precision="highest")
    return total
