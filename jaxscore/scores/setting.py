"""Turning a forecast, a kernel, a weight and a rule into the parts of a problem."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import Shape, cast, float_types
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law, with_density, with_log_prob
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.integration.problem import (
    INTEGRALS,
    OF_MOMENTS,
    OF_QUANTILES,
    Kind,
    NodeSet,
    Options,
    Problem,
)
from jaxscore.kernels import Heaviside, Ramp
from jaxscore.scores import conditions
from jaxscore.weights._measures import Distribution

_DEFAULT_NODES = 2**16
_CHOOSE_A_WEIGHT = (
    "Choose a weight that covers the data, such as weight=js.weights.Uniform(low, high) or "
    "js.weights.Normal(loc, scale)."
)


def pose(
    options: Options, kernel: Any, weight: Any, rule: Any, dtype: Any
) -> tuple[Problem, Array]:
    """A problem with no forecast or observations yet, and whether its settings are valid."""
    event_shape, mirrored = options.event_shape, isinstance(kernel, Heaviside) and kernel.upper
    kernel, valid = (Ramp(0) if kernel._is_step else kernel)._resolved(event_shape, dtype)
    measure, nodes = None, None
    if weight is not None:
        measure, good = weight._measure(math.prod(event_shape), dtype)
        valid &= good
    if options.kind not in INTEGRALS:
        options = options._replace(mirrored=mirrored)
        return Problem.of(options, kernel=kernel, measure=measure, rule=rule), jnp.asarray(valid)
    if isinstance(rule, rules.Nodes):
        nodes, good = _given(rule, event_shape, dtype)
        valid &= good
    elif isinstance(rule, rules.MonteCarlo | rules.Sobol):
        nodes = _drawn(rule, measure, dtype)
    elif isinstance(measure, Distribution) and isinstance(measure.law, DiscreteLaw):
        nodes = NodeSet(measure.law.points, measure.law.probs)
    if mirrored:
        measure = None if measure is None else measure.mirrored()
        nodes = None if nodes is None else nodes._replace(z=-nodes.z)
    budget = rule.size if isinstance(rule, rules.Quadrature) else None
    p = Problem.of(
        options._replace(budget=budget, mirrored=mirrored),
        kernel=kernel,
        measure=measure,
        nodes=nodes,
    )
    if nodes is None:
        _require_finite(p)
    return p, jnp.asarray(valid)


def _given(rule: rules.Nodes, event_shape: Shape, dtype: Any) -> tuple[NodeSet, Array]:
    z = cast(rule.z, dtype)
    if z.shape[1:] != event_shape:
        wanted = f"(M, {event_shape[0]})" if event_shape else "(M,)"
        raise ValueError(f"For this forecast the nodes must have shape {wanted}, not {z.shape}.")
    valid = jnp.isfinite(z).all()
    z = jnp.where(valid, with_variable_axis(z, event_shape), 0.0)
    return NodeSet(z, jnp.full(len(z), 1 / len(z), dtype)), valid


def _drawn(rule: Any, measure: Any, dtype: Any) -> NodeSet:
    if not measure.has_finite_mass:
        raise ValueError(f"Drawing nodes needs a weight of finite mass. {_CHOOSE_A_WEIGHT}")
    z, mass = measure.draws(rule._uniforms(measure.uniforms, dtype))
    return NodeSet(z, jnp.broadcast_to(mass / len(z), len(z)))


def with_default_nodes(p: Problem) -> Problem:
    """On fixed Sobol nodes, and with laws whose CDFs are no finer than those need."""
    cheap = all(isinstance(law, DiscreteLaw) for law in p.laws)
    rule = rules.Sobol(jax.random.key(0), _DEFAULT_NODES // (1 if cheap else 2))
    law, truth = (None if law is None else law.coarse() for law in (p.law, p.truth))
    return p.replace(law=law, truth=truth, nodes=_drawn(rule, p.measure, float_types(law)[1]))


def _require_finite(p: Problem) -> None:
    """Refuse a weight under which the score's integral diverges, or is not known to converge."""
    kernel, measure, is_crps = p.kernel, p.measure, p.kernel._is_step and p.dim == 1
    if not (kernel._is_integrable or kernel._is_monotone or measure.has_finite_mass):
        raise ValueError(
            f"A {type(kernel).__name__} kernel needs a weight of finite mass. {_CHOOSE_A_WEIGHT}"
        )
    if kernel._is_monotone and not (measure.bounded_above or (is_crps and not p.options.reduced)):
        hint = " Or pass reduced=False." if is_crps else ""
        raise ValueError(
            "This score's integral diverges under a weight that extends to infinity, as the "
            f"default h = 1 does. {_CHOOSE_A_WEIGHT}{hint}"
        )


def law_of(forecast: Forecast, kernel: Any, dtype: Any) -> tuple[Law, Array]:
    """The forecast's law in the form this kernel needs, and which cases are good."""
    law, valid = cast(forecast, dtype)._law()
    return _for_kernel(law, kernel), valid


def _for_kernel(law: Law, kernel: Any) -> Law:
    return with_density(law) if kernel._is_pointwise else law.for_smoothing(kernel._order)


def law_for(p: Problem, forecast: Forecast, dtype: Any) -> tuple[Law, Array]:
    """`law_of`, as the problem sees it."""
    kind = p.options.kind
    if kind in OF_QUANTILES:
        return cast(forecast, dtype)._quantile_function()
    law, valid = cast(forecast, dtype)._law()
    if kind is Kind.LOG:
        return with_log_prob(law), valid
    if kind in OF_MOMENTS:
        return law, valid
    if not _has_formula(p.replace(law=law)):
        law = _for_kernel(law, p.kernel)
    if kind in (Kind.ENERGY, Kind.VARIOGRAM, Kind.PROJECTED):  # a CDF may not give their draws
        law = law.for_smoothing(None)
    if p.options.fair and isinstance(law, DiscreteLaw):
        valid &= (law.weights > 0).sum(-1) > 1
    if p.options.budget is not None and p.dim > 2 and not isinstance(law, DiscreteLaw):
        raise ValueError(
            "js.rules.Quadrature is for one or two variables. For more, use rule=None or "
            "rule=js.rules.Sobol(key, size)."
        )
    return law.mirrored() if p.options.mirrored else law, valid


def _has_formula(p: Problem) -> bool:
    """Whether the law serves as it is: one variable's own CRPS, or its CDF at single points."""
    if p.options.kind in (Kind.PROBABILITY, Kind.PIT):
        return isinstance(p.law, UnivariateLaw) and p.kernel._is_monotone
    return p.options.kind is Kind.L2 and conditions.own_crps(p)


def points_for(p: Problem, y: Array) -> tuple[Array, Array]:
    """Observations (..., d), with zeros in place of bad ones, and which are good."""
    y = with_variable_axis(y, p.options.event_shape)
    valid = jnp.isfinite(y).all(-1)
    return jnp.where(valid[..., None], -y if p.options.mirrored else y, 0.0), valid
