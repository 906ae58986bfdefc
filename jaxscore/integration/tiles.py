"""Tensor Gauss-Legendre quadrature on as many tiles as the integrand needs.

The number of tiles is known only at run time, and reverse mode cannot unroll such a loop.
So a derivative is taken as one more sum over the same tiles. That works in either mode,
and stores nothing from one tile to the next. Inside a `scan`, JAX drops the rule after the
first derivative, so further ones must be taken in forward mode, as `jax.hessian` does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.derivatives import moving_leaves, of_leaves
from jaxscore.core.points import Point
from jaxscore.integration.edges import budgeted, next_edge
from jaxscore.integration.panels import NODES, Plan
from jaxscore.special.gauss import gauss_legendre

_Term = Callable[[Any, Array, Array], Any]


def integrate(
    integrand: Callable[[Any, Array, Point], Array],
    inputs: Any,
    plans: list[Plan],
    size: int | None,
) -> Array:
    """∫ integrand(inputs, corner, offsets) over the points corner + offsets.

    Points come as offsets from their tile's corner, so that a narrow feature far from the
    origin keeps its digits. `integrand` must not close over traced values.
    """

    def term(values: Any, corner: Array, offsets: Point, volume: Array) -> Array:
        return (volume * integrand(values, corner, offsets)).sum()

    return over_tiles(term, inputs, plans, size)


def over_tiles(
    term: Callable[[Any, Array, Point, Array], Array],
    inputs: Any,
    plans: list[Plan],
    size: int | None,
) -> Array:
    """The sum of term(inputs, corner, offsets, the nodes' volumes), which may be any array."""
    order = NODES
    if size is not None:
        plans, orders = map(list, zip(*(budgeted(plan, size) for plan in plans), strict=True))
        order = orders[0]
    nodes, weights = gauss_legendre(order, plans[0].cuts.dtype)
    axes = range(len(plans))

    def tile(arguments: Any, left: Array, right: Array) -> Array:
        values, cuts = arguments
        offsets, volume = [], jnp.ones((), left.dtype)
        for j in axes:
            start, stop = _following(cuts[j], jnp.stack([left[j], right[j]]))
            others = [axis for axis in axes if axis != j]
            offsets.append(lax.expand_dims((start - left[j]) + (stop - start) * nodes, others))
            volume = volume * lax.expand_dims((stop - start) * weights, others)
        return term(values, left, tuple(offsets), volume)

    total = _sum_over_tiles(tile, lax.stop_gradient(plans), (inputs, [p.cuts for p in plans]))
    return jnp.where(jnp.stack([plan.resolved for plan in plans]).all(), total, jnp.nan)


def _following(cuts: Array, edges: Array) -> Array:
    """Each edge, moving with the first cut that it lies on, so jumps enter the derivative."""
    places = jnp.arange(len(cuts))[None]
    first = jnp.where(cuts[None] == edges[:, None], places, len(cuts)).min(1, keepdims=True)
    return jnp.where(
        first[:, 0] < len(cuts), jnp.where(places == first, cuts[None], 0.0).sum(1), edges
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_over_tiles(term: _Term, plans: list[Plan], arguments: Any) -> Any:
    low = jnp.stack([plan.low for plan in plans])
    high = jnp.stack([plan.high for plan in plans])

    term = jax.jit(term, inline=True)  # so that finding its shape does not trace it again

    def add_tile(state: tuple[Array, Any]) -> tuple[Array, Any]:
        left, total = state
        right = jnp.stack([next_edge(plan, left[j]) for j, plan in enumerate(plans)])
        total = jax.tree.map(jnp.add, total, term(arguments, left, right))
        if len(plans) == 1:
            return right, total
        next_row, next_column = jnp.stack([right[0], low[1]]), jnp.stack([left[0], right[1]])
        return jnp.where(right[1] < high[1], next_column, next_row), total

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, arguments, low, high))
    return lax.while_loop(lambda state: (state[0] < high).all(), add_tile, (low, zero))[1]


def _sum_over_tiles_jvp(term: _Term, primals: Any, tangents: Any) -> tuple[Any, Any]:
    plans, arguments = primals
    changes = moving_leaves(arguments, tangents[1])

    def term_and_slopes(arguments: Any, left: Array, right: Array) -> Any:
        def twice(arguments: Any) -> tuple[Any, Any]:
            return (term(arguments, left, right),) * 2

        of_moving, leaves = of_leaves(twice, arguments, changes)
        slopes, value = jax.jacrev(of_moving, has_aux=True)(leaves)
        return value, slopes

    def change_of(leaf: Array, slopes: dict[int, Array]) -> Array:
        parts = (
            jnp.tensordot(slopes[i], change, change.ndim, precision="highest")
            for i, change in changes.items()
        )
        return sum(parts, jnp.zeros_like(leaf))

    value, slopes = _sum_over_tiles(term_and_slopes, plans, arguments)
    return value, jax.tree.map(change_of, value, slopes)


_sum_over_tiles.defjvp(_sum_over_tiles_jvp, symbolic_zeros=True)
