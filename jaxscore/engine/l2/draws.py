"""The L² scores of a continuous law in more than two variables, from quasi-random draws.

Quadrature is too costly there. These methods cover the laws that can be sampled, under the Dirac
kernel or a kernel and weight for which `pairs.py` has a closed form of k. The table lists them
twice, because lower partial moments are of use in fewer variables than the other kernels.

The score is E k(X, X′) − 2 E k(X, y) + k(y, y), as in `pairs.py`. Two sets of draws stand for X and
X′, and each draw is paired with one from the other set, so the cost is linear in the draws. Under
the Dirac kernel, ∫ f² h is the mean of f(X) h(X).

The draws are smooth functions of the parameters, so the gradient is that of the value returned.
Each component of a mixture has its own draws, so the score is an exact quadratic in the mixture's
weights.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core import points
from jaxscore.core.arrays import safe_divide
from jaxscore.core.derivatives import is_zero, once_differentiable
from jaxscore.core.points import Point, map_variables, product
from jaxscore.engine.l2.pairs import plain_pairing
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.quadrature.guards import on_draws
from jaxscore.engine.quadrature.problem import FEWEST_ROUGH
from jaxscore.forecasts.law import Law, with_density
from jaxscore.forecasts.mixture_law import over_components, over_pairs
from jaxscore.forecasts.sampled import balanced, uniforms
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import GaussianSmoother, Smoother
from jaxscore.special import normal
from jaxscore.weights._measures import Measure, Product

COUNT = 2**15  # the number of draws in each of the two sets
_ONE_BY_ONE = 2 * COUNT  # on a CPU, reverse mode is slow to sum over a short leading axis
_StepInputs = tuple[Array, Point, Array]  # the arguments of `_step_sums`


def covers(problem: L2Problem) -> bool:
    return problem.dim > 2


def covers_moments(problem: L2Problem) -> bool:
    """Return whether g is a lower partial moment of order 1 or more, in over two variables."""
    return covers(problem) and bool(problem.kernel.order)


def rough_from(problem: L2Problem) -> float:
    """Return the fewest variables in which the score can err by more than 5%."""
    if problem.kernel.is_monotone:
        return FEWEST_ROUGH if problem.kernel.order else 11
    return math.inf if problem.kernel.is_pointwise else 25


def guard(problem: L2Problem) -> L2Problem:
    """Return the problem, set to raise an error for the derivatives that draws get wrong."""
    if problem.dim <= 2 or not problem.kernel.is_step:
        return on_draws(problem)
    return once_differentiable(
        problem,
        "In more than two variables the default MCRPS is a mean over draws, with kinks that "
        "hide its second derivative. To compute that, pass rule=js.rules.Sobol(key, size).",
    )


def _draws(law: Law, u: Array, kernel: Smoother) -> tuple[Point, Array]:
    """Return draws from the law, and their weights.

    A lower partial moment depends most on the lower tail, so the first variable is drawn there more
    often, and the weights correct for that.
    """
    if not kernel.order:
        return law.weighted_draws(u, None)
    x, weights = law.weighted_draws(u.at[:, 1].power(2), None)
    return x, 2 * u[:, 1] * weights


def _k_terms(law: Law, u: Array, kernel: Smoother, measure: Measure) -> Callable[[Point], Array]:
    """Return a function of a that gives one term per draw. Their sum estimates E k(a, X).

    The argument a is either one point, or one point per draw.
    """
    x, weights = _draws(law, u, kernel)
    if kernel.is_monotone or law.has_atoms:
        describe, combine = plain_pairing(kernel, measure)
        described = describe(x)
        return lambda a: weights * combine(describe(a), described)
    assert isinstance(kernel, GaussianSmoother)
    assert isinstance(measure, Product)
    # Few draws of X would hit the narrow bump k, so as many points again are drawn from the bump.
    width, density = 2**0.5 * kernel.bandwidth, with_density(law).density

    def term(a: Point, x: Point, at_x: Array) -> Array:
        h = product(measure.each(lambda h, a, x, w: h.smoothed((a + x) / 2, w / 2), a, x, width))
        return h * balanced(at_x, normal.product_pdf(map_variables(jnp.subtract, a, x), width))

    noise, own = points.as_point(width[:, None] * normal.quantile(u[:, 1:].T)), density(x)

    def both(a: Point) -> Array:
        near = map_variables(jnp.add, a, noise)
        return weights * term(a, x, own) + term(a, near, density(near)) / COUNT

    return both


def _overlap(first: Law, second: Law, u: Point, kernel: Smoother, measure: Measure) -> Array:
    """Return an estimate of ∫ g g′ h for two laws, from the two sets of uniform numbers u."""
    work = COUNT * points.scratch_factor(first.dim)
    if kernel.is_pointwise:

        def of_one(one: Law) -> Array:
            z, weights = one.weighted_draws(u[0], measure.box())
            density = over_components(second, lambda other: with_density(other).density(z), work)
            return (weights * density * measure.density_within(z)).sum()

        return over_components(first, of_one, work * second.size)

    def of_pair(one: Law, other: Law) -> Array:
        x, weights = _draws(one, u[0], kernel)
        value = (weights * _k_terms(other, u[1], kernel, measure)(x)).sum()
        if not kernel.is_step:
            return COUNT * value
        # The MCRPS's terms nearly cancel, so their weights must sum to exactly one.
        return value / (weights * other.weighted_draws(u[1], None)[1]).sum()

    return over_pairs(first, second, of_pair, work)


@jax.custom_jvp
def _step_sums(weights: Array, masses: Point, observed: Float[Array, "T d"]) -> Float[Array, " T"]:
    """Return Σ weights × Π min(masses, observed) for each observation."""
    work = len(weights) * points.scratch_factor(len(masses))
    return map_items(lambda y: (weights * _mass_above_both(masses, y)).sum(), observed, work)


def _mass_above_both(masses: Point, y: Float[Array, " d"]) -> Array:
    return product(map_variables(jnp.minimum, masses, y))


def _step_sums_jvp(primals: _StepInputs, tangents: _StepInputs) -> tuple[Array, Array]:
    """Return the sums and their change.

    A product's relative change is the sum of its factors' relative changes, so one product serves
    all the variables.
    """
    weights, masses, observed = primals
    scale = jnp.maximum(weights, jnp.finfo(weights.dtype).eps ** 2)

    def relative(value: Array, change: Array) -> Array:
        return jnp.zeros_like(value) if is_zero(change) else safe_divide(change, value)

    of_weights, of_masses, of_y = jax.tree.map(relative, (scale, masses, observed), tangents)

    def of_smaller(mass: Array, own: Array, y: Array, other: Array) -> Array:
        return jnp.where(mass < y, own, other)

    def one(item: tuple[Array, Array]) -> Array:
        change = of_weights + points.total(map_variables(of_smaller, masses, of_masses, *item))
        return (scale * _mass_above_both(masses, item[0]) * change).sum()

    changes = map_items(one, (observed, of_y), _ONE_BY_ONE, recompute=len(observed) > 1)
    return _step_sums(*primals), changes


_step_sums.defjvp(_step_sums_jvp, symbolic_zeros=True)


def score(problem: L2Problem[Law, Smoother, Product]) -> Float[Array, " T"]:
    """Return E k(X, X′) − 2 E k(X, y) + k(y, y), with X and X′ from two sets of draws."""
    problem = problem.centred()
    law, y, kernel, measure = problem.law, problem.y, problem.kernel, problem.measure
    u = uniforms(law, None, 2, COUNT)

    def observed(one: Law, own: Array) -> Array:
        if kernel.is_step:
            x, weights = one.weighted_draws(own, None)
            at_y = points.stacked(measure.masses_above(points.coordinates(y)))
            return _step_sums(weights / weights.sum(), measure.masses_above(x), at_y)
        terms, many = _k_terms(one, own, kernel, measure), len(y) > 1
        return map_items(lambda y: terms(points.as_point(y)).sum(), y, _ONE_BY_ONE, recompute=many)

    # The term with y uses both sets of draws, so that its error partly cancels that of the pairs.
    cross = over_components(law, lambda one: observed(one, u[0]) + observed(one, u[1]), COUNT)
    value = _overlap(law, law, u, kernel, measure) - cross
    describe, combine = plain_pairing(kernel, measure)
    return value if problem.reduced else value + combine(*[describe(points.coordinates(y))] * 2)


def divergence(problem: L2Problem) -> Array:
    """Return ∫ (g − g*)² h, or ∫ g² h if there is no truth.

    The same uniform numbers serve both laws, so the error shrinks as the laws approach each other.
    """
    problem = problem.centred()
    u = uniforms(problem.laws[-1], None, 2, COUNT)
    overlap = partial(_overlap, u=u, kernel=problem.kernel, measure=problem.measure)
    if problem.truth is None:
        return overlap(problem.law, problem.law)
    own, other = (overlap(law, problem.law) - overlap(law, problem.truth) for law in problem.laws)
    return own - other
