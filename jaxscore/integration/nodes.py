"""The paper's estimator (its section 5.1): a mean over nodes drawn from h.

No array of nodes × observations is ever held. A CPU takes both in blocks, which reverse mode
recomputes, and an accelerator fuses the array into a reduction.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.batches import block_size, in_blocks, map_blocks
from jaxscore.core.derivatives import jvp_where_moving, moving_leaves
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import (
    Point,
    coordinates,
    is_unrolled,
    map_variables,
    product,
    scratch_factor,
)
from jaxscore.integration.integrand import fair_excess, l2_integrand
from jaxscore.integration.problem import NodeSet, Problem
from jaxscore.kernels import Ramp

_UNROLLED = 16
_MANY_OBSERVATIONS = 256
_NODES_AT_ONCE = 16  # each block of nodes leaves room for this many observations


def sum_over_nodes(fn: Callable[[Point, Array], Array], nodes: NodeSet, work: int) -> Array:
    """The sum of `fn(z, weights)` over blocks of nodes."""
    count = len(nodes.z)
    size = block_size(count, work)
    fn = jax.checkpoint(fn, prevent_cse=False)
    if size == count:
        return fn(coordinates(nodes.z), nodes.weights)
    weights = jnp.pad(nodes.weights, (0, -count % size)).reshape(-1, size)
    blocks = jax.vmap(coordinates)(in_blocks(nodes.z, size)), weights
    zero = jnp.zeros_like(jax.eval_shape(fn, *jax.tree.map(lambda leaf: leaf[0], blocks)))
    return lax.scan(lambda total, block: (total + fn(*block), None), zero, blocks)[0]


def _kernel_matrix(kernel: Any, z: Point, y: Array) -> Float[Array, "T M"]:
    return kernel._at(map_variables(lambda x, at: x[None] - at[:, None], z, coordinates(y)))


@jax.custom_jvp
def _sums_above(values: Float[Array, " M"], z: Point, y: Array) -> Float[Array, " T"]:
    """The sum of the values at the nodes z ≥ y. On a CPU, masked additions beat a matrix."""
    rows = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, -len(leaf) % _UNROLLED)).reshape(-1, _UNROLLED), (values, z)
    )

    def on_block(y: Point) -> Array:
        def add(total: Array, row: Any) -> tuple[Array, None]:
            for k in range(_UNROLLED):
                above = product(x[k] >= y[j] for j, x in enumerate(row[1]))
                total += jnp.where(above, row[0][k], 0.0)
            return total, None

        return lax.scan(add, jnp.zeros_like(y[0]), rows)[0]

    return map_blocks(on_block, coordinates(y), 16)


@_sums_above.defjvp
def _sums_above_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Linear in the values; the scores refuse derivatives in z and y."""
    _, z, y = primals

    def against(y: Array) -> Array:
        return jnp.matmul(_kernel_matrix(Ramp(0), z, y), tangents[0], precision="highest")

    return _sums_above(*primals), map_blocks(against, y, len(z[0]), recompute=True)


def work(p: Problem) -> int:
    """The numbers held for each node."""
    levels = 0 if p.levels is None else p.level.shape[-1]
    of_g = sum(p.kernel._work(law) for law in p.laws) + levels
    return max(of_g, min(p.options.observations, _NODES_AT_ONCE) * scratch_factor(p.dim))


def scratch(p: Problem) -> int:
    return len(p.nodes.z) * max(work(p), p.options.observations)


def _for_each_y(p: Problem, fn: Callable[[Array, Any], Array], z: Point, values: Any) -> Array:
    """`fn(w(z − y), values)`, where w is (T, M), in blocks of observations."""
    inputs = values, (p.kernel, z, p.y)
    if on_accelerator() and is_unrolled(z) and p.kernel._is_separable:
        return _in_one_reduction(fn, *inputs)
    return _in_blocks(fn, inputs)


