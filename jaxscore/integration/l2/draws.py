"""L² scores of a continuous law in more than two variables, from quasi-random draws.

The draws are smooth functions of the parameters, so the gradient is that of the value returned.
Each component of a mixture has its own, so the score is an exact quadratic in their weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import is_zero
from jaxscore.core.points import (
    Point,
    as_point,
    coordinates,
    map_variables,
    product,
    scratch_factor,
    stacked,
    total,
)
from jaxscore.forecasts.law import Law, with_density
from jaxscore.forecasts.mixture_law import over_components, over_pairs
from jaxscore.forecasts.sampled import balanced, uniforms
from jaxscore.integration.l2.pairs import plain_pairing
from jaxscore.integration.problem import Problem
from jaxscore.special import normal

COUNT = 2**15
_ONE_AT_A_TIME = 2 * COUNT  # on a CPU, reverse mode is slow to sum over a short leading axis


def _draws(law: Law, u: Array, kernel: Any) -> tuple[Point, Array]:
    """A partial moment rests on the lower tail, so the first variable is drawn there more often."""
    if not kernel._order:
        return law.weighted_draws(u, None)
    points, weights = law.weighted_draws(u.at[:, 1].power(2), None)
    return points, 2 * u[:, 1] * weights


def _against(law: Law, u: Array, kernel: Any, measure: Any) -> Callable[[Point], Array]:
    """For n points a or one, n terms whose sum estimates E k(a, X)."""
    points, weights = _draws(law, u, kernel)
    if kernel._is_monotone or law.has_atoms:
        describe, combine = plain_pairing(kernel, measure)
        described = describe(points)
        return lambda a: weights * combine(describe(a), described)
    # k is a narrow bump, which few draws of X would hit, so as many are drawn from the bump.
    width, density = 2**0.5 * kernel.bandwidth, with_density(law).density

    def term(a: Point, x: Point, at_x: Array) -> Array:
        h = product(measure.each(lambda h, a, x, w: h.smoothed((a + x) / 2, w / 2), a, x, width))
        return h * balanced(at_x, normal.product_pdf(map_variables(jnp.subtract, a, x), width))

    noise, own = as_point(width[:, None] * normal.quantile(u[:, 1:].T)), density(points)

    def both(a: Point) -> Array:
        near = map_variables(jnp.add, a, noise)
        return weights * term(a, points, own) + term(a, near, density(near)) / COUNT

    return both


def _overlap(first: Law, second: Law, u: Point, kernel: Any, measure: Any) -> Array:
    """∫ g g′ h."""
    work = COUNT * scratch_factor(first.dim)
    if kernel._is_pointwise:

        def of_one(one: Law) -> Array:
            z, weights = one.weighted_draws(u[0], measure.box())
            density = over_components(second, lambda other: with_density(other).density(z), work)
            return (weights * density * measure.density_within(z)).sum()

        return over_components(first, of_one, work * second.size)

    def of_pair(one: Law, other: Law) -> Array:
        points, weights = _draws(one, u[0], kernel)
        value = (weights * _against(other, u[1], kernel, measure)(points)).sum()
        if not kernel._is_step:
            return COUNT * value
        # The MCRPS's terms nearly cancel, so their weights must sum to exactly one.
        return value / (weights * other.weighted_draws(u[1], None)[1]).sum()

    return over_pairs(first, second, of_pair, work)


@jax.custom_jvp
def _step_sums(weights: Array, masses: Point, observed: Float[Array, "T d"]) -> Float[Array, " T"]:
    """Σ weights × Π min(masses, observed) for each observation."""
    work = len(weights) * scratch_factor(len(masses))
    return map_items(lambda y: (weights * _least(masses, y)).sum(), observed, work)


def _least(masses: Point, y: Float[Array, " d"]) -> Array:
    return product(map_variables(jnp.minimum, masses, y))


def _step_sums_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In logarithms, the slopes in all the variables are multiples of the one product."""
    weights, masses, observed = primals
    scale = jnp.maximum(weights, jnp.finfo(weights.dtype).eps ** 2)

    def relative(value: Array, change: Any) -> Array:
        return jnp.zeros_like(value) if is_zero(change) else safe_divide(change, value)

    of_weights, of_masses, of_y = jax.tree.map(relative, (scale, masses, observed), tangents)

    def smaller_one(mass: Array, own: Array, y: Array, other: Array) -> Array:
        return jnp.where(mass < y, own, other)

    def one(item: tuple[Array, Array]) -> Array:
        change = of_weights + total(map_variables(smaller_one, masses, of_masses, *item))
        return (scale * _least(masses, item[0]) * change).sum()

    slopes = map_items(one, (observed, of_y), _ONE_AT_A_TIME, recompute=len(observed) > 1)
    return _step_sums(*primals), slopes


_step_sums.defjvp(_step_sums_jvp, symbolic_zeros=True)


def score(p: Problem) -> Float[Array, " T"]:
    """E k(X, X′) − 2 E k(X, y) + k(y, y), with X and X′ from two sets of draws."""
    p = p.centred()
    law, y, kernel, measure, u = p.law, p.y, p.kernel, p.measure, uniforms(p.law, None, 2, COUNT)

    def masses(z: Point) -> Point:
        return measure.each(lambda h, x: h.moments_above(x, 0)[0], z)

    def observed(one: Law, own: Array) -> Array:
        if kernel._is_step:
            points, weights = one.weighted_draws(own, None)
            return _step_sums(
                weights / weights.sum(), masses(points), stacked(masses(coordinates(y)))
            )
        terms = _against(one, own, kernel, measure)
        return map_items(
            lambda y: terms(as_point(y)).sum(), y, _ONE_AT_A_TIME, recompute=len(y) > 1
        )

    # Both sets of draws, so that their errors partly cancel those of the pair term.
    cross = over_components(law, lambda one: observed(one, u[0]) + observed(one, u[1]), COUNT)
    value = _overlap(law, law, u, kernel, measure) - cross
    describe, combine = plain_pairing(kernel, measure)
    return value if p.options.reduced else value + combine(*[describe(coordinates(y))] * 2)


def distance(p: Problem) -> Array:
    """The same uniform numbers serve both laws, so the error shrinks with their difference."""
    p = p.centred()
    overlap = partial(
        _overlap, u=uniforms(p.laws[-1], None, 2, COUNT), kernel=p.kernel, measure=p.measure
    )
    if p.truth is None:
        return overlap(p.law, p.law)
    own, other = (overlap(law, p.law) - overlap(law, p.truth) for law in p.laws)
    return own - other
