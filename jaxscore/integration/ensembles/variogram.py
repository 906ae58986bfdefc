"""The variogram score, Σ w_ij (E|X_i − X_j|^p − |y_i − y_j|^p)²."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double, safe_divide
from jaxscore.core.batches import map_items, sum_items, tuned_on_cpu
from jaxscore.integration.ensembles.blocks import Block, Cases, Options, over_blocks
from jaxscore.special.powers import magnitude_to
from jaxscore.special.tables import entries

_MEMBERS_A_STEP = 25
_MOST_IN_ROWS = 64


def of_cases(
    order: float, cases: Cases, pair_weights: Array, options: Options
) -> Float[Array, " T"]:
    total, count, dim = cases.members.shape
    plain = partial(over_blocks, partial(_by_shifts, order), options, count * dim // 2)
    if total < 64 or dim > _MOST_IN_ROWS:
        return plain((cases, pair_weights))
    tuned = partial(over_blocks, partial(_by_rows, order), options, min(dim**2 + 28, 128))
    return tuned_on_cpu(tuned, plain, (cases, pair_weights))


def _excess(order: float, x: Array, other: Array, y: Array, y_other: Array) -> Array:
    """|x − other|^p − |y − y_other|^p. In float32 it is formed without cancellation."""
    a, b = x - other, y - y_other
    own, observed = magnitude_to(a, order), magnitude_to(b, order)
    if is_double(a):
        return own - observed
    first, second = x - y, other - y_other
    apart = jnp.abs(a) + jnp.abs(b) > jnp.abs(first) + jnp.abs(second)
    rise = jnp.sign(b) * jnp.where(apart, first - second, a - b)
    near = jnp.abs(rise) < jnp.abs(b) / 2
    if order == 0.5:
        exact = safe_divide(rise, own + observed)
    else:
        ratio = jnp.where(near, rise, 0.0) / jnp.where(near, jnp.abs(b), 1.0)
        exact = rise if order == 1 else observed * jnp.expm1(order * jnp.log1p(ratio))
    return jnp.where(near, exact, own - observed)


def _by_shifts(order: float, block: Block, pair_weights: Array) -> Array:
    """Each variable against each cyclic shift of them, whose slopes need no sum over variables."""
    (x, shares, y, _), dim = block, len(pair_weights)
    shifts, own = np.arange(1, dim // 2 + 1, dtype=np.int32), np.arange(dim)[None]
    weights = (pair_weights + pair_weights.T)[own, (own + shifts[:, None]) % dim]
    weights = jnp.where(2 * shifts[:, None] == dim, weights / 2, weights)
    twice = [jnp.concatenate([a, a[: dim // 2]]) for a in (x, y)]

    @partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, step: Any) -> tuple[Array, None]:
        other, y_other = (lax.dynamic_slice_in_dim(a, step[0], dim) for a in twice)
        terms = _excess(order, x, other, y[:, None], y_other[:, None])
        return total + (step[1][:, None] * (shares[None] * terms).sum(1) ** 2).sum(0), None

    return lax.scan(add, jnp.zeros_like(y[0]), (shifts, weights))[0]


def _by_rows(order: float, block: Block, pair_weights: Array) -> Array:
    """Each pair of variables once, as a row that runs over the cases."""
    (dim, count, _), y = block.members.shape, block.y
    rows, columns = np.triu_indices(dim, 1)
    steps = -(-count // _MEMBERS_A_STEP)
    width = -(-count // steps)
    observed = entries(y, rows), entries(y, columns)

    def in_steps(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, steps * width - count)] + [(0, 0)] * (leaf.ndim - 1))
        return leaf.reshape(steps, width, *leaf.shape[1:])

    def term(x: Array, other: Array) -> Array:
        return (
            magnitude_to(x - other, order) if is_double(x) else _excess(order, x, other, *observed)
        )

    def add(total: Array, group: Any) -> tuple[Array, None]:
        for x, share in zip(*group, strict=True):
            total += share[None] * term(entries(x, rows), entries(x, columns))
        return total, None

    groups = in_steps(block.members.swapaxes(0, 1)), in_steps(block.shares)
    excess = lax.scan(add, -term(*observed), groups)[0]
    return ((pair_weights + pair_weights.T)[rows, columns, None] * excess**2).sum(0)


def against_many(
    members: Array, shares: Array, y: Array, pair_weights: Array, order: float
) -> Array:
    """One forecast and observations (T, d). The members are visited once, against their mean."""
    centre = lax.stop_gradient((shares[:, None] * members).sum(0))

    @partial(jax.checkpoint, prevent_cse=False)
    def table(x: Array) -> Array:
        return _excess(order, x[:, None], x[None], centre[:, None], centre[None])

    mean = sum_items(lambda one: one[1] * table(one[0]), (members, shares), pair_weights.size)
    return map_items(lambda y: (pair_weights * (mean - table(y)) ** 2).sum(), y, pair_weights.size)
