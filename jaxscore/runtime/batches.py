"""Applying a function of one case to a batch of cases, in blocks of bounded memory.

Throughout, `items` is a pytree whose leaves share their first axis, and `work` is how many numbers
the largest intermediate array holds per item. With `recompute`, reverse mode computes each block's
intermediates again instead of storing them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array

from jaxscore.core.arrays import Shape
from jaxscore.core.derivatives import is_zero, jvp_where_moving, moving_leaves, of_leaves, unsplit
from jaxscore.runtime.platforms import block_capacity

T = TypeVar("T")
S = TypeVar("S")
R = TypeVar("R")

_LONG_ITEM = 16  # the least work at which the loops within one item are vectorised


def _length(items: object) -> int:
    return jax.tree.leaves(items)[0].shape[0]


def block_size(count: int, work: float) -> int:
    """Return how many of `count` items to put in one block."""
    most = max(1, int(block_capacity() / (work or 1)))
    if is_symbolic_dim(count):
        return jax.core.min_dim(count, most)
    # XLA's CPU loops are vectorised only when their length splits evenly between threads.
    lanes = 8 if min(count, most) >= 32 else 1
    fitting = range(min(count, most) // lanes * lanes, min(count, most) // 2, -lanes)
    exact = next((size for size in fitting[:4096] if count % size == 0), None)
    if exact is not None and (exact == count or count > most):
        return exact
    return lanes * math.ceil(count / math.ceil(count / most) / lanes)


def in_blocks(items: T, size: int) -> T:
    """Split each leaf's first axis into (blocks, size), repeating the last item as padding."""

    def split(leaf: Array) -> Array:
        filler = jnp.broadcast_to(leaf[-1:], (-len(leaf) % size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, filler]).reshape(
            math.ceil(len(leaf) / size), size, *leaf.shape[1:]
        )

    return jax.tree.map(split, items)


def map_blocks(fn: Callable[[T], R], items: T, work: float, *, recompute: bool = False) -> R:
    """Apply `fn`, which takes a block of items, to all the items."""
    count = _length(items)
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
    results = lax.map(fn, blocks)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def map_items(fn: Callable[[T], R], items: T, work: float, *, recompute: bool = False) -> R:
    """Apply `fn`, which takes one item, to each item."""

    def on_block(block: T) -> R:
        if _length(block) != 1:
            return jax.vmap(jax.jit(fn, inline=True))(block)  # a jaxpr is quicker to batch
        result = fn(jax.tree.map(lambda leaf: leaf[0], block))
        return jax.tree.map(lambda leaf: leaf[None], result)

    count = _length(items)
    if work >= _LONG_ITEM and not is_symbolic_dim(count) and 0 < count <= block_size(count, work):
        # An item that is long enough to vectorise needs no padding of the block.
        return (jax.checkpoint(on_block, prevent_cse=False) if recompute else on_block)(items)
    return map_blocks(on_block, items, work, recompute=recompute)


def sum_items(fn: Callable[[T], Array], items: T, work: float) -> Array:
    """Return the sum of `fn` over the items, holding one block in memory at a time."""
    count = _length(items)
    size = block_size(count, work)
    real = (jnp.arange(count + -count % size) < count).reshape(-1, size)

    def add(total: Array, block: tuple[T, Array]) -> tuple[Array, None]:
        values = map_items(fn, block[0], 1)
        counted = lax.expand_dims(block[1], range(1, values.ndim))
        return total + jnp.where(counted, values, 0).sum(0), None

    zero = jnp.zeros_like(jax.eval_shape(fn, jax.tree.map(lambda leaf: leaf[0], items)))
    return lax.scan(add, zero, (in_blocks(items, size), real))[0]


