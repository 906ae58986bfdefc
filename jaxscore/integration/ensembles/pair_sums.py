"""Weighted sums of a symmetric function over pairs of members, in linear memory.

A CPU pairs the members with each cyclic shift of themselves, which needs no reduction until the
end. An accelerator broadcasts and reduces, which XLA fuses without storing the table.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import points
from jaxscore.core.batches import in_blocks
from jaxscore.core.derivatives import is_zero, moving_leaves, of_leaves
from jaxscore.core.platforms import on_accelerator
from jaxscore.special.sums import group_size

Pairing: TypeAlias = Callable[[Any, Any, Any], Array]
"""`fn(setting, a, b)`, elementwise in trees a and b. It must not close over traced values."""

_SHIFTS_A_STEP = 5


def work(count: int, dim: int, unrolled: bool) -> int:
    """The numbers to allow a case, whose variables may be `unrolled`."""
    if on_accelerator():  # one table of the pairs may be stored, and a few if they are not
        return count * (max(count // 32, dim // 8, 1) if unrolled else max(count // 4, dim))
    return 4 * count * (1 if unrolled else dim)  # so that a block's running sums stay in the cache


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def over_distinct_pairs(
    fn: Pairing, setting: Any, members: Any, probs: Float[Array, "N *cases"]
) -> Array:
    """Σ probs_i probs_j fn(setting, members_i, members_j) over i ≠ j.

    The leaves of `members` end in the axes of `probs`, and those of `setting` in its cases.
    """
    if on_accelerator():
        sums = _over_partners(lambda a, b, w: w * fn(setting, a, b), members, probs)
        return (probs * sums).sum(0)

    def add(total: Array, partners: Any) -> Array:
        return total + _row_sums(fn, setting, members, partners)

    times = np.where(2 * np.arange(1, len(probs) // 2 + 1) == len(probs), 1.0, 2.0)
    return (probs * _over_shifts(add, jnp.zeros_like(probs), members, probs, times)).sum(0)


def _jvp(fn: Pairing, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By symmetry, moving both members of every pair is moving the first twice as far."""
    setting, members, probs = primals
    changes = moving_leaves((setting, members), tangents[:2])
    with_slopes = _by_broadcasting if on_accelerator() else _by_shifting
    sums, slopes = with_slopes(fn, (setting, members), probs, list(changes))
    change = jnp.zeros_like(sums[0]) if is_zero(tangents[2]) else 2 * (sums * tangents[2]).sum(0)
    for i, tangent in changes.items():
        moved = (slopes[i] * tangent).sum(range(tangent.ndim - change.ndim))
        change += moved if i < len(jax.tree.leaves(setting)) else 2 * moved
    return (probs * sums).sum(0), change


over_distinct_pairs.defjvp(_jvp, symbolic_zeros=True)


def _by_shifting(fn: Pairing, point: Any, probs: Array, moving: list[int]) -> Any:
    """Each member's sum over its partners, and the total's slopes in the point's moving leaves."""

    def add(totals: Any, partners: Any) -> Any:
        rows, leaves = of_leaves(lambda a: _row_sums(fn, a[0], a[1], partners), point, moving)
        sums, pull_back = jax.vjp(rows, leaves)
        return jax.tree.map(jnp.add, totals, (sums, pull_back(probs)[0]))

    zeros = jax.tree.map(jnp.zeros_like, (probs, of_leaves(tuple, point, moving)[1]))
    return _over_shifts(add, zeros, point[1], probs, np.ones(len(probs) - 1))


def _by_broadcasting(fn: Pairing, point: Any, probs: Array, moving: list[int]) -> Any:
    """As `_by_shifting`. Each slope is a reduction of its own."""
    setting, members = point

    def of_pair(one: Any, other: Any, weight: Array) -> Any:
        of_moving, leaves = of_leaves(lambda a: fn(a[0], a[1], other), (setting, one), moving)
        value, pull_back = jax.vjp(of_moving, leaves)
        return weight * value, pull_back(weight)[0]

    def weighted(i: int, slope: Array) -> Array:
        slope = jnp.moveaxis(slope, 0, -probs.ndim)
        slope *= lax.broadcast_to_rank(probs, slope.ndim)
        return slope.sum(-probs.ndim) if i < len(jax.tree.leaves(setting)) else slope

    sums, slopes = _over_partners(of_pair, members, probs)
    return sums, {i: weighted(i, slope) for i, slope in slopes.items()}


def _over_partners(fn: Callable[[Any, Any, Array], Any], members: Any, probs: Array) -> Any:
    """For each member, on a new first axis, the sum of fn(it, another, the other's probability)."""
    count = len(probs)
    members = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -probs.ndim, 0), members)
    rows = members, probs, jnp.arange(count)

    def of_member(row: Any, other: Any) -> Any:
        return fn(row[0], other[0], jnp.where(row[2] == other[2], 0.0, other[1]))

    table = jax.jit(jax.vmap(jax.vmap(of_member, (0, None)), (None, 0)), inline=True)

    def against_all(some: Any) -> Any:
        """Behind a barrier, each sum has terms of its own. XLA would store any that two share."""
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


def _row_sums(fn: Pairing, setting: Any, members: Any, partners: Any) -> Array:
    return points.total(weights * fn(setting, members, others) for others, weights in partners)


def _over_shifts(
    add: Callable[[Any, Any], Any], total: Any, members: Any, probs: Array, times: np.ndarray
) -> Any:
    """Fold `add` over the shifts 1, 2, ..., each counted its number of `times`, a few a step."""
    if not times.size:
        return total
    # One step would be unrolled, and then each shift would be copied out.
    count, steps = len(probs), max(2, -(-len(times) // _SHIFTS_A_STEP))
    width = -(-len(times) // steps)
    table = np.pad(times, (0, steps * width - len(times))).reshape(steps, width)

    def step(total: Any, shifts: Any) -> tuple[Any, None]:
        def partner(shift: Array, times: Array) -> Any:
            def window(leaf: Array) -> Array:
                axis = leaf.ndim - probs.ndim
                return lax.dynamic_slice_in_dim(
                    leaf, shift, count, axis, allow_negative_indices=False
                )

            others, weights = jax.tree.map(window, twice)
            return others, times * weights

        return add(total, list(map(partner, *shifts))), None

    twice = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf], -probs.ndim), (members, probs))
    shifts = np.minimum(np.arange(1, table.size + 1, dtype=np.int32), count).reshape(table.shape)
    return lax.scan(step, total, (shifts, table.astype(probs.dtype)))[0]
