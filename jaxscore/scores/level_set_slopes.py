"""Refusing each derivative of a level-set score that its method would get wrong."""

from typing import Any, NamedTuple

from jaxtyping import Array

from jaxscore.core.derivatives import once_differentiable, refuse_derivative
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.joint import JointLaw
from jaxscore.integration import lattice
from jaxscore.integration.frame import is_step
from jaxscore.integration.level_sets import staircase
from jaxscore.integration.levels import Levels
from jaxscore.kernels import Dirac, Ramp
from jaxscore.region import Region
from jaxscore.scores.level_set_methods import has_factors
from jaxscore.scores.setting import Setting

_USE_A_BAND = (
    "{} has no useful derivative at a single level. Pass band=b, such as half the level, for the "
    "mean score over the levels from level - b to level + b: it is proper and differentiable. "
    "To only log the score, wrap its inputs in jax.lax.stop_gradient."
)
_FIRST_ORDER = (
    "Level-set scores have first derivatives only. Use a quasi-Newton method such as js.fit, or "
    "an L² score such as js.mcrps."
)


class Inputs(NamedTuple):
    subjects: list[Any]  # a law or a Region, and for a divergence the truth
    y: Array | None
    levels: Levels
    setting: Setting


def _each_array(inputs: Inputs, guard: Any, message: str) -> Inputs:
    subjects, y, levels, setting = inputs
    subjects, y, levels, kernel, measure, nodes = guard(
        (subjects, y, levels, setting.kernel, setting.measure, setting.nodes), message
    )
    return Inputs(
        subjects, y, levels, setting._replace(kernel=kernel, measure=measure, nodes=nodes)
    )


def guarded(inputs: Inputs) -> Inputs:
    inputs = _each_array(inputs, once_differentiable, _FIRST_ORDER)
    subjects, y, levels, setting = inputs
    if isinstance(subjects[0], Region):
        message = (
            "The score of a Region has no derivatives. Score a forecast, or use stop_gradient."
        )
        return _each_array(inputs, refuse_derivative, message)
    if levels.band is None:
        return _at_one_level(inputs)
    if setting.nodes is not None:
        setting, subjects, y = setting.guarded(subjects, y)
    setting, subjects = setting.guarded_draws(subjects)
    return Inputs(subjects, y, levels, setting)


def _without_a_curve(law: Any, setting: Setting) -> str | None:
    """The reason, if the method does not follow the set's boundary."""
    if law.dim > 2:
        exact = isinstance(law, Atoms) and staircase.is_affordable(law) and setting.nodes is None
        if not (exact and is_step(setting.kernel) and has_factors(setting)):
            return "A level set in more than two variables"
    elif setting.nodes is not None:
        return "A level-set score on fixed nodes"
    if not isinstance(setting.kernel, Ramp):
        kind = "density" if isinstance(setting.kernel, Dirac) else "Gaussian or Custom kernel's"
        return f"A {kind} level set"
    return None


def _at_one_level(inputs: Inputs) -> Inputs:
    (law, *truth), y, levels, setting = inputs

    def refused(value: Any, what: str) -> Any:
        return refuse_derivative(value, _USE_A_BAND.format(what))

    if reason := _without_a_curve(law, setting):
        return _each_array(inputs, refuse_derivative, _USE_A_BAND.format(reason))
    if is_step(setting.kernel) and lattice.is_discrete(law):
        what = "In its weights, its copula or the level, an ensemble's CDF level set"
        law, levels = _only_members(law, lambda value: refused(value, what)), refused(levels, what)
    if truth or (law.dim == 2 and not has_factors(setting)):
        what = "In anything but the forecast, a divergence or a score under js.weights.Density"
        truth, y, levels, measure = refused((truth, y, levels, setting.measure), what)
        setting = setting._replace(measure=measure)
    return Inputs([law, *truth], y, levels, setting)


def _only_members(law: Any, guard: Any) -> Any:
    if isinstance(law, JointLaw):
        margins = tuple(_only_members(margin, guard) for margin in law.margins)
        return with_fields(law, copula=guard(law.copula), margins=margins)
    return with_fields(law, weights=guard(law.weights))