def broadcast_batch(tree: T, batch: Shape, target: Shape) -> Any:
    """Broadcast leaves whose leading axes have shape `batch`, so that they lead with `target`."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, target + a.shape[len(batch) :]), tree)


def points_per_forecast(batch: Shape, points: Array) -> int:
    """Return how many of the points (..., d) each case gets when they broadcast with a batch."""
    return math.prod(np.broadcast_shapes(batch, points.shape[:-1])) // max(1, math.prod(batch))


def map_batch(
    fn: Callable[[T], R], cases: T, batch: Shape, work: float, *, recompute: bool = False
) -> R:
    """Apply `fn`, which takes one case, to a tree whose leaves lead with the shape `batch`."""
    count = math.prod(batch)
    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(batch) :]), cases)
    result = map_items(fn, flat, work, recompute=recompute and count > 1)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def map_cases(
    fn: Callable[[T, Array], Array],
    owners: T,
    batch: Shape,
    points: Array,
    work: float,
    *,
    recompute: bool = False,
) -> Array:
    """Evaluate a batch of `owners`, such as forecasts, at points (..., d) that broadcast with it.

    `fn` gets one owner with all of that owner's points (T, d), so that it can share work between
    the points, and returns shape (T, ...). `work` is counted per call of `fn`.
    """
    shape = np.broadcast_shapes(batch, points.shape[:-1])
    padded = (1,) * (len(shape) - len(batch)) + batch
    order = sorted(range(len(shape)), key=lambda axis: padded[axis] == 1)
    each, dim = points_per_forecast(batch, points), points.shape[-1]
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
    """Return the largest value over every enclosing `vmap` batch, or zero if that is larger.

    A `lax.cond` on this value stays a real branch. With a predicate per case, `vmap` would run both
    sides.
    """
    return jnp.max(value, initial=0)


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: Sequence[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value), False


def batch_any(mask: Array) -> Array:
    """Return whether the mask is true anywhere in any enclosing `vmap` batch. See `batch_max`."""
    return batch_max(mask.astype(jnp.int32)) > 0


def _map_windows(fn: Callable[[T], R], items: T, work: float) -> R:
    """Do the job of `map_blocks` without copying the input, by overlapping the last two blocks.

    Reverse mode is slow through this loop, so only `map_scores` and symbolic lengths use it.
    """
    count = _length(items)
    if count == 0:
        return map_blocks(fn, items, work)
    size = jax.core.min_dim(count, block_size(count, work))
    if size == count:
        return fn(items)
    jitted = jax.jit(fn, inline=True)  # so that finding its shape does not trace it again

    def window(start: Array) -> T:
        cut = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        return jax.tree.map(lambda leaf: cut(leaf, start, size), items)

    def step(results: R, index: Array) -> tuple[R, None]:
        start = index * size  # slicing moves a window that would pass the end back inside
        put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
        return jax.tree.map(lambda a, b: put(a, b, start), results, jitted(window(start))), None

    avals = jitted.eval_shape(jax.eval_shape(window, 0))
    empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), avals)
    return lax.scan(step, empty, jnp.arange(jax.core.max_dim((count - 1) // size + 1, 1)))[0]


def map_scores(fn: Callable[[T, S], Array], work: float, cases: T, setting: S) -> Array:
    """Apply `fn(block, setting)`, which returns one score per case, to blocks of the cases.

    Each block's gradient is computed while the block is in the cache, and is all that reverse mode
    stores. `setting` is shared by all cases. If it is differentiated too, the blocks are recomputed
    in the backward pass instead.
    """
    return _map_scores(jax.jit(fn, inline=True), work, cases, setting)  # `fn` is traced once


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _map_scores(fn: Callable[[T, S], Array], work: float, cases: T, setting: S) -> Array:
    return _map_windows(lambda block: fn(block, setting), cases, work)


def _map_scores_jvp(
    fn: Callable[[T, S], Array], work: float, primals: tuple[T, S], tangents: tuple[T, S]
) -> tuple[Array, Array]:
    def whole(inputs: tuple[T, S]) -> Array:
        return map_blocks(lambda block: fn(block, inputs[1]), inputs[0], work, recompute=True)

    if not all(map(is_zero, jax.tree.leaves(tangents[1]))):
        return jvp_where_moving(whole, primals, tangents)
    moving = moving_leaves(primals[0], tangents[0])

    def values_and_gradients(inputs: tuple[T, S]) -> tuple[Array, dict[int, Array]]:
        def on_block(block: T) -> tuple[Array, dict[int, Array]]:
            value, pull_back = jax.vjp(*of_leaves(lambda a: fn(a, inputs[1]), block, moving))
            return value, pull_back(jnp.ones_like(value))[0]

        return _map_windows(on_block, inputs[0], work)

    values, gradients = unsplit(values_and_gradients, primals)
    parts = ((gradients[i] * t).sum(range(1, t.ndim)) for i, t in moving.items())
    return values, sum(parts, jnp.zeros_like(values))


_map_scores.defjvp(_map_scores_jvp, symbolic_zeros=True)
