"""Scores of a forecast's quantiles, and of the quantiles of its projections."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.engine.pointwise.formula import quantile_score
from jaxscore.engine.pointwise.problem import QuantileProblem
from jaxscore.forecasts.projections import projected_quantiles, projection_work


def quantile_scores(problem: QuantileProblem) -> Float[Array, "T L"]:
    """Return twice the quantile score at each level."""
    levels = problem.levels.level
    return 2 * quantile_score(problem.law.quantile(levels)[None], problem.y, levels[None])


def interval_terms(problem: QuantileProblem) -> Float[Array, "T 2"]:
    """Return one term for each end of the interval. The terms' mean is the interval score."""
    return quantile_scores(problem) / problem.levels.level[0]


def coverage_terms(problem: QuantileProblem) -> Float[Array, "T 2"]:
    """Return −1 for an end of the interval that y lies beyond, and 1 for any other end.

    An observation can lie beyond only one end, so the mean of the two terms is 1 or 0.
    """
    low, high = problem.law.quantile(problem.levels.level)
    inside = jnp.hstack([problem.y >= low, problem.y <= high])
    return jnp.where(inside, 1.0, -1.0).astype(problem.y.dtype)


def projection_scratch(problem: QuantileProblem) -> int:
    return len(problem.directions) * projection_work(problem.law)


def of_projections(problem: QuantileProblem) -> Float[Array, "T K L"]:
    """Return the quantile score of θ·X against θ·y, for each direction θ and level."""
    origin, levels = lax.stop_gradient(problem.law).centre(), problem.levels.level
    # Dividing by the largest entry first keeps the norm from overflowing or underflowing.
    units = problem.directions / jnp.abs(problem.directions).max(1, keepdims=True)
    units /= jnp.linalg.norm(units, axis=1, keepdims=True)
    along = jnp.matmul(problem.y - origin[None], units.T, precision="highest")[..., None]
    quantiles = projected_quantiles(problem.law.shifted(origin), units, levels)
    return quantile_score(quantiles[None], along, levels[None, None])
