"""Turning the kernel, weight and rule of an L² or level-set score into the parts of an integral."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import Shape, cast, float_types
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.core.warn import warn
from jaxscore.engine.call import Batch, Call
from jaxscore.engine.inputs import Rule
from jaxscore.engine.problem import Draws, ForecastProblem
from jaxscore.engine.quadrature.nodes import CHOOSE_A_WEIGHT, drawn_nodes
from jaxscore.engine.quadrature.problem import FEWEST_ROUGH, Integral, IntegralT, NodeSet
from jaxscore.engine.quadrature.range_warnings import warn_if_out_of_range
from jaxscore.engine.quadrature.surface import for_kernel
from jaxscore.engine.quadrature.tabulated import needs_table
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._families import Weight
from jaxscore.weights._measures import Distribution


@pytree
class IntegralCall(Call):
    """The settings that the L² and level-set scores share."""

    squares_g: ClassVar[bool]  # whether the integrand is quadratic in g

    kernel: Smoother
    rule: Rule | None
    reduced: bool = static()
    is_divergence: bool = static()

    @property
    def mirrored(self) -> bool:
        return self.kernel.upper

    def check(self, batch: Batch) -> list[Array | bool]:
        kernel, weight, dim = self.kernel, batch.weight, math.prod(batch.event_shape)
        dtype = float_types(batch.forecasts, batch.y)[0]
        warn_if_out_of_range(batch.y, dim, kernel, aligned(weight, 1), dtype, self.squares_g)
        finite = [
            finite_cases(a, kernel, weight, self.rule, self.squares_g) for a in batch.forecasts
        ]
        may_be_rough = batch.forecasts and self.rule is None and dim >= FEWEST_ROUGH
        if may_be_rough and _is_rough.eval_shape(self, with_fields(batch, y=None)) is not None:
            warn(
                f"In {dim} variables this score is estimated from quasi-random points, and for "
                "strongly correlated forecasts it can err by more than 5%. Score pairs of "
                "variables with js.marginal, or use js.centred_mcrps or js.energy_score."
            )
        return finite

    def with_settings(
        self, problem: IntegralT, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[IntegralT, Array]:
        """Return the problem with its kernel, measure and nodes, and whether those are valid."""
        kernel, valid = self.kernel.unreflected().resolved(problem.event_shape, dtype)
        rule, measure, nodes = self.rule, None, None
        if weight is not None:
            measure, good = weight._measure(problem.dim, dtype)
            valid &= good
        if isinstance(rule, rules.Nodes):
            nodes, good = _given_nodes(rule, problem.event_shape, dtype)
            valid &= good
        elif isinstance(rule, Draws) and measure is not None:
            nodes = drawn_nodes(rule, measure, dtype)
        elif isinstance(measure, Distribution) and isinstance(measure.law, DiscreteLaw):
            nodes = NodeSet(measure.law.points, measure.law.probs)
        if self.mirrored:
            measure = None if measure is None else measure.mirrored()
            nodes = None if nodes is None else nodes._replace(z=-nodes.z)
        budget = rule.size if isinstance(rule, rules.Quadrature) else None
        problem = problem.replace(kernel=kernel, measure=measure, nodes=nodes, budget=budget)
        problem = problem.replace(reduced=self.reduced, is_divergence=self.is_divergence)
        if nodes is None:
            _require_convergence(problem)
        return problem, jnp.asarray(valid)

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        if not self.serves_unsmoothed(problem.replace(law=law)):
            law = for_kernel(law, self.kernel)
        is_quadrature = isinstance(self.rule, rules.Quadrature)
        if is_quadrature and problem.dim > 2 and not isinstance(law, DiscreteLaw):
            raise ValueError(
                "js.rules.Quadrature is for one or two variables. For more, use rule=None or "
                "rule=js.rules.Sobol(key, size)."
            )
        return law, valid

    def serves_unsmoothed(self, problem: ForecastProblem) -> bool:
        """Return whether the law has a formula for the score, so that g is never evaluated."""
        return False

    def recomputes(self, problem: ForecastProblem) -> bool:
        assert isinstance(problem, Integral)
        exact = all(isinstance(law, DiscreteLaw) for law in problem.laws)
        is_sampled = problem.nodes is None and problem.dim > 2 and not exact
        return is_sampled or any(needs_table(law, problem.kernel) for law in problem.laws)


@jax.jit
def _is_rough(call: IntegralCall, batch: Batch) -> bool | None:
    """Return True or None. They differ in structure, so JAX caches the answer with the trace."""
    problem = call.pose_batch(batch.for_computing())[0]
    return problem.dim >= problem.choose().rough_from(problem) or None


def _given_nodes(rule: rules.Nodes, event_shape: Shape, dtype: DTypeLike) -> tuple[NodeSet, Array]:
    z = cast(rule.z, dtype)
    if z.shape[1:] != event_shape:
        wanted = f"(M, {event_shape[0]})" if event_shape else "(M,)"
        raise ValueError(f"For this forecast the nodes must have shape {wanted}, not {z.shape}.")
    valid = jnp.isfinite(z).all()
    z = jnp.where(valid, with_variable_axis(z, event_shape), 0.0)
    return NodeSet(z, jnp.full(len(z), 1 / len(z), dtype)), valid


def _require_convergence(problem: Integral) -> None:
    """Raise an error if the integral diverges under this weight, or is not known to converge."""
    kernel, measure = problem.kernel, problem.measure
    is_crps = kernel.is_step and problem.dim == 1
    if not (kernel.is_integrable or kernel.is_monotone or measure.has_finite_mass):
        name = type(kernel).__name__.removesuffix("Smoother")
        raise ValueError(f"A {name} kernel needs a weight of finite mass. {CHOOSE_A_WEIGHT}")
    if kernel.is_monotone and not (measure.bounded_above or (is_crps and not problem.reduced)):
        hint = " Or pass reduced=False." if is_crps else ""
        raise ValueError(
            "This score's integral diverges under a weight that extends to infinity, as the "
            f"default h = 1 does. {CHOOSE_A_WEIGHT}{hint}"
        )
