"""The signed ranks of an ensemble's members, from which `ensemble_crps.py` gets the CRPS.

A member's signed rank is the weight of the members below it minus the weight of those above it.
Tied members count on neither side. Comparing every pair is fastest up to a few thousand members,
and larger ensembles are sorted.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.runtime.operations import LONGEST_FUSED, fused_sum, sign_of_difference, sorted_rows

MOST_PAIRED = 2048  # with more members, sorting is faster than comparing every pair
_FEWEST_COUNTED = 256  # from this many members on, a CPU is fastest in one loop over a whole row


def signed_ranks(longest_table: int, x: Float[Array, "B N"], weights: Array | None) -> Array:
    """Return Σ_j weights_j sign(x_i − x_j), in the shape of x. The default weights are ones.

    Up to `longest_table` members, all the signs are summed in one reduction.
    """
    count = x.shape[1]
    if count > MOST_PAIRED:
        return _by_sorting(x.T, jnp.ones_like(x.T) if weights is None else weights.T).T
    if count <= longest_table:
        # Without the barrier, XLA would store a table of signs that two sums share.
        x, weights = lax.optimization_barrier((x, weights))
        return _against(x, x, weights).astype(x.dtype)
    if weights is None and count >= _FEWEST_COUNTED:
        return _by_counting(x[:, :, None], x[:, None]).astype(x.dtype)
    return _in_groups(x, weights).astype(x.dtype)


def _against(x: Array, others: Array, weights: Array | None) -> Array:
    """Return each member's signed rank among the `others`."""
    if weights is None:
        return sign_of_difference(x[:, :, None], others[:, None], jnp.int32).sum(2, jnp.int32)
    return fused_sum(sign_of_difference(x[:, :, None], others[:, None]) * weights[:, None], 2)


def _in_groups(x: Array, weights: Array | None) -> Array:
    """Return the signed ranks as a sum over groups of members, each short enough to fuse."""
    count = x.shape[1]
    steps = -(-count // LONGEST_FUSED)
    width = -(-count // steps)

    def add(step: Array, ranks: Array) -> Array:
        start = jnp.minimum(step * width, count - width)
        cut = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=width, axis=1)
        others, own = jax.tree.map(partial(cut, allow_negative_indices=False), (x, weights))
        # The last group overlaps the one before. NaN is neither below nor above any member.
        unseen = start + jnp.arange(width, dtype=start.dtype)[None] >= step * width
        return ranks + _against(x, jnp.where(unseen, others, jnp.nan), own)

    return lax.fori_loop(0, steps, add, jnp.zeros_like(x, jnp.int32 if weights is None else None))


def _by_counting(x: Array, others: Array) -> Array:
    """Count both sides in one reduction, which a CPU fuses and vectorises at any length."""
    tables = (x > others).astype(jnp.int32), (x < others).astype(jnp.int32)
    zeros = np.int32(0), np.int32(0)
    below, above = lax.reduce(tables, zeros, lambda a, b: (a[0] + b[0], a[1] + b[1]), (2,))
    return below - above


def _by_sorting(x: Array, weights: Array) -> Array:
    """Return the signed ranks of members with shape (N, B), from their cumulative weights."""
    places = lax.broadcasted_iota(jnp.int32, x.shape, 0)
    ordered, order = sorted_rows(lax.stop_gradient(x), places)
    rises = ordered[1:] > ordered[:-1]
    first = jnp.pad(rises, ((1, 0), (0, 0)), constant_values=True)  # of a run of tied members
    last = jnp.pad(rises, ((0, 1), (0, 0)), constant_values=True)
    start = lax.cummax(jnp.where(first, places, 0), 0)
    stop = lax.cummin(jnp.where(last, places + 1, len(x)), 0, reverse=True)

    def of_case(w: Array, order: Array, start: Array, stop: Array) -> Array:
        below = jnp.cumulative_sum(w[order], include_initial=True)
        above = jnp.pad(lax.cumsum(w[order], reverse=True), (0, 1))
        return jnp.zeros_like(w).at[order].set(below[start] - above[stop], unique_indices=True)

    return jax.vmap(of_case, 1, 1)(weights, order, start, stop)
