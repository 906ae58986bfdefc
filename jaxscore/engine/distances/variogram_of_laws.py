"""The variogram score of one forecast of any family, against all its observations.

The table of E|X_i − X_j|^p is computed once. Every term is measured from its value at a central
point, which keeps its digits in float32.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, epsilon, safe_divide
from jaxscore.core.points import stacked
from jaxscore.engine.distances.problem import VariogramProblem
from jaxscore.engine.distances.variogram_terms import excess_of
from jaxscore.engine.ensembles.fair import distinct_pairs, tilt_of_pairs
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import over_components
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.sampled import SCORE_DRAWS, uniforms
from jaxscore.runtime.batches import map_items, sum_items
from jaxscore.special import normal
from jaxscore.special.powers import magnitude_to

_Triple = tuple[Array, Array, Array]
_FEWEST_FOR_A_MEDIAN = 5  # members; with fewer, the terms are measured from each observation
_ROUNDED_MASS = 0.06  # the share of the draws within the radius where the cusp is rounded


def scratch(problem: VariogramProblem) -> int:
    points = problem.law.size * (1 if isinstance(problem.law, DiscreteLaw) else SCORE_DRAWS)
    return (points + problem.observations) * problem.dim**2


def score(problem: VariogramProblem) -> Float[Array, " T"]:
    """Return the score at each observation. The members or draws are visited only once."""
    if problem.fair:
        return _fair_score(problem)
    order, centre = problem.order, lax.stop_gradient(problem.law.centre())

    def mean_of(one: Law) -> Array:
        if isinstance(one, DiscreteLaw):
            return _mean_table(order, one.points, one.probs, centre)
        if problem.rule is None and isinstance(one, NormalLaw):
            return _of_normal(order, one) + _table(order, lax.stop_gradient(one.loc), centre)
        points, weights = one.weighted_draws(uniforms(problem.law, problem.rule, 1)[0], None)
        mean = _mean_of_draws if order < 1 else _mean_table
        return mean(order, stacked(points), weights / weights.sum(), centre)

    mean = over_components(problem.law, mean_of, SCORE_DRAWS * problem.dim)

    return _sum_over_pairs(problem, lambda y: (mean - _table(order, y, centre)) ** 2, mean.size)


def _sum_over_pairs(problem: VariogramProblem, terms: Callable[[Array], Array], work: int) -> Array:
    """Return the weighted sum of the (d, d) table `terms(y)`, for each observation y."""
    weights = problem.pair_weights

    def at(y: Array) -> Array:
        return (terms(y) if weights is None else weights * terms(y)).sum()

    return map_items(at, problem.y, work, recompute=len(problem.y) > 1)


def _fair_score(problem: VariogramProblem) -> Float[Array, " T"]:
    """Return the fair score, with terms measured from the median, which no outlier can move."""
    law = problem.law
    assert isinstance(law, DiscreteLaw)
    order, fair, probs = problem.order, problem.fair, law.probs

    def sums_about(centre: Array) -> tuple[Array, Array]:
        """Return the mean of the members' terms, and the part of the score without y."""

        @partial(jax.checkpoint, prevent_cse=False)
        def add(sums: _Triple, member: _Triple) -> tuple[_Triple, None]:
            (mean, pairs, tilted), (x, prob, tilt) = sums, member
            term = _table(order, x, centre)
            return (mean + prob * term, pairs + 2 * prob * term * mean, tilted + tilt * term), None

        zeros = jnp.zeros((law.dim, law.dim), probs.dtype)
        members = law.points, probs, tilt_of_pairs(probs)
        mean, pairs, tilted = lax.scan(add, (zeros, zeros, zeros), members)[0]
        own = magnitude_to(centre[:, None] - centre[None], order)
        square = divide(pairs, distinct_pairs(probs)) - 2 * own * tilted
        return mean, fair * square + (1 - fair) * mean**2

    if law.size < _FEWEST_FOR_A_MEDIAN:
        return _sum_over_pairs(problem, lambda y: sums_about(y)[1], law.size * law.dim**2)
    present = jnp.where(probs[:, None] > 0, lax.stop_gradient(law.points), jnp.nan)
    mean, square = sums_about(centre := jnp.nanmedian(present, 0))

    def terms(y: Array) -> Array:
        observed = _table(order, y, centre)
        return square + observed * (observed - 2 * mean)

    return _sum_over_pairs(problem, terms, mean.size)


def _table(order: float, x: Array, centre: Array) -> Float[Array, "d d"]:
    """Return |x_i − x_j|^p minus its value at the centre, for every pair of variables."""
    return excess_of(order, x[:, None], x[None], centre[:, None], centre[None])


def _mean(table: Callable[[Array], Array], points: Array, probs: Array) -> Float[Array, "d d"]:
    table = jax.checkpoint(table, prevent_cse=False)
    return sum_items(lambda one: one[1] * table(one[0]), (points, probs), points.shape[1] ** 2)


def _mean_table(order: float, points: Array, probs: Array, centre: Array) -> Array:
    return _mean(lambda x: _table(order, x, centre), points, probs)


def _of_normal(order: float, law: NormalLaw) -> Float[Array, "d d"]:
    """Return E|X_i − X_j|^p minus its value at the mean, in closed form."""
    first, second = law.scale[:, None], law.scale[None]
    same = jnp.eye(law.dim, dtype=bool)
    variance = (first - second) ** 2 + 2 * jnp.maximum(1 - law.correlation, 0.0) * first * second
    scale = jnp.sqrt(jnp.where(same | (variance == 0), (epsilon(first) * first) ** 2, variance))
    excess = normal.absolute_moment_excess(law.loc[:, None] - law.loc[None], scale, order)
    return jnp.where(same, 0.0, excess)


_mean_of_draws = jax.custom_jvp(_mean_table, nondiff_argnums=(0,))


@_mean_of_draws.defjvp
def _mean_of_draws_jvp(order: float, primals: _Triple, tangents: _Triple) -> tuple[Array, Array]:
    """Differentiate the mean over draws with the cusp of |x|^p rounded off.

    For p < 1, the derivative of |x|^p is unbounded at zero, so the draw nearest to zero would
    dominate the mean derivative. Within a small radius, a quartic with the same integral replaces
    the cusp.
    """
    points, probs, centre = lax.stop_gradient(primals)
    value, apart = _mean_of_draws(order, *primals), centre[:, None] - centre[None]
    typical = jnp.maximum(lax.stop_gradient(value) + magnitude_to(apart, order), 0.0)

    def closeness(x: Array, radius: Array) -> Array:
        gap = x[:, None] - x[None]
        inside = jnp.abs(gap) < radius
        return jnp.where(inside, 1 - safe_divide(jnp.where(inside, gap, 0.0), radius) ** 2, 0.0)

    def shrunk(_: int, radius: Array) -> Array:
        mass = _mean(partial(closeness, radius=radius), points, probs)
        return radius * _ROUNDED_MASS / jnp.maximum(mass, _ROUNDED_MASS)

    radius = lax.fori_loop(0, 3, shrunk, 0.25 * typical ** (1 / order))
    curve = 15 / 8 * (order / 3 - order / (order + 1))

    def rounded(x: Array) -> Array:
        near = closeness(x, radius)
        quartic = radius**order * (1 - order / 2 * near + curve * near**2)
        return jnp.where(near > 0, quartic - magnitude_to(apart, order), _table(order, x, centre))

    return value, jax.jvp(partial(_mean, rounded), primals[:2], tangents[:2])[1]
