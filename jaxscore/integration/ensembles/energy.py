"""The energy score, E‖X − y‖ − E‖X − X′‖ / 2, where ‖x‖² = Σ v x² for variable weights v."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, is_at_least, masked
from jaxscore.core.batches import map_items, map_scores
from jaxscore.core.derivatives import with_derivatives_of, with_gradient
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
from jaxscore.integration.ensembles import pair_sums
from jaxscore.integration.ensembles.blocks import Block, Rows, chained, over_blocks
from jaxscore.integration.ensembles.distances import (
    FEWEST_IN_A_GRAM,
    by_differences,
    by_gram_matrix,
    by_neighbours,
    in_units,
    unit_near,
)
from jaxscore.integration.integrand import pair_divisor
from jaxscore.integration.problem import Cases, Options, Problem
from jaxscore.special.powers import square_root
from jaxscore.special.sums import GROUP, fused_sum
from jaxscore.weights._measures import Product

_MOST_FUSED = 16  # variables whose squares are summed in one loop over the members
_MOST_IN_A_GRAM = 2048  # members


def _distance(v: Point | None, a: Point, b: Point) -> Array:
    if v is None:
        return square_root(total(map_variables(lambda x, z: (x - z) ** 2, a, b)))

    def square(x: Array, z: Array, weight: Array) -> Array:
        return lax.broadcast_to_rank(weight, max(x.ndim, z.ndim)) * (x - z) ** 2

    return square_root(total(map_variables(square, a, b, v)))


def _point(x: Array | None) -> Any:
    return None if x is None else as_point(x, _MOST_FUSED)


def _apart(v: Array | None, a: Array, b: Array) -> Array:
    return _distance(_point(v), _point(a), _point(b))


def _spread(x: Array, probs: Array, v: Array | None) -> Array:
    """Return E‖X − X′‖ of members with shape (d, N, ...)."""
    if on_accelerator():  # where the gradients of stacked variables are summed in one launch
        return pair_sums.over_distinct_pairs(_apart, v, x, probs)
    return pair_sums.over_distinct_pairs(_distance, _point(v), _point(x), probs)


def of_cases(p: Problem) -> Float[Array, " T"]:
    """Return the energy score of ensembles that have one observation each."""
    cases, count, dim = p.cases.members.shape
    inputs, few = (p.cases, p.measure), dim <= _MOST_FUSED
    if not (on_accelerator() or few) and count <= _MOST_IN_A_GRAM:
        method = by_gram_matrix if count >= FEWEST_IN_A_GRAM else by_neighbours
        # A loop over blocks copies them, which is repaid only when the batch is large.
        large = is_at_least(cases * count * dim, 2**22)
        work = count * max(count / 4, dim / (16 if large else 64))
        return map_scores(partial(_of_rows, method, p.options), work, *inputs)
    if on_accelerator():
        work = count * max(count / 32, dim / 8)
    else:  # a loop over groups of members rereads its block, which should then stay in the cache
        work = count * max(GROUP, dim) / (4 if count > GROUP else 128)

    def differentiated(inputs: tuple[Cases, Product]) -> Array:
        return map_scores(partial(_of_rows, by_differences, p.options), work, *inputs)

    # The other form suits few variables on a CPU, and would gather variables that are sharded.
    if p.options.partitioned or not (few or on_accelerator()):
        return differentiated(inputs)
    alone = partial(over_blocks, _value_alone, p.options, pair_sums.work(count, dim, few))
    return with_derivatives_of(differentiated, alone, inputs)


def _value_alone(block: Block, measure: Product) -> Array:
    """The value needs no sum for each member, so a CPU visits each pair only once."""
    x, probs, y, divisor, v = block.chained(measure)
    unit = unit_near(jnp.abs(x - y[:, None]).sum((0, 1)))
    x, y = in_units(x, unit[None, None]), in_units(y, unit[None])
    misses = (probs * _apart(v, x, y[:, None])).sum(0)
    return unit * (misses - _spread(x, probs, v) / (2 * divisor))


def _of_rows(method: Any, options: Options, cases: Cases, measure: Product) -> Array:
    if not measure.is_flat:
        cases = jax.vmap(chained, (0, None))(cases, measure)
    rows, valid = Rows.of(cases, options)
    return masked(with_gradient(partial(_value_and_gradients, method), rows), valid)


def _value_and_gradients(method: Any, rows: Rows) -> tuple[Array, Rows]:
    x, _, y, divisor, v = rows
    value, direction, misses, spreads = method(rows)
    in_members = direction if v is None else v[:, None] * direction
    in_y = -fused_sum(in_members, 1)
    # The score depends on a variable's weight and on its offsets only through weight × offset².
    in_v = None if v is None else fused_sum(direction * (x - y[:, None]), 1) / 2
    if rows.probs is None:
        return value, Rows(in_members, None, in_y, jnp.zeros_like(divisor), in_v)
    in_divisor = fused_sum(rows.probs / divisor[:, None] * spreads, 1) / (2 * divisor)
    return value, Rows(in_members, misses - spreads / divisor[:, None], in_y, in_divisor, in_v)


def of_members(p: Problem) -> Float[Array, " T"]:
    """One ensemble against many observations."""
    law: Any = p.law
    origin, probs = lax.stop_gradient(law.centre()), law.probs
    x, y = (stacked(p.measure.masses(origin, coordinates(a)), 0) for a in (law.points, p.y))
    size = jnp.abs(x).sum()
    spread = unit_near(size) * _spread(x / unit_near(size), probs, p.variable_weights)

    def miss(y: Array) -> Array:
        unit = unit_near(size + jnp.abs(y).sum())
        apart = _apart(p.variable_weights, x / unit, y[:, None] / unit)
        return unit * (probs * apart).sum()

    misses = map_items(miss, y.T, law.work(0), recompute=True)
    return misses - divide(spread, 2 * pair_divisor(probs, p.options.fair))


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
