"""Scores of a forecast's quantiles, and of the quantiles of its projections."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.engine.pointwise.formula import quantile_score
from jaxscore.engine.pointwise.problem import QuantileProblem
from jaxscore.forecasts.projections import projected_quantiles, projection_work


def _finite_quantiles(problem: QuantileProblem) -> Float[Array, "T L"]:
    """Return the quantiles, with y in place of an infinite end of the support, which scores 0."""
    levels = problem.levels.level
    quantiles = problem.law.quantile(levels)
    unbounded = ((levels == 0) | (levels == 1)) & jnp.isinf(quantiles)
    return jnp.where(unbounded[None], problem.y, quantiles[None])


def quantile_scores(problem: QuantileProblem) -> Float[Array, "T L"]:
    """Return twice the quantile score at each level."""
    return 2 * quantile_score(_finite_quantiles(problem), problem.y, problem.levels.level[None])


def parts(problem: QuantileProblem) -> Float[Array, "T 3"]:
    """Return the overprediction, underprediction and dispersion of the weighted interval score.

    As a function of y, the score is least where Σ (1 − α) of the quantiles lie below y. That many
    quantiles count as lower ends of intervals, and the rest as upper ends. One quantile may count
    partly as each, as the median of symmetric levels does.
    """
    levels, quantiles = problem.levels.level, _finite_quantiles(problem)
    count = (1 - levels).sum()
    # Symmetric levels give exactly half their number, so that a part that is zero stays zero.
    rounding = lax.stop_gradient(count) - len(levels) / 2
    count -= jnp.where(jnp.abs(rounding) <= len(levels) * epsilon(levels), rounding, 0.0)
    earlier = jnp.tri(len(levels), k=-1, dtype=bool)
    below = jnp.where(earlier, levels[None] <= levels[:, None], levels[None] < levels[:, None])
    lower = jnp.clip(count - below.sum(1, levels.dtype), 0.0, 1.0)[None]
    error = problem.y - quantiles
    # The widths' coefficients sum to zero, so any origin serves. A central one keeps the digits.
    central = quantiles[:, jnp.abs(levels - 0.5).argmin(), None]
    terms = (
        jnp.where(error < 0, -lower * error, 0.0),
        jnp.where(error < 0, 0.0, (1 - lower) * error),
        (1 - lower - levels[None]) * (quantiles - central),
    )
    return 2 * jnp.stack([term.mean(1) for term in terms], -1)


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
