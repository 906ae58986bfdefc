"""The variogram score of one forecast of any family, against all its observations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, epsilon, safe_divide
from jaxscore.core.batches import map_items, sum_items
from jaxscore.core.points import stacked
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import over_components
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.sampled import SCORE_DRAWS, uniforms
from jaxscore.integration.ensembles.variogram_terms import excess_of
from jaxscore.integration.integrand import distinct_pairs, tilt_of_pairs
from jaxscore.integration.problem import Problem
from jaxscore.special import normal
from jaxscore.special.powers import magnitude_to

_FEWEST_FOR_A_MEDIAN = 5  # members; with fewer, the terms are measured from each observation
_ROUNDED_MASS = 0.06  # of the draws, within the radius where the cusp is rounded


def work(p: Problem) -> int:
    points = p.law.size * (1 if isinstance(p.law, DiscreteLaw) else SCORE_DRAWS)
    return (points + p.options.observations) * p.dim**2


def against_many(p: Problem) -> Float[Array, " T"]:
    """One forecast, whose members or draws are visited once, against their centre."""
    if p.options.fair:
        return _fair_against_many(p)
    order, centre = p.options.power, lax.stop_gradient(p.law.centre())

    def mean_of(one: Law) -> Array:
        if isinstance(one, DiscreteLaw):
            return _mean_table(order, one.points, one.probs, centre)
        if p.rule is None and isinstance(one, NormalLaw):
            return _of_normal(order, one) + _table(order, lax.stop_gradient(one.loc), centre)
        points, weights = one.weighted_draws(uniforms(p.law, p.rule, 1)[0], None)
        mean = _mean_of_draws if order < 1 else _mean_table
        return mean(order, stacked(points), weights / weights.sum(), centre)

    mean = over_components(p.law, mean_of, SCORE_DRAWS * p.dim)

    def score(y: Array) -> Array:
        return _weighted_sum(p, (mean - _table(order, y, centre)) ** 2)

    return map_items(score, p.y, mean.size, recompute=len(p.y) > 1)


def _weighted_sum(p: Problem, terms: Float[Array, "d d"]) -> Array:
    return (terms if p.pair_weights is None else p.pair_weights * terms).sum()


def _fair_against_many(p: Problem) -> Float[Array, " T"]:
    """The terms are measured from the members' median, which an outlier cannot move."""
    law: Any = p.law
    order, fair, probs = p.options.power, p.options.fair, law.probs

    def sums_about(centre: Array) -> tuple[Array, Array]:
        """Return the mean of the members' terms, and the part of the score that is free of y."""

        @partial(jax.checkpoint, prevent_cse=False)
        def add(sums: Any, member: Any) -> tuple[Any, None]:
            (mean, pairs, tilted), (x, prob, tilt) = sums, member
            term = _table(order, x, centre)
            return (mean + prob * term, pairs + 2 * prob * term * mean, tilted + tilt * term), None

        zeros = jnp.zeros((law.dim, law.dim), probs.dtype)
        mean, pairs, tilted = lax.scan(
            add, (zeros,) * 3, (law.points, probs, tilt_of_pairs(probs))
        )[0]
        own = magnitude_to(centre[:, None] - centre[None], order)
        square = divide(pairs, distinct_pairs(probs)) - 2 * own * tilted
        return mean, fair * square + (1 - fair) * mean**2

    if law.size < _FEWEST_FOR_A_MEDIAN:
        return map_items(
            lambda y: _weighted_sum(p, sums_about(y)[1]),
            p.y,
            law.size * law.dim**2,
            recompute=len(p.y) > 1,
        )
    present = jnp.where(probs[:, None] > 0, lax.stop_gradient(law.points), jnp.nan)
    mean, square = sums_about(centre := jnp.nanmedian(present, 0))

    def score(y: Array) -> Array:
        observed = _table(order, y, centre)
        return _weighted_sum(p, square + observed * (observed - 2 * mean))

    return map_items(score, p.y, mean.size, recompute=len(p.y) > 1)


def _table(order: float, x: Array, centre: Array) -> Float[Array, "d d"]:
    return excess_of(order, x[:, None], x[None], centre[:, None], centre[None])


def _mean(table: Callable[[Array], Array], points: Array, probs: Array) -> Float[Array, "d d"]:
    table = jax.checkpoint(table, prevent_cse=False)
    return sum_items(lambda one: one[1] * table(one[0]), (points, probs), points.shape[1] ** 2)


def _mean_table(order: float, points: Array, probs: Array, centre: Array) -> Array:
    return _mean(lambda x: _table(order, x, centre), points, probs)


def _of_normal(order: float, law: NormalLaw) -> Float[Array, "d d"]:
    """E|X_i − X_j|^p, less its value at the mean."""
    first, second = law.scale[:, None], law.scale[None]
    same = jnp.eye(law.dim, dtype=bool)
    variance = (first - second) ** 2 + 2 * jnp.maximum(1 - law.correlation, 0.0) * first * second
    scale = jnp.sqrt(jnp.where(same | (variance == 0), (epsilon(first) * first) ** 2, variance))
    excess = normal.absolute_moment_excess(law.loc[:, None] - law.loc[None], scale, order)
    return jnp.where(same, 0.0, excess)


_mean_of_draws = jax.custom_jvp(_mean_table, nondiff_argnums=(0,))


@_mean_of_draws.defjvp
def _mean_of_draws_jvp(order: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope of |x|^p is unbounded at zero, so the nearest draw would decide its mean.

    Within a small radius, a quartic with the same integral takes the place of the cusp.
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
