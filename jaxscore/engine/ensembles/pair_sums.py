"""Weighted sums of a symmetric function over pairs of members, in memory linear in the members.

The energy score and the L² scores of ensembles both need such a sum. A CPU pairs the members with
each cyclic shift of themselves, which needs no reduction until the end. An accelerator broadcasts
and reduces, which XLA fuses without storing the table of pairs. The gradient is accumulated in the
same way, so reverse mode stores no table either.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import points
from jaxscore.core.derivatives import is_zero, moving_leaves, of_leaves
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import in_blocks
from jaxscore.runtime.operations import group_size
from jaxscore.runtime.platforms import on_accelerator

T = TypeVar("T")
S = TypeVar("S")  # a pytree of what all the pairs share
M = TypeVar("M")  # a pytree that describes the members

Pairing: TypeAlias = Callable[[S, M, M], Array]
"""A function of (setting, a, b), elementwise in a and b. It must not close over traced values."""

_Partners: TypeAlias = list[tuple[M, Array]]  # per shift, the shifted members and their weights
_Sums: TypeAlias = tuple[Array, dict[int, Array]]  # sums, and gradients by the index of their leaf

_SHIFTS_PER_STEP = 5


def work(count: int, dim: int, unrolled: bool) -> int:
    """Return the memory per case, for `count` members in `dim` variables, `unrolled` or not."""
    if on_accelerator():  # XLA may store one table of the pairs, or a few if not unrolled
        return count * (max(count // 32, dim // 8, 1) if unrolled else max(count // 4, dim))
    return 4 * count * (1 if unrolled else dim)  # so that a block's running sums stay in the cache


def work_against(law: Law, observations: int) -> int:
    """Return the memory for one ensemble that is scored against many observations."""
    pairs = work(law.size, law.dim, law.dim <= points.MOST_UNROLLED)
    return max(pairs, law.work(0) * observations)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def over_distinct_pairs(
    fn: Pairing[S, M], setting: S, members: M, probs: Float[Array, "N *cases"]
) -> Array:
    """Return Σ probs_i probs_j fn(setting, members_i, members_j) over i ≠ j.

    The leaves of `members` end in the axes of `probs`, and the leaves of `setting` end in the axes
    of the cases.
    """
    if on_accelerator():
        sums = _over_partners(lambda a, b, w: w * fn(setting, a, b), members, probs)
        return (probs * sums).sum(0)

    def add(total: Array, partners: _Partners[M]) -> Array:
        return total + _row_sums(fn, setting, members, partners)

    # Half of the shifts reach every pair. Each counts twice, except a shift by exactly N / 2.
    times = np.where(2 * np.arange(1, len(probs) // 2 + 1) == len(probs), 1.0, 2.0)
    return (probs * _over_shifts(add, jnp.zeros_like(probs), members, probs, times)).sum(0)


def _jvp(
    fn: Pairing[S, M], primals: tuple[S, M, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Return the sum and its change. By symmetry, a pair's two members contribute equally."""
    setting, members, probs = primals
    changes = moving_leaves((setting, members), tangents[:2])
    with_gradients = _by_table if on_accelerator() else _by_shifts
    sums, gradients = with_gradients(fn, (setting, members), probs, list(changes))
    change = jnp.zeros_like(sums[0]) if is_zero(tangents[2]) else 2 * (sums * tangents[2]).sum(0)
    for i, tangent in changes.items():
        moved = (gradients[i] * tangent).sum(range(tangent.ndim - change.ndim))
        change += moved if i < len(jax.tree.leaves(setting)) else 2 * moved
    return (probs * sums).sum(0), change


over_distinct_pairs.defjvp(_jvp, symbolic_zeros=True)


def _by_shifts(fn: Pairing[S, M], point: tuple[S, M], probs: Array, moving: list[int]) -> _Sums:
    """Return each member's sum over its partners, and the gradients in the `moving` leaves.

    The gradients are those of the total, with only the first member of each pair allowed to move.
    """

    def add(totals: _Sums, partners: _Partners[M]) -> _Sums:
        rows, leaves = of_leaves(lambda a: _row_sums(fn, a[0], a[1], partners), point, moving)
        sums, pull_back = jax.vjp(rows, leaves)
        return jax.tree.map(jnp.add, totals, (sums, pull_back(probs)[0]))

    zeros = jax.tree.map(jnp.zeros_like, (probs, of_leaves(tuple, point, moving)[1]))
    return _over_shifts(add, zeros, point[1], probs, np.ones(len(probs) - 1))