def _in_blocks(fn: Callable[[Array, Any], Array], inputs: Any) -> Array:
    values, (kernel, z, y) = inputs
    each = z[0].size * scratch_factor(y.shape[1])
    return map_blocks(
        lambda y: fn(_kernel_matrix(kernel, z, y), values), y, each, recompute=len(y) > 1
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_reduction(fn: Callable[[Array, Any], Array], values: Any, matrix: Any) -> Array:
    """XLA fuses the matrix into the reduction that uses it, and stores none of it."""
    return fn(_kernel_matrix(*matrix), values)


def _in_one_reduction_jvp(fn: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slopes in the values are a second reduction. Others would make XLA store the matrix."""
    values, matrix = primals
    if moving_leaves(matrix, tangents[1]):
        return jvp_where_moving(partial(_in_blocks, fn), primals, tangents)
    again = jax.checkpoint(lambda values, matrix: fn(_kernel_matrix(*matrix), values))
    return jvp_where_moving(lambda values: again(values, matrix), values, tangents[0])


_in_one_reduction.defjvp(_in_one_reduction_jvp, symbolic_zeros=True)


def _weighted_sums(table: Float[Array, "T M"], weights: Array) -> Array:
    """`table @ weights`. An accelerator would store the table for a matrix product."""
    if not on_accelerator():
        return jnp.matmul(table, weights, precision="highest")
    return (weights[None] * lax.expand_dims(table, range(2, weights.ndim + 1))).sum(1)


def l2_score(p: Problem) -> Float[Array, " T"]:
    """The weighted sum over the nodes of (g(z) − w(z − y))², or of its reduced or fair form."""
    law, kernel, reduced = p.tabulated().law, p.kernel, p.options.reduced
    masks = kernel._is_step and len(p.y) >= _MANY_OBSERVATIONS and not on_accelerator()

    def on_block(z: Point, weights: Array) -> Array:
        g = kernel._convolve(law, z)

        def against(w: Array, values: tuple[Array, Array]) -> Array:
            return _weighted_sums(l2_integrand(values[0][None], w, reduced), values[1])

        if masks and is_unrolled(z):
            below, above = (l2_integrand(g, jnp.full_like(g, w), reduced) for w in (0, 1))
            value = (weights * below).sum() + _sums_above(weights * (above - below), z, p.y)
        else:
            value = _for_each_y(p, against, z, (g, weights))
        if p.options.fair:
            value -= (weights * fair_excess(law, kernel, z, p.options)).sum()
        return value

    return sum_over_nodes(on_block, p.nodes, work(p))


def l2_distance(p: Problem) -> Array:
    laws = p.tabulated().laws

    def on_block(z: Point, weights: Array) -> Array:
        g, *true = (p.kernel._convolve(law, z) for law in laws)
        return jnp.sum(weights * (g - sum(true)) ** 2)

    return sum_over_nodes(on_block, p.nodes, work(p))


def level_set_score(p: Problem) -> Float[Array, "#T L"]:
    """The weighted sum of level − w(z − y) over the nodes that lie in the set."""
    p, levels = p.tabulated(), p.levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        reached, weights = fraction_inside(p, z), weights[:, None]
        where_w_is_zero = weights * levels.cost(reached)
        if p.kernel._is_pointwise:
            return where_w_is_zero.sum(0, keepdims=True)

        if p.options.reduced:
            covered = _for_each_y(p, _weighted_sums, z, weights * reached)
            return where_w_is_zero.sum(0)[None] - covered
        missed = _for_each_y(p, _weighted_sums, z, weights * levels.missed(reached))
        return missed + _for_each_y(p, lambda w, a: _weighted_sums(1 - w, a), z, where_w_is_zero)

    return sum_over_nodes(on_block, p.nodes, work(p))


def fraction_inside(p: Problem, z: Point) -> Array:
    """Whether each point is in the set of each level; for a band, in what part of its sets."""
    if p.region is not None:
        inside = p.region._holds(map_variables(jnp.negative, z) if p.options.mirrored else z)
        return inside[..., None].astype(p.level.dtype)
    return p.levels.with_leading(1).fraction(p.law, p.kernel._convolve(p.law, z)[:, None])


def level_set_divergence(p: Problem, per_density: bool = False) -> Float[Array, " L"]:
    """With `per_density`, the nodes' weights are for integrals against (g + g*) h."""
    p, levels = p.tabulated(), p.levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        g, true = (p.kernel._convolve(law, z)[:, None] for law in p.laws)
        value = levels.divergence(levels.fraction(p.law, g), levels.fraction(p.truth, true), true)
        if per_density:
            value = safe_divide(value, jnp.where(value == 0, 1.0, g + true))
        return (weights[:, None] * value).sum(0)

    return sum_over_nodes(on_block, p.nodes, work(p))
