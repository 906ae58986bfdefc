"""Weighted sums of a symmetric function over pairs of members, in linear memory.

Pairing the members with each cyclic shift of themselves needs no reduction until the end.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.derivatives import is_zero, moving_leaves, of_leaves

Pairing: TypeAlias = Callable[[Any, Any, Any], Array]
"""`fn(setting, a, b)`, elementwise in trees a and b. It must not close over traced values."""

_SHIFTS_A_STEP = 5


def work(count: int) -> int:
    """The numbers to allow a case, so that a block's running sums stay in the cache."""
    return 4 * count


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def over_distinct_pairs(
    fn: Pairing, setting: Any, members: Any, probs: Float[Array, "N *cases"]
) -> Array:
    """Σ probs_i probs_j fn(setting, members_i, members_j) over i ≠ j.

    The leaves of `members` end in the axes of `probs`. With axes of cases, there is no `setting`.
    """
    count = len(probs)
    times = np.where(2 * np.arange(1, count // 2 + 1) == count, 1.0, 2.0)

    def add(total: Array, partners: Any) -> Array:
        return total + _row_sums(fn, setting, members, partners)

    return (probs * _over_shifts(add, jnp.zeros_like(probs), members, probs, times)).sum(0)


def _jvp(fn: Pairing, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By symmetry, moving both members of every pair is moving the first twice as far."""
    setting, members, probs = primals
    point = setting, members
    changes = moving_leaves(point, tangents[:2])

    def add(totals: Any, partners: Any) -> Any:
        rows, moving = of_leaves(lambda a: _row_sums(fn, a[0], a[1], partners), point, changes)
        sums, pull_back = jax.vjp(rows, moving)
        return jax.tree.map(jnp.add, totals, (sums, pull_back(probs)[0]))

    zeros = jax.tree.map(jnp.zeros_like, (probs, of_leaves(tuple, point, changes)[1]))
    sums, slopes = _over_shifts(add, zeros, members, probs, np.ones(len(probs) - 1))
    change = jnp.zeros_like(sums[0]) if is_zero(tangents[2]) else 2 * (sums * tangents[2]).sum(0)
    for i, tangent in changes.items():
        moved = slopes[i] * tangent
        change += (
            moved.sum()
            if i < len(jax.tree.leaves(setting))
            else 2 * moved.sum(range(moved.ndim - change.ndim))
        )
    return (probs * sums).sum(0), change


over_distinct_pairs.defjvp(_jvp, symbolic_zeros=True)


def _row_sums(fn: Pairing, setting: Any, members: Any, partners: Any) -> Array:
    terms = [weights * fn(setting, members, others) for others, weights in partners]
    return sum(terms[1:], terms[0])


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
