"""A law's mean and covariance, and the scores that need nothing else."""

from typing import TypeGuard

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import covariance
from jaxscore.core.arrays import epsilon, masked
from jaxscore.core.points import coordinates, stacked
from jaxscore.engine.ensembles.fair import distinct_pairs
from jaxscore.engine.problem import ForecastProblem
from jaxscore.engine.quadrature.areas import area_below, scores_up_to
from jaxscore.forecasts import sampled
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.family_law import FamilyLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.low_rank import LowRankLaw
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.special import correlated

_PANELS = 14  # quadrature panels per tail
_Moments = tuple[Float[Array, " d"], Float[Array, "d d"]]


def scratch(problem: ForecastProblem) -> int:
    law, own = problem.law, problem.dim * (problem.dim + problem.observations)
    if isinstance(law, DiscreteLaw | EllipticalLaw) or _has_formula(law):
        return own + law.size * problem.dim
    return own + law.size * (1024 if problem.dim == 1 else sampled.SCORE_DRAWS * problem.dim)


def dawid_sebastiani_scratch(problem: ForecastProblem) -> int:
    if isinstance(problem.law, LowRankLaw):
        return problem.dim * (problem.law.loadings.shape[-1] + problem.observations)
    return scratch(problem)


def _has_formula(law: Law) -> TypeGuard[FamilyLaw]:
    """Return whether the law belongs to a family that has its mean and variance in closed form."""
    return isinstance(law, FamilyLaw) and hasattr(law.family, "_moments")


def _inflation(law: EllipticalLaw) -> Array | float:
    """Return the covariance divided by the scale matrix. The scores mask a case with df ≤ 2."""
    if law.freedom is None:
        return 1.0
    return 1 / (1 - 2 / jnp.where(law.freedom > 2, law.freedom, 3.0))


def moments_of(law: Law) -> _Moments:
    """Return the law's mean and covariance, in closed form where there is one."""
    if isinstance(law, EllipticalLaw):
        return law.loc, _inflation(law) * law.correlation * jnp.outer(law.scale, law.scale)
    if _has_formula(law):
        mean, variance = law.family._moments()
        return law.sign * (mean - law.origin), variance[None, None]
    if isinstance(law, MixtureLaw):
        return _of_mixture(law)
    if isinstance(law, JointLaw):
        return _of_joint(law)
    law = law.for_smoothing(0 if law.dim == 1 else None)
    if isinstance(law, DiscreteLaw):
        return _of_points(law.points, law.probs)
    return _by_quadrature(law) if law.dim == 1 else _of_draws(law)


def _of_points(points: Array, probs: Array) -> _Moments:
    """Return the moments of weighted points.

    They are measured from the heaviest point, so that equal points have a variance of exactly zero.
    """
    origin = lax.stop_gradient(points[probs.argmax()])
    mean = jnp.dot(probs, points - origin[None], precision="highest")
    apart = points - origin[None] - mean[None]
    return origin + mean, jnp.matmul(apart.T * probs[None], apart, precision="highest")


def _of_draws(law: Law) -> _Moments:
    points, weights = law.weighted_draws(sampled.uniforms(law, None, 1)[0], None)
    return _of_points(stacked(points), weights / weights.sum())


def _of_mixture(law: MixtureLaw) -> _Moments:
    parts = law.each(lambda one: jnp.vstack(moments_of(one)))
    mean, between = _of_points(parts[:, 0], law.all_probs())
    return mean, between + jnp.tensordot(law.all_probs(), parts[:, 1:], 1, precision="highest")


def _of_joint(law: JointLaw) -> _Moments:
    """Return the margins' own means and variances, with the correlations of fixed draws."""
    means, variances = (jnp.concatenate(a) for a in zip(*map(moments_of, law.margins), strict=True))
    drawn = _of_draws(law.for_smoothing(0))[1]
    ratio = jnp.sqrt(variances[:, 0] / drawn.diagonal())
    return means, drawn * jnp.outer(ratio, ratio)


def _by_quadrature(law: Law) -> _Moments:
    """Return a univariate law's moments, from its partial moments on each side of the median m.

    The lower partial moment E (m − X)₊ᵏ is k ∫ (m − z)^(k − 1) F(z) dz over z ≤ m.
    """
    # The median keeps its derivative, because it may lie on a point mass that moves.
    median = law.quantile(jnp.full_like(law.centre(), 0.5))[0]

    def partial_moments(law: Law, end: Array) -> tuple[Array, Array]:
        scores = scores_up_to(*lax.stop_gradient((law, end)), _PANELS)[:-1]

        def cdf(z: Array) -> Array:
            return jnp.exp(law.log_tails(z)[0])

        second = area_below(law, end, lambda z: 2 * (end - z) * cdf(z), scores)
        return area_below(law, end, cdf, scores), second

    below, above = partial_moments(law, median), partial_moments(law.mirrored(), -median)
    shift = above[0] - below[0]
    return (median + shift)[None], (below[1] + above[1] - shift**2)[None, None]


def _unbiased(law: Law) -> _Moments:
    mean, cov = moments_of(law)
    return mean, cov / distinct_pairs(law.probs) if isinstance(law, DiscreteLaw) else cov


def dawid_sebastiani_score(problem: ForecastProblem) -> Float[Array, " T"]:
    """Return log det Σ + (y − μ)′ Σ⁻¹ (y − μ), or NaN if Σ is singular."""
    if isinstance(law := problem.law, EllipticalLaw):  # it may already hold a Cholesky factor
        distance, half_log_det = law.mahalanobis(coordinates(problem.y))
        inflation = _inflation(law)
        return distance / inflation + 2 * half_log_det + problem.dim * jnp.log(inflation)
    mean, cov = _unbiased(law)
    # Singular cases are found first, so that they can be masked before anything is differentiated.
    fixed = lax.stop_gradient(cov)
    _, correlation, valid = covariance.scale_and_correlation(fixed, jnp.array(True))
    valid &= correlated.factor(correlation).diagonal().min() ** 2 > 16 * problem.dim * epsilon(cov)
    scale, correlation, valid = covariance.scale_and_correlation(cov, valid)
    lower = correlated.factor(correlation)
    standardised = coordinates((problem.y - mean[None]) / scale[None])
    distance = correlated.squared_distance(standardised, lower)
    return masked(distance + 2 * jnp.log(scale * lower.diagonal()).sum(), valid)


def spread_and_error(problem: ForecastProblem) -> Float[Array, "T 2"]:
    """Return the expected and observed squared errors of the mean, averaged over the variables."""
    mean, cov = _unbiased(law := problem.law)
    variance = cov.diagonal().mean()
    if isinstance(law, DiscreteLaw):  # an ensemble's mean has a sampling error too
        variance = masked(variance * (1 + (law.probs**2).sum()), (law.weights > 0).sum() > 1)
    errors = ((problem.y - mean[None]) ** 2).mean(1)
    return jnp.stack([jnp.broadcast_to(variance, errors.shape), errors], 1)
