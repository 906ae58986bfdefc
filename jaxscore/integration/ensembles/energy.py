"""The energy score, E‖X − y‖ − E‖X − X′‖ / 2."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates
from jaxscore.core.batches import map_items
from jaxscore.forecasts.blend import over_components
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Law
from jaxscore.integration.ensembles.blocks import Block, Cases, Options, over_blocks
from jaxscore.integration.ensembles.pair_sums import over_distinct_pairs, work
from jaxscore.integration.integrand import distinct_pairs
from jaxscore.special.powers import square_root
from jaxscore.weights._measures import Product


def _distance(_: Any, a: Point, b: Any) -> Array:
    squares = [(x - other) ** 2 for x, other in zip(a, b, strict=True)]
    return square_root(sum(squares[1:], squares[0]))


def _chained(points: Point, origin: Array, measure: Product) -> Point:
    """Each variable measured from the origin by h's mass, which for h = 1 is its length."""
    return tuple(axis.mass(origin[j], points[j]) for j, axis in enumerate(measure.axes))


def _spread_and_unit(x: Array, shares: Array, y: Array) -> tuple[Array, Array]:
    """E‖X − X′‖, and a power of two in units of which no square overflows or underflows."""
    size = lax.stop_gradient(jnp.abs(x - y[:, None]).sum((0, 1)))
    unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)
    return unit * over_distinct_pairs(_distance, None, tuple(x / unit[None, None]), shares), unit


def _of_block(block: Block, measure: Product) -> Array:
    x, shares, y, distinct = block.chained(measure)
    spread, unit = _spread_and_unit(x, shares, y)
    misses = _distance(None, tuple(x / unit[None, None]), tuple((y / unit[None])[:, None]))
    return unit * (shares * misses).sum(0) - spread / (2 * distinct)


def of_cases(cases: Cases, measure: Product, options: Options) -> Float[Array, " T"]:
    return over_blocks(_of_block, options, work(cases.members.shape[1]), (cases, measure))


def of_members(law: Atoms, y: Float[Array, "T d"], measure: Product, fair: bool) -> Array:
    """One ensemble against many observations."""
    origin, shares = lax.stop_gradient(law.centre()), law.shares
    x, y = (jnp.stack(_chained(coordinates(a), origin, measure)) for a in (law.points, y))
    spread, unit = _spread_and_unit(x, shares, jnp.zeros_like(origin))
    unit = jnp.maximum(unit, lax.stop_gradient(jnp.abs(y).max(0)))

    def miss(case: Point) -> Array:
        return (
            case[1]
            * (
                shares * _distance(None, tuple((x - case[0][:, None]) / case[1]), (0.0,) * len(x))
            ).sum()
        )

    misses = map_items(miss, (y.T, unit), law.size, recompute=True)
    return misses - spread / (2 * distinct_pairs(shares) if fair else 2)


def of_draws(law: Law, y: Float[Array, "T d"], measure: Product, u: Point) -> Array:
    """From two independent sets of draws.

    The mean of ‖X − y‖ + ‖X′ − y‖ − ‖X − X′‖ is taken whole, since a far draw cancels in it.
    """
    origin = lax.stop_gradient(law.centre())
    law, measure, y = law.shifted(origin), measure.shifted(origin), y - origin[None]
    observed = _chained(coordinates(y), jnp.zeros_like(origin), measure)

    def drawn(one: Law, u: Array) -> tuple[Point, Array]:
        atoms = isinstance(one, Atoms) and (coordinates(one.points), one.shares)
        points, weights = atoms or one.weighted_draws(u, None)
        return _chained(points, jnp.zeros_like(origin), measure), weights

    def between(one: Law, other: Law) -> Array:
        (a, own), (b, others) = drawn(one, u[0]), drawn(other, u[1])
        if isinstance(one, Atoms) or isinstance(other, Atoms):  # members meet every draw
            a, own = jax.tree.map(lambda leaf: leaf[:, None], (a, own))
            b, others = jax.tree.map(lambda leaf: leaf[None], (b, others))
        weights, apart = own * others, _distance(None, a, b)

        def at(y: Point) -> Array:
            return (weights * (_distance(None, a, y) + _distance(None, b, y) - apart)).sum()

        return map_items(at, observed, weights.size, recompute=len(y) > 1) / (2 * weights.sum())

    return over_components(law, lambda one: over_components(law, lambda other: between(one, other)))
