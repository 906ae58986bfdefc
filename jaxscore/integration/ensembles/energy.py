"""The energy score, E‖X − y‖ − E‖X − X′‖ / 2, where ‖x‖² = Σ v x² for variable weights v."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import is_zero, jvp_where_moving, moving_leaves, with_derivatives_of
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import (
    Point,
    as_point,
    coordinates,
    map_variables,
    scratch_factor,
    stacked,
    total,
)
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import over_pairs
from jaxscore.forecasts.sampled import uniforms
from jaxscore.integration.ensembles import gram, pair_sums, ranks
from jaxscore.integration.ensembles.blocks import (
    Block,
    chained,
    over_blocks,
)
from jaxscore.integration.integrand import pair_divisor
from jaxscore.integration.problem import Problem
from jaxscore.special.powers import inverse_root, square_root
from jaxscore.special.tables import materialised
from jaxscore.weights._measures import Product

_MOST_FUSED = 16  # variables whose squares are summed in one loop over the members
_MOST_IN_A_GRAM = 2048  # members
_FEWEST_FOR_A_TABLE = 2**16  # pairs in all, below which its compilation would never be repaid


def _distance(v: Point | None, a: Point, b: Point) -> Array:
    if v is None:
        return square_root(total(map_variables(lambda x, z: (x - z) ** 2, a, b)))

    def square(x: Array, z: Array, weight: Array) -> Array:
        return lax.broadcast_to_rank(weight, max(x.ndim, z.ndim)) * (x - z) ** 2

    return square_root(total(map_variables(square, a, b, v)))


def _point(x: Array | None) -> Any:
    return None if x is None else as_point(x, _MOST_FUSED)


def _unit(size: Array) -> Array:
    """A power of two near this size, in units of which no square overflows or underflows.

    It is looked up, since a TPU has no `frexp` for float64.
    """
    step = jnp.finfo(size.dtype).maxexp // 8
    size, unit = lax.stop_gradient(size), jnp.ones_like(size)
    for power in range(step, 8 * step, step):
        unit = jnp.where(size > 2.0 ** (power - step / 2), 2.0**power, unit)
        unit = jnp.where((size < 2.0 ** (step / 2 - power)) & (size > 0), 2.0**-power, unit)
    return unit


def _of_block(spread: Callable[..., Array], block: Block, measure: Product | None) -> Array:
    x, probs, y, divisor, v = block.chained(measure)
    unit = _unit(jnp.abs(x - y[:, None]).sum((0, 1)))
    x, y = x * (1 / unit)[None, None], y * (1 / unit)[None]
    misses = (probs * _apart(v, x, y[:, None])).sum(0)
    return unit * (misses - spread(x, probs, v) / (2 * divisor))


def _spread(x: Array, probs: Array, v: Array | None) -> Array:
    """E‖X − X′‖ of members (d, N, ...)."""
    if on_accelerator():
        return pair_sums.over_distinct_pairs(_stacked_distance, v, x, probs)
    return pair_sums.over_distinct_pairs(_distance, _point(v), _point(x), probs)


def _apart(v: Array | None, a: Array, b: Array) -> Array:
    return _distance(_point(v), _point(a), _point(b))


_stacked_distance = jax.custom_jvp(_apart)


def _stacked_distance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slopes in all variables as one array, which an accelerator sums in one launch."""

    def squares(inputs: Any) -> Array:
        v, a, b = inputs
        return ((a - b) ** 2 if v is None else v * (a - b) ** 2).sum(0)

    value = _stacked_distance(*primals)
    return value, safe_divide(jvp_where_moving(squares, primals, tangents)[1], 2 * value)


_stacked_distance.defjvp(_stacked_distance_jvp, symbolic_zeros=True)
_spread_by_table = jax.custom_jvp(_spread)


