"""The energy score of a block of ensembles with its gradient, from the distances between members.

`by_differences` serves any input. On a CPU in many variables, `by_neighbours` is faster for up to
three members, and `by_gram_matrix` for more.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.engine.ensembles.blocks import Rows
from jaxscore.runtime.batches import batch_any, map_blocks
from jaxscore.runtime.operations import (
    GROUP,
    LONGEST_FUSED,
    diagonals,
    fused_sum,
    group_size,
    sum_in_groups,
)
from jaxscore.special.powers import inverse_root

FEWEST_IN_A_GRAM = 4  # members; with fewer, every pair is a pair of cyclic neighbours
_CANCELLED = 2.0**-8  # a squared distance below this share of the squared norms has unsafe 8 bits
_FEWEST_FOR_A_PRODUCT = 9  # members; with fewer, a batch of matrix products is slow


class Distances(NamedTuple):
    """A block's energy scores, with the parts that their gradients are made from."""

    value: Float[Array, " B"]
    direction: Float[Array, "B N d"]  # the gradient in the members, before variable weights
    # The next two give the gradient in the probabilities, and are None if those are equal.
    from_y: Float[Array, "B N"] | None  # each member's distance from y
    spreads: Float[Array, "B N"] | None  # each member's mean distance from the members


def unit_near(size: Array) -> Array:
    """Return a power of two near this size, in units of which no square overflows or underflows.

    The power is found by comparisons, because a TPU has no `frexp` for float64.
    """
    step = jnp.finfo(size.dtype).maxexp // 4
    size, unit = lax.stop_gradient(size), jnp.ones_like(size)
    for power in range(step, 4 * step, step):
        unit = lax.select(size > 2.0 ** (power - step / 2), lax.full_like(unit, 2.0**power), unit)
        unit = lax.select(size < 2.0 ** (step / 2 - power), lax.full_like(unit, 2.0**-power), unit)
    return unit


def in_units(values: Array, unit: Array) -> Array:
    """Return values / unit. Only a variable that is the same in every point can overflow."""
    limit = jnp.finfo(values.dtype).max
    return jnp.clip(values * (1 / unit), -limit, limit)


def by_differences(rows: Rows, in_groups: bool = False) -> Distances:
    """Sum the unit vectors from every member to every other, a group of members at a time."""
    x, probs, y, divisor, v = rows
    _, count, dim = x.shape
    offsets = x - y[:, None]
    unit = unit_near(fused_sum(jnp.abs(offsets), 1, 2))[:, None, None]
    # Loops are vectorised along the last axis, so the longer of members and variables goes there.
    member_axis, variable_axis = (-1, -2) if count > max(dim, GROUP) else (-2, -1)

    def oriented(array: Array) -> Array:
        return array.mT if member_axis == -1 else array

    points = oriented(in_units(x, unit))

    def away_from(others: Float[Array, "G B d"]) -> tuple[Array, Array | None]:
        """Return the unit vectors from each of the others to each member, and their distances."""
        others = jnp.expand_dims(others, member_axis)
        squares = (points[None] - others) ** 2
        squares = squares if v is None else oriented(v[:, None])[None] * squares
        squares = jnp.expand_dims(fused_sum(squares, variable_axis), variable_axis)
        inverse = inverse_root(squares)
        # Without the barrier, XLA would store the differences to use them twice.
        vectors = (lax.optimization_barrier(points)[None] - others) * inverse
        return vectors, None if probs is None else squares * inverse

    def terms(others: Array, weights: Array) -> list[Array | None]:
        return [None if a is None else weights[..., None, None] * a for a in away_from(others)]

    p, others = rows.all_probs(), jnp.moveaxis(points, member_axis, 0)
    # A CPU would store the squares of many variables, so it takes one partner at a time.
    most = group_size(count) if in_groups or dim <= GROUP else 1
    pulls, spreads = sum_in_groups(terms, (others, p.T), most)
    outward, from_y = away_from(in_units(y, unit[:, 0])[None])
    own, shared = (oriented(a[..., None]) for a in (p, p / divisor[:, None]))
    direction = oriented(own * outward[0] - shared * pulls)
    # The score is homogeneous of degree one in the offsets, so its gradient gives its value.
    value = fused_sum(direction * (offsets if v is None else v[:, None] * offsets), 1, 2)
    if from_y is None:
        return Distances(value, direction, None, None)
    from_y, spreads = ((unit * oriented(a))[..., 0] for a in (from_y[0], spreads))
    return Distances(value, direction, from_y, spreads)


