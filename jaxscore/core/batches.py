"""Running a function of one case over a batch, in blocks of bounded memory."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array

from jaxscore.core.arrays import Shape
from jaxscore.core.derivatives import is_zero, jvp_where_moving, moving_leaves, of_leaves, unsplit
from jaxscore.core.platforms import on_accelerator

_CPU_BLOCK = 2**16  # numbers in one intermediate: a few of them fit the cache
_LONG_ITEM = 16  # numbers, from which the loops within one item are vectorised
_ACCELERATOR_BLOCK = 2**23  # enough to fill a device


def block_size(count: int, work: float) -> int:
    """How many of `count` items to take at once, when each needs `work` numbers."""
    most = max(1, int((_ACCELERATOR_BLOCK if on_accelerator() else _CPU_BLOCK) / (work or 1)))
    if is_symbolic_dim(count):
        return jax.core.min_dim(count, most)
    # XLA's CPU loops are vectorised only when their length splits evenly between threads.
    lanes = 8 if min(count, most) >= 32 else 1
    fitting = range(min(count, most) // lanes * lanes, min(count, most) // 2, -lanes)
    exact = next((size for size in fitting[:4096] if count % size == 0), None)
    if exact is not None and (exact == count or count > most):
        return exact
    return lanes * math.ceil(count / math.ceil(count / most) / lanes)


def in_blocks(items: Any, size: int) -> Any:
    """Split each leaf's first axis into (blocks, size), repeating the last item to fill up."""

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(
            math.ceil(len(leaf) / size), size, *leaf.shape[1:]
        )

    return jax.tree.map(split, items)


