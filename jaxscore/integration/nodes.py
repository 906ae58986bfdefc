"""The paper's estimator (its section 5.1): a mean over nodes drawn from h.

Nodes and observations are both taken in blocks, and reverse mode recomputes each block, so
no array of nodes × observations is ever held.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import batches
from jaxscore.core.arrays import Point, coordinates, product
from jaxscore.core.batches import block_size, in_blocks, map_blocks
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import is_step
from jaxscore.integration.integrand import fair_excess, l2_integrand
from jaxscore.integration.levels import Levels
from jaxscore.kernels import Ramp

_UNROLLED = 16
_MANY_OBSERVATIONS = 256
_NODES_AT_ONCE = 16  # each block of nodes leaves room for this many observations


class NodeSet(NamedTuple):
    z: Float[Array, "M d"]
    weights: Float[Array, " M"]


def sum_over_nodes(fn: Callable[[Point, Array], Array], nodes: NodeSet, work: int) -> Array:
    """The sum of `fn(z, weights)` over blocks of nodes."""
    count = len(nodes.z)
    size = block_size(count, work)
    fn = jax.checkpoint(fn, prevent_cse=False)
    if size == count:
        return fn(coordinates(nodes.z), nodes.weights)
    weights = jnp.pad(nodes.weights, (0, -count % size)).reshape(-1, size)
    blocks = in_blocks(coordinates(nodes.z), size), weights
    zero = jnp.zeros_like(jax.eval_shape(fn, *jax.tree.map(lambda leaf: leaf[0], blocks)))
    return lax.scan(lambda total, block: (total + fn(*block), None), zero, blocks)[0]


def _kernel_matrix(kernel: Any, z: Point, y: Array) -> Float[Array, "T M"]:
    return kernel._at(tuple(x[None] - y[:, j, None] for j, x in enumerate(z)))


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


def l2_score(
    law: Law, y: Float[Array, "T d"], kernel: Any, nodes: NodeSet, reduced: bool, fair: bool
) -> Float[Array, " T"]:
    def on_block(z: Point, weights: Array) -> Array:
        g = kernel._convolve(law, z)

        def against(y: Array) -> Array:
            terms = l2_integrand(g[None], _kernel_matrix(kernel, z, y), reduced)
            return jnp.matmul(terms, weights, precision="highest")

        if is_step(kernel) and len(y) >= _MANY_OBSERVATIONS and not batches.on_accelerator():
            below, above = (l2_integrand(g, jnp.full_like(g, w), reduced) for w in (0, 1))
            total = (weights * below).sum() + _sums_above(weights * (above - below), z, y)
        else:
            total = map_blocks(against, y, len(weights), recompute=len(y) > 1)
        return total - (weights * fair_excess(law, kernel, z)).sum() if fair else total

    return sum_over_nodes(on_block, nodes, max(kernel._work(law), min(len(y), _NODES_AT_ONCE)))


def squared_distance(law: Law, target: Law | None, kernel: Any, nodes: NodeSet) -> Array:
    def on_block(z: Point, weights: Array) -> Array:
        g = kernel._convolve(law, z) - (0.0 if target is None else kernel._convolve(target, z))
        return jnp.sum(weights * g**2)

    work = kernel._work(law) + (0 if target is None else kernel._work(target))
    return sum_over_nodes(on_block, nodes, work)


def level_set_score(
    share: Callable[[Point], Array],
    levels: Levels,
    y: Float[Array, "T d"] | None,
    kernel: Any,
    nodes: NodeSet,
    reduced: bool,
    work: int,
) -> Float[Array, "T L"]:
    """`share` is (M, L), and `levels` (1, L). Without y, only the term in the level is taken."""

    def on_block(z: Point, weights: Array) -> Array:
        reached, weights = share(z), weights[:, None]
        where_w_is_zero = weights * levels.cost(reached)
        if y is None:
            return where_w_is_zero.sum(0, keepdims=True)

        def against(y: Array) -> Array:
            w = _kernel_matrix(kernel, z, y)
            if reduced:
                covered = jnp.matmul(w, weights * reached, precision="highest")
                return where_w_is_zero.sum(0)[None] - covered
            missed = jnp.matmul(w, weights * levels.missed(reached), precision="highest")
            return jnp.matmul(1 - w, where_w_is_zero, precision="highest") + missed

        return map_blocks(against, y, len(weights), recompute=len(y) > 1)

    return sum_over_nodes(
        on_block, nodes, max(work, 1 if y is None else min(len(y), _NODES_AT_ONCE))
    )


def level_set_divergence(
    law: Law, truth: Law, levels: Levels, kernel: Any, nodes: NodeSet
) -> Float[Array, " L"]:
    levels = levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        g, true = kernel._convolve(law, z)[:, None], kernel._convolve(truth, z)[:, None]
        value = levels.divergence(levels.share(law, g), levels.share(truth, true), true)
        return (weights[:, None] * value).sum(0)

    work = kernel._work(law) + kernel._work(truth) + levels.level.size
    return sum_over_nodes(on_block, nodes, work)
