"""The energy score, E‖X − y‖ − E‖X − X′‖ / 2."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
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
from jaxscore.integration.ensembles.blocks import Block, over_blocks
from jaxscore.integration.ensembles.pair_sums import over_distinct_pairs, work
from jaxscore.integration.integrand import distinct_pairs
from jaxscore.integration.problem import Problem
from jaxscore.special.powers import square_root
from jaxscore.weights._measures import Product

_MOST_FUSED = 16  # variables whose squares are summed in one loop over the members


def _distance(_: Any, a: Point, b: Point) -> Array:
    return square_root(total(map_variables(lambda x, other: (x - other) ** 2, a, b)))


def _scaled(x: Array, unit: Array) -> Point:
    return as_point(x / lax.expand_dims(unit, range(x.ndim - unit.ndim)), _MOST_FUSED)


def _spread_and_unit(x: Array, probs: Array, y: Array) -> tuple[Array, Array]:
    """E‖X − X′‖, and a power of two in units of which no square overflows or underflows."""
    size = lax.stop_gradient(jnp.abs(x - y[:, None]).sum((0, 1)))
    unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)
    return unit * over_distinct_pairs(_distance, None, _scaled(x, unit), probs), unit


def _of_block(block: Block, measure: Product) -> Array:
    x, probs, y, distinct = block.chained(measure)
    spread, unit = _spread_and_unit(x, probs, y)
    misses = _distance(None, _scaled(x, unit), _scaled(y[:, None], unit))
    return unit * (probs * misses).sum(0) - spread / (2 * distinct)


def of_cases(p: Problem) -> Float[Array, " T"]:
    each = work(p.law.size) * max(p.dim // _MOST_FUSED, 1)
    return over_blocks(_of_block, p.options, each, (p.cases, p.measure))


def of_members(p: Problem) -> Float[Array, " T"]:
    """One ensemble against many observations."""
    law: Any = p.law
    origin, probs = lax.stop_gradient(law.centre()), law.probs
    x, y = (stacked(p.measure.masses(origin, coordinates(a)), 0) for a in (law.points, p.y))
    spread, unit = _spread_and_unit(x, probs, jnp.zeros_like(origin))
    unit = jnp.maximum(unit, lax.stop_gradient(jnp.abs(y).max(0)))

    def miss(case: tuple[Array, Array]) -> Array:
        gaps = _scaled(x - case[0][:, None], case[1])
        return case[1] * (probs * square_root(total(map_variables(jnp.square, gaps)))).sum()

    misses = map_items(miss, (y.T, unit), law.work(0), recompute=True)
    return misses - spread / (2 * distinct_pairs(probs) if p.options.fair else 2)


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
        if isinstance(one, DiscreteLaw) or isinstance(
            other, DiscreteLaw
        ):  # members meet every draw
            a, own = jax.tree.map(lambda leaf: leaf[..., None], (a, own))
            b, others = jax.tree.map(lambda leaf: leaf[..., None, :], (b, others))
        weights, apart = own * others, _distance(None, a, b)

        def at(y: Array) -> Array:
            return (weights * (_distance(None, a, y) + _distance(None, b, y) - apart)).sum()

        each = weights.size * scratch_factor(p.dim)
        return map_items(at, observed, each, recompute=len(p.y) > 1) / (2 * weights.sum())

    return over_pairs(p.law, p.law, between, len(u[0]) * scratch_factor(p.dim))