def map_blocks(
    fn: Callable[[Any], Any], items: Any, work: float, *, recompute: bool = False
) -> Any:
    """Apply `fn`, which takes a block of items, along the first axis.

    With `recompute`, reverse mode stores no block's intermediates.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    if count == 0:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), items)
        return jax.tree.map(lambda leaf: jnp.zeros_like(leaf)[:0], jax.eval_shape(fn, one))
    size = block_size(count, work)
    if recompute:
        fn = jax.checkpoint(fn, prevent_cse=False)
    if size == count:
        return fn(items)
    if is_symbolic_dim(count):
        return _map_windows(fn, items, work)
    blocks = in_blocks(items, size)
    if size > count:
        return jax.tree.map(lambda leaf: leaf[:count], fn(jax.tree.map(lambda a: a[0], blocks)))
    blocks = lax.map(fn, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], blocks)


def map_items(fn: Callable[[Any], Any], items: Any, work: float, *, recompute: bool = False) -> Any:
    """Apply `fn`, which takes one item, along the first axis."""

    def on_block(block: Any) -> Any:
        if jax.tree.leaves(block)[0].shape[0] != 1:
            return jax.vmap(jax.jit(fn, inline=True))(block)  # batching a trace is quicker
        result = fn(jax.tree.map(lambda leaf: leaf[0], block))
        return jax.tree.map(lambda leaf: leaf[None], result)

    count = jax.tree.leaves(items)[0].shape[0]
    if work >= _LONG_ITEM and not is_symbolic_dim(count) and 0 < count <= block_size(count, work):
        # An item that is long enough to vectorise needs no padding of the block.
        return (jax.checkpoint(on_block, prevent_cse=False) if recompute else on_block)(items)
    return map_blocks(on_block, items, work, recompute=recompute)


def sum_items(fn: Callable[[Any], Array], items: Any, work: float) -> Array:
    """The sum of `fn`, which takes one item, along the first axis, holding one block at a time."""
    count = len(jax.tree.leaves(items)[0])
    size = block_size(count, work)
    real = (jnp.arange(count + -count % size) < count).reshape(-1, size)

    def add(total: Array, block: Any) -> tuple[Array, None]:
        values = map_items(fn, block[0], 1)
        counted = lax.expand_dims(block[1], range(1, values.ndim))
        return total + jnp.where(counted, values, 0).sum(0), None

    zero = jnp.zeros_like(jax.eval_shape(fn, jax.tree.map(lambda leaf: leaf[0], items)))
    return lax.scan(add, zero, (in_blocks(items, size), real))[0]


def broadcast_batch(tree: Any, batch: Shape, target: Shape) -> Any:
    """Stretch leaves whose leading axes are `batch` to lead with `target`."""
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, target + leaf.shape[len(batch) :]), tree
    )


def points_per_owner(batch: Shape, points: Array) -> int:
    """How many of the points (..., d) meet each member of a batch when the two broadcast."""
    return math.prod(np.broadcast_shapes(batch, points.shape[:-1])) // max(1, math.prod(batch))


def map_batch(
    fn: Callable[[Any], Any], cases: Any, batch: Shape, work: float, *, recompute: bool = False
) -> Any:
    """Apply `fn`, which takes one case, to leaves that lead with the shape `batch`."""
    count = math.prod(batch)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(batch) :]), cases)
    result = map_items(fn, flat, work, recompute=recompute and count > 1)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def map_cases(
    fn: Callable[[Any, Array], Array],
    owners: Any,
    batch: Shape,
    points: Array,
    work: float,
    *,
    recompute: bool = False,
) -> Array:
    """Broadcast a batch of owners (forecasts, say) with points (..., d).

    `fn` gets one owner with all its points (T, d), so it can share work between them, and
    returns (T, ...). `work` is what one such call holds in an intermediate.
    """
    shape = np.broadcast_shapes(batch, points.shape[:-1])
    padded = (1,) * (len(shape) - len(batch)) + batch
    order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)
    each, dim = points_per_owner(batch, points), points.shape[-1]
    points = jnp.broadcast_to(points, (*shape, dim)).transpose(*order, len(shape))
    points = (
        points.reshape(*batch, each, dim) if each else jnp.zeros((*batch, 1, dim), points.dtype)
    )
    result = map_batch(lambda case: fn(*case), (owners, points), batch, work, recompute=recompute)
    result = lax.slice_in_dim(result, 0, each, axis=len(batch))
    result = result.reshape(tuple(shape[axis] for axis in order) + result.shape[len(batch) + 1 :])
    return result.transpose(*np.argsort(order).tolist(), *range(len(shape), result.ndim))


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """The largest value in the whole `vmap` batch.

    A branch chosen by it stays a branch; chosen case by case, `vmap` would run them all.
    """
    return jnp.max(value, initial=0)


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
    return batch_max(value), False


def _map_windows(fn: Callable[[Any], Any], items: Any, work: float) -> Any:
    """Do the job of `map_blocks` without copying the input: the last block overlaps the one before.

    Reverse mode is slow through this loop, so it serves only `map_scores` and symbolic lengths.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    if count == 0:
        return map_blocks(fn, items, work)
    size = jax.core.min_dim(count, block_size(count, work))
    if size == count:
        return fn(items)
    fn = jax.jit(fn, inline=True)  # so that finding its shape does not trace it again

    def window(start: Any) -> Any:
        cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: cut(leaf, start, size), items)

    def step(results: Any, index: Array) -> tuple[Any, None]:
        start = index * size  # slicing moves a window that would pass the end back inside
        put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(lambda a, b: put(a, b, start), results, fn(window(start))), None

    forms = fn.eval_shape(jax.eval_shape(window, 0))
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), forms)
    return lax.scan(step, empty, jnp.arange(jax.core.max_dim((count - 1) // size + 1, 1)))[0]


def map_scores(fn: Callable[[Any, Any], Array], work: float, cases: Any, setting: Any) -> Array:
    """Apply `fn(block, setting)`, which gives one number per case, to blocks of the cases.

    A block's gradient is taken while it is in the cache, and is all that reverse mode keeps.
    """
    return _map_scores(jax.jit(fn, inline=True), work, cases, setting)  # which is traced once


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_scores(fn: Callable[[Any, Any], Array], work: float, cases: Any, setting: Any) -> Array:
    return _map_windows(lambda block: fn(block, setting), cases, work)


def _map_scores_jvp(
    fn: Callable[[Any, Any], Array], work: float, primals: Any, tangents: Any
) -> Any:
    def whole(inputs: Any) -> Array:
        return map_blocks(lambda block: fn(block, inputs[1]), inputs[0], work, recompute=True)

    if not all(map(is_zero, jax.tree.leaves(tangents[1]))):
        return jvp_where_moving(whole, primals, tangents)
    changes = moving_leaves(primals[0], tangents[0])

    def with_slopes(inputs: Any) -> Any:
        def of_block(block: Any) -> Any:
            value, pull_back = jax.vjp(*of_leaves(lambda a: fn(a, inputs[1]), block, changes))
            return value, pull_back(jnp.ones_like(value))[0]

        return _map_windows(of_block, inputs[0], work)

    values, slopes = unsplit(with_slopes, primals)
    parts = ((slopes[i] * change).sum(range(1, change.ndim)) for i, change in changes.items())
    return values, sum(parts, jnp.zeros_like(values))


_map_scores.defjvp(_map_scores_jvp, symbolic_zeros=True)
