"""Kernel, weight and rule, resolved into what the methods compute with."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import Shape, cast
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Law, with_density
from jaxscore.integration.frame import is_step
from jaxscore.integration.nodes import NodeSet
from jaxscore.integration.tabulated import needs_table
from jaxscore.kernels import Custom, Dirac, Gaussian, Heaviside, Ramp
from jaxscore.weights._measures import Distribution

L = TypeVar("L", bound=Law)

_DEFAULT_SOBOL_SIZE = 2**16
_CHOOSE_A_WEIGHT = (
    "Choose a weight that covers the data, such as weight=js.weights.Uniform(low, high) or "
    "js.weights.Normal(loc, scale)."
)
_STEP_ON_NODES = (
    "On fixed nodes this score is a step function of {}, so it has no useful derivative "
    "there. Use {}, or wrap that input in jax.lax.stop_gradient."
)


class Setting(NamedTuple):
    """The upper Heaviside kernel is the lower one in a mirror, and both are `Ramp(0)`."""

    kernel: Any
    measure: Any  # None only beside nodes
    nodes: NodeSet | None
    size: int | None  # of a Quadrature rule
    mirrored: bool
    valid: Array
    chosen: bool = True  # whether any nodes are the user's choice

    def law(self, law: L) -> L:
        return law.mirrored() if self.mirrored else law

    def points(self, y: Array, event_shape: Shape) -> tuple[Array, Array]:
        """Observations (..., d), with zeros in place of bad ones, and which are good."""
        y = with_variable_axis(y, event_shape)
        valid = jnp.isfinite(y).all(-1)
        return jnp.where(valid[..., None], -y if self.mirrored else y, 0.0), valid

    def holds_much(self, *laws: Any) -> bool:
        """Whether a case's draws or table are too large to keep for reverse mode."""
        drawn = (isinstance(a, Law) and a.dim > 2 and not isinstance(a, Atoms) for a in laws)
        return (self.nodes is None and any(drawn)) or any(needs_table(a, self.kernel) for a in laws)

    def require_plane_for_quadrature(self, laws: list[Law]) -> None:
        if self.size is not None and any(a.dim > 2 and not isinstance(a, Atoms) for a in laws):
            raise ValueError(
                "js.rules.Quadrature is for one or two variables. For more, use rule=None or "
                "rule=js.rules.Sobol(key, size)."
            )

    def with_default_nodes(self, laws: list[Law], dtype: Any) -> tuple["Setting", list[Law]]:
        """Fixed Sobol nodes, for the cases that have no better method, and laws to suit them."""
        cheap = all(isinstance(law, Atoms) for law in laws)
        rule = rules.Sobol(jax.random.key(0), _DEFAULT_SOBOL_SIZE // (1 if cheap else 2))
        setting = self._replace(nodes=_drawn(rule, self.measure, dtype), chosen=False)
        return setting, [law.coarse() for law in laws]

    def guarded_draws(self, laws: list[Law]) -> tuple["Setting", list[Law]]:
        """The inputs, refusing the derivatives of a density with jumps at draws that move."""
        drawn = self.nodes is None and laws[0].dim > 2 and isinstance(self.kernel, Dirac)
        if not (drawn and any(law.has_breaks for law in laws)):
            return self, laws
        laws, measure = refuse_derivative(
            (laws, self.measure),
            "In more than two variables this score is a mean over draws that jump between bins, "
            "so it has no useful derivative. Pass rule=js.rules.Sobol(key, size), or use js.mcrps.",
        )
        return self._replace(measure=measure), laws

    def guarded(self, laws: list[Law], y: Array | None) -> tuple["Setting", list[Law], Any]:
        """The inputs, refusing each derivative that fixed nodes would get wrong."""
        step = is_step(self.kernel)
        fix = "rule=None" if self.chosen else "js.mcrps, or one or two variables"

        def guard(value: Any, name: str) -> Any:
            return refuse_derivative(value, _STEP_ON_NODES.format(name, fix))

        def jumps(law: Law) -> bool:
            return (step and law.has_atoms) or (isinstance(self.kernel, Dirac) and law.has_breaks)

        def fixed(law: Law) -> Law:
            return law.with_fixed_breaks(lambda points: guard(points, "the members or bin edges"))

        nodes = self.nodes
        if (step and y is not None) or any(map(jumps, laws)):
            nodes = guard(nodes, "the nodes and the weight")
        laws = [fixed(law) if jumps(law) else law for law in laws]
        return self._replace(nodes=nodes), laws, guard(y, "y") if step else y


def resolve(kernel: Any, weight: Any, rule: Any, event_shape: Shape, dtype: Any) -> Setting:
    mirrored = isinstance(kernel, Heaviside) and kernel.upper
    kernel = Ramp(0) if isinstance(kernel, Heaviside) else kernel
    kernel, valid = kernel._resolved(event_shape, dtype)
    measure, nodes = None, None
    if weight is not None:
        measure, good = weight._measure(math.prod(event_shape), dtype)
        valid &= good
    if isinstance(rule, rules.Nodes):
        nodes, good = _given(rule, event_shape, dtype)
        valid &= good
    elif isinstance(rule, rules.MonteCarlo | rules.Sobol):
        nodes = _drawn(rule, measure, dtype)
    elif isinstance(measure, Distribution) and isinstance(measure.law, Atoms):
        nodes = NodeSet(measure.law.points, measure.law.shares)
    if mirrored:
        measure = None if measure is None else measure.mirrored()
        nodes = None if nodes is None else nodes._replace(z=-nodes.z)
    size = rule.size if isinstance(rule, rules.Quadrature) else None
    return Setting(kernel, measure, nodes, size, mirrored, jnp.asarray(valid))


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


def law_of(forecast: Forecast, kernel: Any, dtype: Any) -> tuple[Law, Array]:
    """The forecast's law in the form this kernel needs, and which cases are good."""
    law, valid = cast(forecast, dtype)._law()
    if isinstance(kernel, Dirac):
        return with_density(law), valid
    order = 0 if isinstance(kernel, Heaviside) else getattr(kernel, "order", None)
    return law.for_smoothing(order), valid


def require_finite(setting: Setting, dim: int, reduced: bool) -> None:
    """Refuse a weight under which the score's integral diverges, or is not known to converge."""
    kernel, measure = setting.kernel, setting.measure
    if setting.nodes is not None or isinstance(kernel, Dirac | Gaussian):
        return
    if isinstance(kernel, Custom):
        if not measure.has_finite_mass:
            raise ValueError(f"A Custom kernel needs a weight of finite mass. {_CHOOSE_A_WEIGHT}")
    elif not (measure.bounded_above or (is_step(kernel) and dim == 1 and not reduced)):
        hint = " Or pass reduced=False." if is_step(kernel) and dim == 1 else ""
        raise ValueError(
            "This score's integral diverges under a weight that extends to infinity, as the "
            f"default h = 1 does. {_CHOOSE_A_WEIGHT}{hint}"
        )


def density_weight_at(setting: Setting, y: Array) -> Array:
    """h(y), which the Dirac kernel needs even beside given nodes."""
    if setting.measure is None:
        raise ValueError(
            "The Dirac kernel uses h(y), so pass the weight that the nodes were drawn from."
        )
    return setting.measure.density(tuple(y[..., j] for j in range(y.shape[-1])))


def beyond_quadrature(what: str) -> ValueError:
    return ValueError(
        f"{what} can be integrated by quadrature in one or two variables only. For more, pass a "
        "weight of finite mass and rule=js.rules.Sobol(key, size)."
    )