def _spread_by_table_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """For few members and variables on a CPU: each root is taken once, and serves them all."""
    x, probs, v = primals
    if moving_leaves(primals[1:], tangents[1:]) or is_zero(tangents[0]):
        return jvp_where_moving(lambda inputs: _spread(*inputs), primals, tangents)
    members, factor = range(len(probs)), 1.0 if v is None else v[:, None]

    def squares(others: Array) -> Array:
        """From each of the others, (d, J, B), to every member."""
        apart = (x[:, None] - others[:, :, None]) ** 2
        return total(jnp.unstack(apart if v is None else v[:, None, None] * apart))

    like = jnp.zeros_like(x, shape=(len(probs), *probs.shape))
    table = materialised(like, lambda _: probs[:, None] * inverse_root(squares(x)))
    pulls = materialised(x, lambda x: total(table[j, None] * (x - x[:, j, None]) for j in members))
    distances = total(table[j] * squares(x[:, j, None])[0] for j in members)
    return (probs * distances).sum(0), (2 * probs[None] * factor * pulls * tangents[0]).sum((0, 1))


_spread_by_table.defjvp(_spread_by_table_jvp, symbolic_zeros=True)


def of_cases(p: Problem) -> Float[Array, " T"]:
    """By the quickest way for this many members and variables, on this device."""
    (cases, count, dim), few = p.cases.members.shape, p.dim <= _MOST_FUSED
    work = pair_sums.work(count, dim, few)
    plain = partial(over_blocks, partial(_of_block, _spread), p.options, work)
    if on_accelerator() or count > (ranks.MOST_UNROLLED if few else _MOST_IN_A_GRAM):
        return plain((p.cases, p.measure))
    if not few:
        flat = p.cases if p.measure.is_flat else jax.vmap(chained, (0, None))(p.cases, p.measure)
        return gram.energy_score(lambda cases: plain((cases, None)), p.options, flat)
    if cases * count**2 < _FEWEST_FOR_A_TABLE:
        return plain((p.cases, p.measure))
    work = max(count**2 // 4, count * dim)
    by_table = partial(over_blocks, partial(_of_block, _spread_by_table), p.options, work)
    return with_derivatives_of(by_table, plain, (p.cases, p.measure))


def of_members(p: Problem) -> Float[Array, " T"]:
    """One ensemble against many observations."""
    law: Any = p.law
    origin, probs = lax.stop_gradient(law.centre()), law.probs
    x, y = (stacked(p.measure.masses(origin, coordinates(a)), 0) for a in (law.points, p.y))
    size = jnp.abs(x).sum()
    spread = _unit(size) * _spread(x / _unit(size), probs, p.variable_weights)

    def miss(y: Array) -> Array:
        unit = _unit(size + jnp.abs(y).sum())
        apart = _apart(p.variable_weights, x / unit, y[:, None] / unit)
        return unit * (probs * apart).sum()

    misses = map_items(miss, y.T, law.work(0), recompute=True)
    return misses - spread / (2 * pair_divisor(probs, p.options.fair))


def of_draws(p: Problem) -> Float[Array, " T"]:
    """From two independent sets of draws.

    The mean of ‖X − y‖ + ‖X′ − y‖ − ‖X − X′‖ is taken whole, since a far draw cancels in it.
    """
    p, u = p.centred(), uniforms(p.law, p.rule, 2)
    chained = partial(p.measure.masses, jnp.zeros_like(p.y[0]))
    observed = stacked(chained(coordinates(p.y)))

    def drawn(one: Law, u: Array) -> tuple[Point, Array]:
        if isinstance(one, DiscreteLaw):
            return chained(coordinates(one.points)), one.probs
        points, weights = one.weighted_draws(u, None)
        return chained(points), weights

    def between(one: Law, other: Law) -> Array:
        (a, own), (b, others) = drawn(one, u[0]), drawn(other, u[1])
        if DiscreteLaw in (type(one), type(other)):  # members meet every draw
            a, own = jax.tree.map(lambda leaf: leaf[..., None], (a, own))
            b, others = jax.tree.map(lambda leaf: leaf[..., None, :], (b, others))
        distance = partial(_distance, p.variable_weights)
        weights, apart = own * others, distance(a, b)

        def at(y: Array) -> Array:
            return (weights * (distance(a, y) + distance(b, y) - apart)).sum()

        each = weights.size * scratch_factor(p.dim)
        return map_items(at, observed, each, recompute=len(p.y) > 1) / (2 * weights.sum())

    return over_pairs(p.law, p.law, between, len(u[0]) * scratch_factor(p.dim))
