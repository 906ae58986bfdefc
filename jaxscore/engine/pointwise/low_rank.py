"""The log score of a batch of low-rank normals, read from their parameters with no law.

A law would first copy the factors, to put placeholders in the bad cases. Here those cases come out
as values that are not finite.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.engine.ensembles.cases import flattened, stretched
from jaxscore.engine.pointwise.problem import LowRankProblem
from jaxscore.runtime.batches import map_cases, map_scores, points_per_forecast
from jaxscore.special.woodbury import mahalanobis


def score(problem: LowRankProblem) -> Array:
    """Return the scores in the batch's shape. Cases that share a covariance share its solver."""
    factor, scale, residual = problem.factor, problem.scale, problem.residual
    batch, work = (
        jnp.broadcast_shapes(factor.shape[:-2], scale.shape[:-1]),
        math.prod(factor.shape[-2:]),
    )
    if (count := points_per_forecast(batch, residual)) != 1:
        covariances = stretched(factor, 2, batch), stretched(scale, 1, batch)
        return map_cases(_of_covariance, covariances, batch, residual, work + count * problem.dim)
    shape = jnp.broadcast_shapes(batch, residual.shape[:-1])
    covariances = flattened(factor, 2, shape), flattened(scale, 1, shape)
    cases = covariances, flattened(residual, 1, shape)[:, None]
    scores = map_scores(lambda block, _: jax.vmap(_of_covariance)(*block)[:, 0], work, cases, None)
    return scores.reshape(shape)


def _of_covariance(covariance: tuple[Array, Array], residuals: Array) -> Array:
    distances, half_log_det = mahalanobis(*covariance, residuals)
    value = distances / 2 + half_log_det + residuals.shape[1] * math.log(2 * math.pi) / 2
    return masked(value, jnp.isfinite(value))
