"""Guards for the methods that sum over points, where a step function would hide a derivative.

If the integrand jumps at a place that depends on an input, the integral changes as the jump moves.
A sum over points misses that change, so its derivative would be silently wrong. A guard returns the
problem with such inputs set to raise an error when they are differentiated.
"""

from functools import partial

from jaxscore.core.derivatives import forbid_derivative
from jaxscore.engine.quadrature.problem import IntegralT
from jaxscore.forecasts.law import Law

_STEP_ON_NODES = (
    "On fixed nodes this score is a step function of {}, so it has no useful derivative "
    "there. Use {fix}, or wrap that input in jax.lax.stop_gradient."
)


def without_derivatives_in(problem: IntegralT, message: str, *fields: str) -> IntegralT:
    """Return the problem, such that differentiating these fields raises `TypeError(message)`."""
    parts = {name: getattr(problem, name) for name in fields}
    return problem.replace(**forbid_derivative(parts, message))


def on_draws(problem: IntegralT) -> IntegralT:
    """Guard a mean of a density over draws, which can jump from one bin to another."""
    has_bins = any(law.has_breaks for law in problem.laws)
    if not (problem.dim > 2 and problem.kernel.is_pointwise and has_bins):
        return problem
    message = (
        "In more than two variables this score is a mean over draws that jump between bins, "
        "so it has no useful derivative. Pass rule=js.rules.Sobol(key, size), or use js.mcrps."
    )
    return without_derivatives_in(problem, message, "law", "truth", "measure")


def on_nodes(problem: IntegralT) -> IntegralT:
    """Guard whatever places a jump of the integrand, since no node moves with the jump."""
    fix = "js.mcrps, or one or two variables" if problem.nodes is None else "rule=None"
    step, message = problem.kernel.is_step, partial(_STEP_ON_NODES.format, fix=fix)

    def jumps(law: Law) -> bool:
        return (step and law.has_atoms) or (problem.kernel.is_pointwise and law.has_breaks)

    if (step and problem.y is not None) or any(map(jumps, problem.laws)):
        source = "measure" if problem.nodes is None else "nodes"
        problem = without_derivatives_in(problem, message("the nodes and the weight"), source)
    fixed = partial(forbid_derivative, message=message("the members or bin edges"))
    laws = [law.with_fixed_breaks(fixed) if jumps(law) else law for law in problem.laws]
    problem = problem.replace(**dict(zip(("law", "truth"), laws, strict=False)))
    return without_derivatives_in(problem, message("y"), "y") if step else problem
