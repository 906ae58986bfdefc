"""Gauss-Legendre quadrature in one or two variables, on as many tiles as the integrand needs.

A *tile* is the product of one panel from each axis: an interval in one variable, and a rectangle in
two. `panels.py` defines panels and plans. A loop visits the tiles row by row and adds them up.

The number of tiles is known only at run time, and reverse mode cannot unroll such a loop. So a
derivative is taken as one more sum over the same tiles. That works in either mode, and stores
nothing from one tile to the next. Inside a `scan`, JAX drops the custom rule after the first
derivative, so further derivatives must be taken in forward mode, as `jax.hessian` does.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.derivatives import moving_leaves, of_leaves
from jaxscore.core.points import Point
from jaxscore.engine.quadrature.edges import budgeted, next_edge
from jaxscore.engine.quadrature.panels import NODES, Plan
from jaxscore.special.gauss import gauss_legendre

T = TypeVar("T")  # a pytree of inputs
S = TypeVar("S")  # a pytree of sums


def integrate(
    integrand: Callable[[T, Array, Point], Array], inputs: T, plans: list[Plan], size: int | None
) -> Array:
    """Return ∫ integrand(inputs, corner, offsets) over the points corner + offsets.

    Points come as offsets from their tile's corner, so that a narrow feature far from the origin
    keeps its digits. `integrand` must not close over traced values, so pass those as `inputs`.
    `size` fixes the number of nodes per axis, and None lets the plans decide.
    """

    def term(values: T, corner: Array, offsets: Point, volume: Array) -> Array:
        return (volume * integrand(values, corner, offsets)).sum()

    return over_tiles(term, inputs, plans, size)


def over_tiles(
    term: Callable[[T, Array, Point, Array], Array], inputs: T, plans: list[Plan], size: int | None
) -> Array:
    """Return the sum over the tiles of term(inputs, corner, offsets, quadrature weights).

    The term may be an array of any shape. The result is NaN if a plan is not resolved.
    """
    order = NODES
    if size is not None:
        plans, orders = map(list, zip(*(budgeted(plan, size) for plan in plans), strict=True))
        order = orders[0]
    nodes, weights = gauss_legendre(order, plans[0].cuts.dtype)
    axes = range(len(plans))

    def tile(arguments: tuple[T, list[Array]], left: Array, right: Array) -> Array:
        values, cuts = arguments
        offsets, volume = [], jnp.ones((), left.dtype)
        for j in axes:
            start, stop = _moving_with_cuts(cuts[j], jnp.stack([left[j], right[j]]))
            others = [axis for axis in axes if axis != j]
            offsets.append(lax.expand_dims((start - left[j]) + (stop - start) * nodes, others))
            volume = volume * lax.expand_dims((stop - start) * weights, others)
        return term(values, left, tuple(offsets), volume)

    total = _sum_over_tiles(tile, lax.stop_gradient(plans), (inputs, [p.cuts for p in plans]))
    return jnp.where(jnp.stack([plan.resolved for plan in plans]).all(), total, jnp.nan)


def _moving_with_cuts(cuts: Array, edges: Array) -> Array:
    """Give each edge the derivative of the first cut that it lies on, so that jumps can move."""
    places = jnp.arange(len(cuts))[None]
    first = jnp.where(cuts[None] == edges[:, None], places, len(cuts)).min(1, keepdims=True)
    cut = jnp.where(places == first, cuts[None], 0.0).sum(1)
    return jnp.where(first[:, 0] < len(cuts), cut, edges)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_over_tiles(term: Callable[[T, Array, Array], S], plans: list[Plan], arguments: T) -> S:
    """Return the sum of term(arguments, lower corner, upper corner) over the tiles."""
    low = jnp.stack([plan.low for plan in plans])
    high = jnp.stack([plan.high for plan in plans])

    term = jax.jit(term, inline=True)  # so that finding its shape does not trace it again

    def add_tile(state: tuple[Array, S]) -> tuple[Array, S]:
        left, total = state
        right = jnp.stack([next_edge(plan, left[j]) for j, plan in enumerate(plans)])
        total = jax.tree.map(jnp.add, total, term(arguments, left, right))
        if len(plans) == 1:
            return right, total
        next_row, next_column = jnp.stack([right[0], low[1]]), jnp.stack([left[0], right[1]])
        return jnp.where(right[1] < high[1], next_column, next_row), total

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, arguments, low, high))
    return lax.while_loop(lambda state: (state[0] < high).all(), add_tile, (low, zero))[1]


def _sum_over_tiles_jvp(
    term: Callable[[T, Array, Array], S], primals: tuple[list[Plan], T], tangents: tuple[Array, ...]
) -> tuple[S, S]:
    """Sum each term's Jacobian along with its value, and then apply the sum to the tangents."""
    plans, arguments = primals
    changes = moving_leaves(arguments, tangents[1])

    def with_jacobians(arguments: T, left: Array, right: Array) -> tuple[S, S]:
        of_moving, leaves = of_leaves(lambda a: (term(a, left, right),) * 2, arguments, changes)
        jacobians, value = jax.jacrev(of_moving, has_aux=True)(leaves)
        return value, jacobians

    def change_of(leaf: Array, jacobians: dict[int, Array]) -> Array:
        pairs = ((jacobians[i], change) for i, change in changes.items())
        parts = (jnp.tensordot(a, b, b.ndim, precision="highest") for a, b in pairs)
        return sum(parts, jnp.zeros_like(leaf))

    value, jacobians = _sum_over_tiles(with_jacobians, plans, arguments)
    return value, jax.tree.map(change_of, value, jacobians)


_sum_over_tiles.defjvp(_sum_over_tiles_jvp, symbolic_zeros=True)
