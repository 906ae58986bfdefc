"""Signed ranks: for each member, the weight of those below it less the weight of those above."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import total
from jaxscore.special.sorting import sorted_rows

MOST_UNROLLED = 64  # members; beyond this, one kernel for them all compiles for too long
_MOST_PAIRED, _MOST_PAIRED_ON_ACCELERATORS = 512, 2048


def sign_of_difference(a: Array, b: Array) -> Array:
    """Zero for a tie, and for NaN."""
    one = jnp.ones((), a.dtype)
    return jnp.where(a > b, one, jnp.where(a < b, -one, 0 * one))


def are_from_pairs(count: int) -> bool:
    return count <= (_MOST_PAIRED_ON_ACCELERATORS if on_accelerator() else _MOST_PAIRED)


def signed_ranks(x: Array, weights: Array | None, axis: int) -> Array:
    """Σ_j weights_j sign(x_i − x_j) along an axis of a matrix. No weights are ones."""
    count = x.shape[axis]
    if on_accelerator() and are_from_pairs(count):
        return by_broadcasting(x, weights, axis)
    if count <= MOST_UNROLLED:
        return _against(x, x, weights, axis)
    x, weights = (
        jnp.moveaxis(a, axis, 0) for a in (x, jnp.ones_like(x) if weights is None else weights)
    )
    return jnp.moveaxis((_in_groups if are_from_pairs(count) else _by_sorting)(x, weights), 0, axis)


def by_broadcasting(x: Array, weights: Array | None, axis: int) -> Array:
    """The plain form of `signed_ranks`."""
    signs = sign_of_difference(jnp.expand_dims(x, axis + 1), jnp.expand_dims(x, axis))
    return (signs if weights is None else signs * jnp.expand_dims(weights, axis)).sum(axis + 1)


def _against(x: Array, others: Array, weights: Array | None, axis: int) -> Array:
    """One elementwise formula. A CPU takes twenty times as long over a reduction."""

    def term(j: int) -> Array:
        sign = sign_of_difference(x, lax.index_in_dim(others, j, axis))
        return sign if weights is None else sign * lax.index_in_dim(weights, j, axis)

    return total(map(term, range(others.shape[axis])))


def _in_groups(x: Array, weights: Array) -> Array:
    steps = -(-2 * len(x) // MOST_UNROLLED)
    padding = (0, -len(x) % steps), (0, 0)
    groups = [jnp.pad(a, padding).reshape(steps, -1, x.shape[1]) for a in (x, weights)]

    def add(ranks: Array, group: list[Array]) -> tuple[Array, None]:
        return ranks + _against(x, group[0], group[1], 0), None

    return lax.scan(add, jnp.zeros_like(x), groups)[0]


def _by_sorting(x: Array, weights: Array) -> Array:
    places = lax.broadcasted_iota(jnp.int32, x.shape, 0)
    ordered, order = sorted_rows(lax.stop_gradient(x), places)
    rises = ordered[1:] > ordered[:-1]
    first, last = (
        jnp.pad(rises, (ends, (0, 0)), constant_values=True) for ends in ((1, 0), (0, 1))
    )
    start = lax.cummax(jnp.where(first, places, 0), 0)
    stop = lax.cummin(jnp.where(last, places + 1, len(x)), 0, reverse=True)

    def of_case(w: Array, order: Array, start: Array, stop: Array) -> Array:
        below = jnp.cumulative_sum(w[order], include_initial=True)
        above = jnp.pad(lax.cumsum(w[order], reverse=True), (0, 1))
        return jnp.zeros_like(w).at[order].set(below[start] - above[stop], unique_indices=True)

    return jax.vmap(of_case, 1, 1)(weights, order, start, stop)
