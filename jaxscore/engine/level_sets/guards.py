"""The derivatives that the level-set methods have. Asking for any other raises an error.

A score at a single level depends on its inputs through the boundary of the set. A method gives the
right derivative only if it follows that boundary, which is possible for the CDF and the lower
partial moments. The mean over a band of levels has a continuous integrand, so most errors here
suggest a band.
"""

from jaxscore.core.derivatives import forbid_derivative, once_differentiable
from jaxscore.core.pytree import with_fields
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature import lattice
from jaxscore.engine.quadrature.guards import on_draws, without_derivatives_in
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law

_USE_A_BAND = (
    "{} has no useful derivative at a single level. Pass band=b, such as half the level, for the "
    "mean score over the levels from level - b to level + b: it is proper and differentiable. "
    "To only log the score, wrap its inputs in jax.lax.stop_gradient."
)


def first_derivatives_only(problem: LevelSetProblem, needs_band: str | None) -> LevelSetProblem:
    """Allow first derivatives. `needs_band` names a set that has none at a single level."""
    problem = once_differentiable(
        problem,
        "Level-set scores have first derivatives only. Use a quasi-Newton method such as js.fit, "
        "or an L² score such as js.mcrps.",
    )
    if problem.region is not None:
        message = "The score of a Region has no derivatives. Use stop_gradient."
        return forbid_derivative(problem, message)
    if needs_band and not problem.is_banded:
        return forbid_derivative(problem, _USE_A_BAND.format(needs_band))
    return problem


def along_a_curve(problem: LevelSetProblem) -> LevelSetProblem:
    """Guard a method whose derivative comes from the motion of the set's boundary."""
    kernel = problem.kernel
    kind = "density" if kernel.is_pointwise else "Gaussian or Custom kernel's"
    problem = first_derivatives_only(problem, None if kernel.is_monotone else f"A {kind} level set")
    if problem.is_banded:
        return problem
    if kernel.is_step and lattice.is_discrete(problem.law):
        what = "In its weights, its copula or the level, an ensemble's CDF level set"
        message = _USE_A_BAND.format(what)
        law = _only_in_members(problem.law, message)
        problem = without_derivatives_in(problem, message, "levels").replace(law=law)
    if problem.truth is not None or (problem.dim == 2 and not problem.is_separable):
        what = "In anything but the forecast, a divergence or a score under js.weights.Density"
        fields = "truth", "y", "levels", "measure"
        problem = without_derivatives_in(problem, _USE_A_BAND.format(what), *fields)
    return problem


def _only_in_members(law: Law, message: str) -> Law:
    """Return the law, such that a derivative in its weights or its copula raises an error."""
    if isinstance(law, JointLaw):
        margins = tuple(_only_in_members(margin, message) for margin in law.margins)
        return with_fields(law, copula=forbid_derivative(law.copula, message), margins=margins)
    assert isinstance(law, DiscreteLaw)
    return with_fields(law, weights=forbid_derivative(law.weights, message))


def along_rays(problem: LevelSetProblem) -> LevelSetProblem:
    """Guard a method that follows the boundary along rays, which has every first derivative."""
    return first_derivatives_only(problem, None)


def in_a_band(problem: LevelSetProblem) -> LevelSetProblem:
    """Guard a sampled method, which has a derivative only for a band of levels."""
    return on_draws(first_derivatives_only(problem, "A level set in more than two variables"))
