"""Sums, look-ups, sorts and control flow, each in the form that the device compiles well.

Every function here gives the same values on every device, up to rounding, so the formulas that
call them need not know where they run. Two facts explain most of the forms. On a CPU, XLA
vectorises comparisons and selections but not gathers. On an accelerator, every branch and every
test of a loop makes the host wait.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int32, Real

from jaxscore.runtime.batches import batch_any
from jaxscore.runtime.platforms import on_accelerator

T = TypeVar("T")
_Rows: TypeAlias = tuple[Array, Array | None]  # sorting keys, and the values that move with them

GROUP = 16  # terms that a CPU adds in one pass
LONGEST_FUSED = 32  # XLA's CPU compiler splits a longer sum, and stores its terms
_TERMS_PER_STEP = 2**26  # numbers in one group of terms on an accelerator
_MOST_COMPARISONS = 160  # a longer list of knots gets a binary search
_KNOTS_PER_PASS = 16
_LONGEST_NETWORK = 4096  # a longer column gets XLA's own sort
_STEPS_PER_TEST = 14  # of `iterate`


def materialised(tree: T, fn: Callable[[T], T] = lambda tree: tree) -> T:
    """Return `fn(tree)`, stored in memory, so that XLA does not repeat its formula in each use.

    On a CPU, XLA fuses across an `optimization_barrier`, but not across a branch.
    """
    if on_accelerator():  # its compiler weighs the cost of repeating, and a branch is slow
        return fn(tree)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, fn, lambda t: jax.tree.map(jnp.zeros_like, t), tree)


def pinned(x: Array) -> Array:
    """Return x, and keep the CPU compiler's algebraic rewriting from moving work across it."""
    return x if on_accelerator() else lax.optimization_barrier(x)


def with_shortcut(needed: Array, full: Callable[[], T], shortcut: Callable[[], T]) -> T:
    """Return `full()`, which must equal the cheaper `shortcut()` when `needed` is all false."""
    if on_accelerator():
        return full()
    return lax.cond(batch_any(needed), full, shortcut)


def iterate(
    step: Callable[[T], T], state: T, count: int, unfinished: Callable[[T], Array] | None
) -> T:
    """Return the state after at least `count` steps, or sooner if none of it is `unfinished`.

    Only a CPU stops early, so a further step must not spoil a finished state.
    """

    def run(steps: int, state: T) -> T:
        return lax.fori_loop(0, steps, lambda _, state: step(state), state)

    if unfinished is None or on_accelerator():
        return run(count, state)
    return lax.while_loop(
        lambda loop: batch_any(unfinished(loop[1])) & (loop[0] < count),
        lambda loop: (loop[0] + _STEPS_PER_TEST, run(_STEPS_PER_TEST, loop[1])),
        (jnp.int32(0), state),
    )[1]


def fused_sum(terms: Array, *axes: int) -> Array:
    """Return `terms.sum(axes)`, in a form that XLA computes without storing the terms."""
    axes = tuple(axis % terms.ndim for axis in axes)
    return terms.sum(axes) if on_accelerator() else _sum_on_cpu(axes, terms)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_on_cpu(axes: tuple[int, ...], terms: Array) -> Array:
    """Avoid a plain sum, which XLA hands to a library after storing every broadcast factor."""
    zero = np.zeros((), terms.dtype)
    if max(terms.shape[axis] for axis in axes) > LONGEST_FUSED:
        return jnp.where(terms == 0, zero, terms).sum(axes)  # a select keeps the terms in one array
    # Subtracting the negative hides the sum from the library, so that nothing is stored.
    return lax.reduce(terms, zero, lambda a, b: lax.sub(a, lax.neg(b)), axes)


