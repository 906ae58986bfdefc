"""Which derivatives each kind of method has. Each function refuses the ones it would get wrong."""

from functools import partial
from typing import Any

from jaxscore.core.derivatives import once_differentiable, refuse_derivative
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.integration import lattice
from jaxscore.integration.problem import Problem

_USE_A_BAND = (
    "{} has no useful derivative at a single level. Pass band=b, such as half the level, for the "
    "mean score over the levels from level - b to level + b: it is proper and differentiable. "
    "To only log the score, wrap its inputs in jax.lax.stop_gradient."
)
_STEP_ON_NODES = (
    "On fixed nodes this score is a step function of {}, so it has no useful derivative "
    "there. Use {fix}, or wrap that input in jax.lax.stop_gradient."
)


def all_of_them(p: Problem) -> Problem:
    return p


def _refused_in(p: Problem, message: str, *parts: str) -> Problem:
    return p.replace(**refuse_derivative({name: getattr(p, name) for name in parts}, message))


def of_a_diagnostic(p: Problem) -> Problem:
    return refuse_derivative(p, "A PIT has no derivative. Use jax.lax.stop_gradient, or a CDF.")


def _of_level_sets(p: Problem, without_a_curve: str | None) -> Problem:
    """They have first derivatives; at a single level, only if the method follows a curve."""
    p = once_differentiable(
        p,
        "Level-set scores have first derivatives only. Use a quasi-Newton method such as js.fit, "
        "or an L² score such as js.mcrps.",
    )
    if p.region is not None:
        return refuse_derivative(p, "The score of a Region has no derivatives. Use stop_gradient.")
    if without_a_curve and not p.is_banded:
        return refuse_derivative(p, _USE_A_BAND.format(without_a_curve))
    return p


def along_a_curve(p: Problem) -> Problem:
    kind = "density" if p.kernel._is_pointwise else "Gaussian or Custom kernel's"
    p = _of_level_sets(p, None if p.kernel._is_monotone else f"A {kind} level set")
    if p.is_banded:
        return p
    if p.kernel._is_step and lattice.is_discrete(p.law):
        what = "In its weights, its copula or the level, an ensemble's CDF level set"
        message = _USE_A_BAND.format(what)
        p = _refused_in(p, message, "levels").replace(law=_only_members(p.law, message))
    if p.truth is not None or (p.dim == 2 and not p.is_separable):
        what = "In anything but the forecast, a divergence or a score under js.weights.Density"
        p = _refused_in(p, _USE_A_BAND.format(what), "truth", "y", "levels", "measure")
    return p


def _only_members(law: Any, message: str) -> Any:
    if isinstance(law, JointLaw):
        margins = tuple(_only_members(margin, message) for margin in law.margins)
        return with_fields(law, copula=refuse_derivative(law.copula, message), margins=margins)
    return with_fields(law, weights=refuse_derivative(law.weights, message))


def in_a_band(p: Problem) -> Problem:
    return of_draws(_of_level_sets(p, "A level set in more than two variables"))


def of_draws(p: Problem) -> Problem:
    if p.dim > 2 and p.kernel._is_pointwise and any(law.has_breaks for law in p.laws):
        message = (
            "In more than two variables this score is a mean over draws that jump between bins, "
            "so it has no useful derivative. Pass rule=js.rules.Sobol(key, size), or use js.mcrps."
        )
        return _refused_in(p, message, "law", "truth", "measure")
    if p.dim > 2 and p.kernel._is_step and p.levels is None:
        return once_differentiable(
            p,
            "In more than two variables the default MCRPS is a mean over draws, with kinks that "
            "hide its second derivative. Pass rule=js.rules.Sobol(key, size) for one.",
        )
    return p


def on_nodes(p: Problem) -> Problem:
    if p.levels is not None:
        where = "in more than two variables" if p.dim > 2 else "on fixed nodes"
        p = _of_level_sets(p, f"A level set {where}")
    fix = "js.mcrps, or one or two variables" if p.nodes is None else "rule=None"
    step, message = p.kernel._is_step, partial(_STEP_ON_NODES.format, fix=fix)

    def jumps(law: Law) -> bool:
        return (step and law.has_atoms) or (p.kernel._is_pointwise and law.has_breaks)

    if (step and p.y is not None) or any(map(jumps, p.laws)):
        source = "measure" if p.nodes is None else "nodes"
        p = _refused_in(p, message("the nodes and the weight"), source)
    fixed = partial(refuse_derivative, message=message("the members or bin edges"))
    laws = [law.with_fixed_breaks(fixed) if jumps(law) else law for law in p.laws]
    p = p.replace(**dict(zip(("law", "truth"), laws, strict=False)))
    return _refused_in(p, message("y"), "y") if step else p
