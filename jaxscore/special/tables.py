"""Look-ups in small tables, in the forms that compile to tight loops."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, Real

from jaxscore.core.platforms import on_accelerator

T = TypeVar("T")

_MOST_COMPARISONS = 160
_AT_ONCE = 16


def count_reached(knots: Real[Array, " K"], x: Array) -> Int32[Array, "..."]:
    """How many of the sorted knots are at most x."""
    if len(knots) > _MOST_COMPARISONS:
        return jnp.searchsorted(knots, x, side="right")
    if on_accelerator():
        return (x[..., None] >= lax.expand_dims(knots, range(x.ndim))).sum(-1, jnp.int32)
    if len(knots) <= _AT_ONCE:
        return _added(jnp.zeros(x.shape, jnp.int32), knots, x)
    # Vectorised comparisons beat a binary search, which gathers at every step. The loop stops
    # XLA from repeating them inside each use of the result.
    never = jnp.nan if jnp.issubdtype(knots.dtype, jnp.floating) else jnp.iinfo(knots.dtype).max
    rows = jnp.pad(knots, (0, -len(knots) % _AT_ONCE), constant_values=never)
    zero = jnp.zeros(x.shape, jnp.int32)
    return lax.scan(lambda n, row: (_added(n, row, x), None), zero, rows.reshape(-1, _AT_ONCE))[0]


def _added(count: Array, knots: Array, x: Array) -> Array:
    return sum(((x >= knot).astype(jnp.int32) for knot in knots), count)


def at_reached(knots: Float[Array, " K"], x: Array, *tables: Array) -> list[Array]:
    """Each table's entry for the stretch between knots that x lies in."""
    if len(knots) > _AT_ONCE:
        index = count_reached(knots, x)
        return [entries(table, index) for table in tables]
    values = [jnp.broadcast_to(table[0], x.shape) for table in tables]
    for k, knot in enumerate(knots, start=1):  # selections vectorise, and gathers do not
        values = [jnp.where(x >= knot, t[k], v) for t, v in zip(tables, values, strict=True)]
    return values


def entries(table: Array, *index: ArrayLike) -> Array:
    """`table[index]` for indices known to be in range, without the checks."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def diagonals(matrices: Float[Array, "B N N"]) -> Float[Array, "B N"]:
    """Return the diagonals as a strided slice, which fuses with its users as a gather does not."""
    return lax.slice_in_dim(lax.collapse(matrices, 1), 0, None, matrices.shape[1] + 1, axis=1)


def largest_rows(table: Float[Array, "N K"], count: int) -> tuple[Array, Array]:
    """The places of the rows with the largest last entries, and those rows.

    An accelerator compares and selects: a TPU takes minutes to compile a batch of look-ups.
    """
    keys = table[:, -1]
    if not on_accelerator():
        places = lax.top_k(keys, count)[1]
        return places, entries(table, places)
    order, keys = jnp.arange(len(keys), dtype=jnp.int32), jnp.nan_to_num(keys)
    ahead = jnp.where(
        order[:, None] < order[None], keys[:, None] >= keys[None], keys[:, None] > keys[None]
    )
    chosen = ahead.sum(0, jnp.int32)[:, None] == order[None, :count]
    rows = jnp.where(chosen[..., None], table[:, None], 0.0).sum(0)
    return jnp.where(chosen, order[:, None], 0).sum(0, jnp.int32), rows


def with_rows(table: Float[Array, "N K"], places: Array, rows: Array) -> Array:
    """The table with these rows at distinct places. Those past its end are dropped."""
    if not on_accelerator():
        return table.at[places].set(rows, mode="drop")
    chosen = (places[:, None] == jnp.arange(len(table), dtype=places.dtype)[None])[..., None]
    return jnp.where(chosen.any(0), jnp.where(chosen, rows[:, None], 0.0).sum(0), table)


def materialised(tree: T, fn: Callable[[T], T] = lambda tree: tree) -> T:
    """The arrays, or `fn` of them, computed once. XLA would repeat their formulas in each look-up.

    It fuses across an `optimization_barrier` on a CPU, but not across a branch.
    """
    if on_accelerator():  # its compiler weighs the cost of repeating, and a branch is slow
        return fn(tree)
    always = lax.optimization_barrier(jnp.array(True))
    return lax.cond(always, fn, lambda t: jax.tree.map(jnp.zeros_like, t), tree)