@_sum_on_cpu.defjvp
def _sum_on_cpu_jvp(
    axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _sum_on_cpu(axes, *primals), tangents[0].sum(axes)


def l1_distance(a: Array, b: Array, axis: int) -> Array:
    """Return Σ |a − b| along a negative `axis`, for arrays that broadcast along the others.

    A CPU stores the terms of a long sum, so it first adds them in groups, which it does not store.
    """
    width = a.shape[-1] // GROUP
    if on_accelerator() or axis != -1 or a.shape[-1] <= 2 * LONGEST_FUSED:
        return fused_sum(jnp.abs(a - b), axis)
    first, second = (x[..., : GROUP * width].reshape(*x.shape[:-1], GROUP, width) for x in (a, b))
    grouped = fused_sum(fused_sum(jnp.abs(first - second), -2), -1)
    return grouped + fused_sum(jnp.abs(a[..., GROUP * width :] - b[..., GROUP * width :]), -1)


def eigh(matrix: Float[Array, "d d"]) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues and eigenvectors, which must not be differentiated.

    On a CPU, a batch of matrices is split among XLA's threads, and its own thread waits for them.
    As many such batches at once as there are threads would wait for ever. So under `vmap` the
    matrices are taken one at a time.
    """

    def decompose(matrix: Array) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors

    return (decompose if on_accelerator() else sequential_vmap(decompose))(matrix)


def sign_of_difference(a: Array, b: Array, dtype: DTypeLike | None = None) -> Array:
    """Return the sign of a − b, which is zero for a tie and for NaN."""
    return (a > b).astype(dtype or a.dtype) - (a < b).astype(dtype or a.dtype)


def group_size(length: int) -> int:
    """Return how many terms `sum_in_groups` should take at once, if each has `length` numbers."""
    return max(_TERMS_PER_STEP // length, 1) if on_accelerator() else GROUP


def in_groups(terms: T, most: int) -> T:
    """Split each leaf's first axis into equal groups of at most `most`, filled up with zeros."""

    def split(leaf: Array) -> Array:
        steps = -(-len(leaf) // most)
        width = -(-len(leaf) // steps)
        leaf = jnp.pad(leaf, [(0, steps * width - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))
        return leaf.reshape(steps, width, *leaf.shape[1:])

    return jax.tree.map(split, terms)


def sum_in_groups(terms: Callable[..., T], operands: Sequence[object], most: int) -> Any:
    """Sum `terms(*operands)` over the first axis, taking at most `most` entries at a time.

    The last group is filled with zeros, so one operand must be a weight that multiplies each term.
    `terms` may return a tree of arrays.
    """

    def sum_group(group: Sequence[object]) -> T:
        return jax.tree.map(lambda table: fused_sum(table, 0), terms(*group))

    if len(jax.tree.leaves(operands)[0]) <= most:
        return sum_group(operands)
    groups, traced_once = in_groups(operands, most), jax.jit(sum_group, inline=True)
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), groups)
    zeros = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(first))

    def add(total: T, group: Sequence[object]) -> tuple[T, None]:
        return jax.tree.map(jnp.add, total, traced_once(group)), None

    return lax.scan(add, zeros, groups)[0]


def count_reached(knots: Real[Array, " K"], x: Array) -> Int32[Array, "..."]:
    """Return how many of the sorted knots are at most x, for each entry of x."""
    if len(knots) > _MOST_COMPARISONS:
        return jnp.searchsorted(knots, x, side="right")
    if on_accelerator():
        return (x[..., None] >= lax.expand_dims(knots, range(x.ndim))).sum(-1, jnp.int32)

    def add(count: Array, row: Array) -> tuple[Array, None]:
        return sum(((x >= knot).astype(jnp.int32) for knot in row), count), None

    zero = jnp.zeros(x.shape, jnp.int32)
    if len(knots) <= _KNOTS_PER_PASS:
        return add(zero, knots)[0]
    # Vectorised comparisons beat a binary search, which gathers at every step. The loop stops
    # XLA from repeating them inside each use of the result.
    never = jnp.nan if jnp.issubdtype(knots.dtype, jnp.floating) else jnp.iinfo(knots.dtype).max
    padded = jnp.pad(knots, (0, -len(knots) % _KNOTS_PER_PASS), constant_values=never)
    return lax.scan(add, zero, padded.reshape(-1, _KNOTS_PER_PASS))[0]


def at_reached(knots: Float[Array, " K"], x: Array, *tables: Array) -> list[Array]:
    """Return each table's entry for the interval between knots that holds x. Tables have K + 1."""
    if len(knots) > _KNOTS_PER_PASS:
        index = count_reached(knots, x)
        return [entries(table, index) for table in tables]
    values = [jnp.broadcast_to(table[0], x.shape) for table in tables]
    for k, knot in enumerate(knots, start=1):
        values = [jnp.where(x >= knot, t[k], v) for t, v in zip(tables, values, strict=True)]
    return values


def entries(table: Array, *index: ArrayLike) -> Array:
    """Return `table[index]` without bounds checks. Indices must be in range, and not negative."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def diagonals(matrices: Float[Array, "B N N"]) -> Float[Array, "B N"]:
    """Return the diagonals as a strided slice, which XLA can fuse, unlike a gather."""
    return lax.slice_in_dim(lax.collapse(matrices, 1), 0, None, matrices.shape[1] + 1, axis=1)


def largest_rows(table: Float[Array, "N K"], count: int) -> tuple[Array, Array]:
    """Return the indices of the `count` rows with the largest last entries, and the rows.

    An accelerator compares and selects, because a TPU takes minutes to compile a batch of gathers.
    """
    keys = table[:, -1]
    if not on_accelerator():
        indices = lax.top_k(keys, count)[1]
        return indices, entries(table, indices)
    order, keys = jnp.arange(len(keys), dtype=jnp.int32), jnp.nan_to_num(keys)
    ahead = jnp.where(
        order[:, None] < order[None], keys[:, None] >= keys[None], keys[:, None] > keys[None]
    )
    chosen = ahead.sum(0, jnp.int32)[:, None] == order[None, :count]
    rows = jnp.where(chosen[..., None], table[:, None], 0.0).sum(0)
    return jnp.where(chosen, order[:, None], 0).sum(0, jnp.int32), rows


def with_rows(table: Float[Array, "N K"], places: Array, rows: Array) -> Array:
    """Return the table with `rows` at the distinct indices `places`, dropping any past its end."""
    if not on_accelerator():
        return table.at[places].set(rows, mode="drop")
    chosen = (places[:, None] == jnp.arange(len(table), dtype=places.dtype)[None])[..., None]
    return jnp.where(chosen.any(0), jnp.where(chosen, rows[:, None], 0.0).sum(0), table)


@lru_cache(maxsize=8)
def _sorting_network(count: int) -> np.ndarray:
    """Return Batcher's merge exchange: the index that each index is compared with, per stage.

    The number of stages is made even, so that `sorted_rows` can take them in pairs.
    """
    indices, stages = np.arange(count, dtype=np.int32), []
    powers = [1 << k for k in reversed(range((count - 1).bit_length()))]
    for k, bit in enumerate(powers):
        for side, distance in [(0, bit), *((bit, higher - bit) for higher in powers[:k])]:
            low = indices[((indices & bit) == side) & (indices + distance < count)]
            stages.append(indices.copy())
            stages[-1][low], stages[-1][low + distance] = low + distance, low
    return np.array(stages + [indices] * (len(stages) % 2), np.int32).reshape(-1, count)


def sorted_columns(keys: list[Array], *loads: list[Array]) -> list[list[Array]]:
    """Sort a short list of arrays elementwise, in one fused pass, and reorder `loads` to match."""
    lists = [[*columns] for columns in (keys, *loads)]
    for partners in _sorting_network(len(keys)).tolist():
        for i, j in enumerate(partners):
            if i < j:
                swap = lax.lt(lists[0][j], lists[0][i])  # a minimum would also look for NaN
                for x in lists:
                    x[i], x[j] = lax.select(swap, x[j], x[i]), lax.select(swap, x[i], x[j])
    return lists


def sorted_rows(keys: Float[Array, "N T"], loads: Array | None) -> tuple[Array, Any]:
    """Sort each of the T columns of `keys`, and reorder `loads`, if given, to match.

    A CPU uses a sorting network, which for T of 128 or more is ten times as fast as XLA's sort.
    """
    if on_accelerator() or len(keys) > _LONGEST_NETWORK:
        if loads is None:
            return lax.sort(keys, 0, is_stable=False), None
        return lax.sort_key_val(keys, loads, 0, is_stable=False)

    def stage(rows: _Rows, partners: Array) -> _Rows:
        low, own = (partners > jnp.arange(len(keys), dtype=partners.dtype))[:, None], rows[0]
        other = entries(own, partners)
        swap = (other < own) == low if loads is None else jnp.where(low, other < own, own < other)
        return jax.tree.map(lambda a: jnp.where(swap, entries(a, partners), a), rows)

    def two_stages(rows: _Rows, partners: Array) -> tuple[_Rows, None]:
        """Take two stages, so that the second can overwrite the first's input and save a copy."""
        return stage(materialised(rows, lambda a: stage(a, partners[0])), partners[1]), None

    pairs: Any = _sorting_network(len(keys)).reshape(-1, 2, len(keys))
    return lax.scan(two_stages, (keys, loads), pairs)[0]