def _by_table(fn: Pairing[S, M], point: tuple[S, M], probs: Array, moving: list[int]) -> _Sums:
    """Return the same as `_by_shifts`, with one reduction per gradient."""
    setting, members = point

    def of_pair(one: M, other: M, weight: Array) -> _Sums:
        of_moving, leaves = of_leaves(lambda a: fn(a[0], a[1], other), (setting, one), moving)
        value, pull_back = jax.vjp(of_moving, leaves)
        return weight * value, pull_back(weight)[0]

    def weighted(i: int, gradient: Array) -> Array:
        gradient = jnp.moveaxis(gradient, 0, -probs.ndim)
        gradient *= lax.broadcast_to_rank(probs, gradient.ndim)
        return gradient.sum(-probs.ndim) if i < len(jax.tree.leaves(setting)) else gradient

    sums, gradients = _over_partners(of_pair, members, probs)
    return sums, {i: weighted(i, gradient) for i, gradient in gradients.items()}


def _over_partners(fn: Callable[[M, M, Array], T], members: M, probs: Array) -> T:
    """Return each member's sum of fn(member, other, other's probability), on a new first axis."""
    count = len(probs)
    members = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -probs.ndim, 0), members)
    rows = members, probs, jnp.arange(count)

    def of_member(row: tuple[M, Array, Array], other: tuple[M, Array, Array]) -> T:
        return fn(row[0], other[0], jnp.where(row[2] == other[2], 0.0, other[1]))

    table = jax.jit(jax.vmap(jax.vmap(of_member, (0, None)), (None, 0)), inline=True)

    def against_all(some: tuple[M, Array, Array]) -> T:
        """Sum each output behind its own barrier. XLA would store any terms that two share."""
        inputs, sums = (some, rows), []
        structure: Any = jax.tree.structure(table.eval_shape(*inputs))
        for k in range(structure.num_leaves):
            inputs = lax.optimization_barrier(inputs)
            sums.append(jax.tree.leaves(table(*inputs))[k].sum(0))
        return structure.unflatten(sums)

    size = group_size(count)
    if size >= count:
        return against_all(rows)
    sums = lax.map(against_all, in_blocks(rows, size))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], sums)


def _row_sums(fn: Pairing[S, M], setting: S, members: M, partners: _Partners[M]) -> Array:
    """Return each member's weighted sum of `fn` over the given partners."""
    return points.total(weights * fn(setting, members, others) for others, weights in partners)


def _over_shifts(
    add: Callable[[T, _Partners[M]], T], total: T, members: M, probs: Array, times: np.ndarray
) -> T:
    """Fold `add` over the shifts 1, 2, ..., a few per step. `times` weights each shift."""
    if not times.size:
        return total
    # One step would be unrolled, and then each shift would be copied out.
    count, steps = len(probs), max(2, -(-len(times) // _SHIFTS_PER_STEP))
    width = -(-len(times) // steps)
    table = np.pad(times, (0, steps * width - len(times))).reshape(steps, width)

    def partner(shift: Array, times: Array) -> tuple[M, Array]:
        window = partial(lax.dynamic_slice_in_dim, axis=-probs.ndim, allow_negative_indices=False)
        others, weights = jax.tree.map(lambda leaf: window(leaf, shift, count), twice)
        return others, times * weights

    def step(total: T, shifts: tuple[Iterable[Array], ...]) -> tuple[T, None]:
        return add(total, list(map(partner, *shifts))), None

    twice = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf], -probs.ndim), (members, probs))
    shifts = np.minimum(np.arange(1, table.size + 1, dtype=np.int32), count).reshape(table.shape)
    return lax.scan(step, total, (shifts, table.astype(probs.dtype)))[0]