def by_neighbours(rows: Rows) -> Distances:
    """Find each member's distance from y and from the member before it, in cyclic order.

    For up to three members, these are all the pairs.
    """
    x, probs, y, divisor, v = rows
    count, p = x.shape[1], rows.all_probs()

    def squared_distances(x: Array, y: Array) -> Float[Array, "2 B N"]:
        gaps = x - y[:, None], x - jnp.roll(x, 1, 1)
        return jnp.stack([(gap * (gap if v is None else v[:, None] * gap)).sum(2) for gap in gaps])

    def rescaled() -> tuple[Array, Array]:
        unit = unit_near(fused_sum(jnp.abs(x - y[:, None]), 1, 2))[:, None]
        return squared_distances(in_units(x, unit[..., None]), in_units(y, unit)), unit

    squares, limit = squared_distances(x, y), 2.0 ** (jnp.finfo(x.dtype).maxexp // 2)
    unsafe = (squares[0].sum(1) < 1 / limit) | (squares[0].sum(1) > limit)
    usual = squares, jnp.ones_like(y[:, :1])
    squares, unit = lax.cond(batch_any(unsafe), rescaled, lambda: usual)
    inverse = inverse_root(squares)
    from_y, apart = unit[None] * (squares * inverse)
    times = 0.5 if count == 2 else 1.0  # two members are each other's neighbour on both sides
    pairs = times * p * jnp.roll(p, 1, 1) / divisor[:, None]
    x, y = lax.optimization_barrier((x, y))  # so that no difference is stored for a second use
    direction = (p * inverse[0])[..., None] * in_units(x - y[:, None], unit[..., None])
    for shift, pulls in ((1, pairs * inverse[1]), (-1, jnp.roll(pairs * inverse[1], -1, 1))):
        direction -= pulls[..., None] * in_units(x - jnp.roll(x, shift, 1), unit[..., None])
    value = (p * from_y - pairs * apart).sum(1)
    if probs is None:
        return Distances(value, direction, None, None)
    spreads = times * (jnp.roll(p, 1, 1) * apart + jnp.roll(p * apart, -1, 1))
    return Distances(value, direction, from_y, spreads)


def by_gram_matrix(rows: Rows) -> Distances:
    """Find the distances from ‖a − b‖² = ‖a‖² + ‖b‖² − 2 a·b, with the first member as origin.

    That formula cancels for near duplicates. A block that has any, or whose squares leave the range
    of floats, is computed by `by_differences` instead.
    """
    x, probs, y, divisor, v = rows
    count, p = x.shape[1], rows.all_probs()
    # The first member's row would be zero, so it holds y, and one product gives every distance.
    first, same = (jnp.arange(count) == 0)[None], jnp.eye(count, dtype=bool)[None]
    z = jnp.where(first[..., None], y[:, None], x) - x[:, :1]
    gram = jnp.matmul(z, (z if v is None else v[:, None] * z).mT, precision="highest")
    diagonal = diagonals(gram)
    norms, gram = jnp.where(first, 0.0, diagonal), jnp.where(first[..., None], 0.0, gram)
    # Entry (i, j) belongs to members i and j, except that entry (i, i) belongs to member i and y.
    sizes = norms[:, :, None] + jnp.where(same, diagonal[:, :1, None], norms[:, None])
    products = jnp.where(same, gram[:, :, :1], jnp.where(first[:, None], 0.0, gram))
    squares = sizes - 2 * products
    weights = p[:, :, None] * jnp.where(same, 1.0, -p[:, None] / divisor[:, None, None])

    # A square that has cancelled is marked by NaN, which its row's sum then shows.
    usable = (squares >= _CANCELLED * sizes) & (squares > 0)
    table = weights * lax.rsqrt(jnp.where(weights == 0, 1.0, jnp.where(usable, squares, jnp.nan)))
    # The table is stored in any case, so a long sum over it needs no second copy.
    sums = fused_sum(table, 2) if count <= LONGEST_FUSED else table.sum(2)
    total = diagonal.sum(1)
    limit = 2.0 ** (jnp.finfo(x.dtype).maxexp // 2)
    unsafe = (jnp.isnan(sums.sum(1)) | (total < 1 / limit) | (total > limit)) & ~jnp.isnan(total)

    def from_gram() -> Distances:
        value = fused_sum(table * jnp.where(same, squares, squares / 2), 1, 2)
        mix = jnp.where(same, sums[..., None], -table)
        mix = jnp.where(first[:, None], -diagonals(table)[..., None], mix)
        if count < _FEWEST_FOR_A_PRODUCT:
            direction = fused_sum(mix[..., None] * z[:, None], 2)
        else:
            direction = jnp.matmul(mix, z, precision="highest")
        if probs is None:
            return Distances(value, direction, None, None)
        distances = squares * inverse_root(squares)
        spreads = fused_sum(jnp.where(same, 0.0, p[:, None] * distances), 2)
        return Distances(value, direction, diagonals(distances), spreads)

    def from_differences() -> Distances:
        return map_blocks(by_differences, rows, count * x.shape[2])

    return lax.cond(batch_any(unsafe), from_differences, from_gram)
