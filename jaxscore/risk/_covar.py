"""`js.risk.covar` and `js.risk.measures`: the systemic risk that a joint forecast implies."""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, known, masked, require
from jaxscore.core.pytree import pytree
from jaxscore.core.series import as_series
from jaxscore.core.stacking import aligned
from jaxscore.engine.inputs import as_level, case_shape, in_range
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.generic import GenericLaw
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.marginal import marginal
from jaxscore.forecasts.mixture_law import groups_of
from jaxscore.risk._distress import Distress, Regimes, in_distress
from jaxscore.risk._links import least_chance
from jaxscore.risk._sample_size import Sample, warn_if_noisy
from jaxscore.runtime.batches import broadcast_batch, map_batch
from jaxscore.runtime.precision import widened

_Inputs = tuple[Forecast, Array, Array]
_Arrays = tuple[Array, ...]
_Case = tuple[Distress | Regimes, Array, _Arrays]  # the distribution, the VaRs and other results


@pytree
class Measures:
    """The result of `measures`. In distress, variables 1 onwards are all at or below `var`.

    Attributes:
        var: The value at risk, which is variable 1's `distress` quantile. With d > 2 variables, it
            has a last axis of length d − 1, for variables 1 onwards.
        covar: The conditional value at risk, which is variable 0's `level` quantile in distress.
        delta_covar: `covar` minus the value that it would have with `distress=0.5`.
        coes: The conditional expected shortfall, which is variable 0's mean below `covar` in
            distress.
        mes: The marginal expected shortfall, which is variable 0's mean in distress.
    """

    var: Float[Array, "..."]
    covar: Float[Array, "..."]
    delta_covar: Float[Array, "..."]
    coes: Float[Array, "..."]
    mes: Float[Array, "..."]


def covar(
    joint: Forecast, *, level: Numbers, distress: Numbers | None = None
) -> Float[Array, "..."]:
    """Compute the conditional value at risk (CoVaR) of variable 0, given distress in the others.

    The CoVaR is the `level` quantile of variable 0, given that every other variable is at or below
    its value at risk (VaR), which is its own `distress` quantile. If F is the joint CDF, it is the
    least x for which

        F(x, VaR) ≥ level × F(∞, VaR).

    See Section 6.2 of the paper. It is differentiable in every input of a continuous forecast, but
    not in the members of a `MultivariateEnsemble`. Outside `jit`, an ensemble gets a warning if
    fewer than 10 of its members in distress lie beyond the CoVaR. With no member in distress, the
    CoVaR is undefined, and is NaN.

    Args:
        joint: A batch of forecasts of two or more variables, of any family.
        level: The probability of falling below the CoVaR in distress. It broadcasts with the batch.
        distress: The level of each VaR, which also broadcasts. The default is `level`.

    Returns:
        The CoVaR in the units of variable 0, with the broadcast shape of the batch, `level` and
        `distress`.

    >>> joint = js.Joint(js.copulas.Gaussian(0.5), [js.Normal(0, 1), js.Normal(0, 2)])
    >>> print(f"{js.risk.covar(joint, level=0.1):.4f}")
    -2.0194
    """
    value, sample = widened(_covar, _checked(joint, level, distress), (), float_types(joint)[0])
    warn_if_noisy(sample)
    return value


def measures(joint: Forecast, *, level: Numbers, distress: Numbers | None = None) -> Measures:
    """Compute five measures of systemic risk from a joint forecast of (X₀, X₁, ...).

    The value at risk (VaR) is the `distress` quantile of X₁, and of each later variable. Distress
    means that all of them are at or below their VaRs. The other measures describe X₀ in distress:

    - The conditional value at risk (CoVaR) is its `level` quantile.
    - ΔCoVaR is the CoVaR minus the CoVaR at `distress=0.5`.
    - The conditional expected shortfall (CoES) is the mean of the CoVaRs at all levels below
      `level`. A point mass at the CoVaR therefore counts in part.
    - The marginal expected shortfall (MES) is its mean.

    This is Girardi and Ergün's (2013) definition of distress. Adrian and Brunnermeier's ΔCoVaR
    conditions on X₁ = VaR instead. Derivatives and ensembles are treated as in `covar`.

    Args:
        joint: A batch of forecasts of two or more variables, of any family. Variable 0 must
            have a finite mean.
        level: The probability of falling below the CoVaR in distress. It broadcasts with the batch.
        distress: The level of each VaR, which also broadcasts. The default is `level`.

    Returns:
        A `Measures` with the fields `var`, `covar`, `delta_covar`, `coes` and `mes`. Each has the
        broadcast shape of the batch, `level` and `distress`. With d > 2 variables, `var` also has
        a last axis of length d − 1.

    >>> joint = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> result = js.risk.measures(joint, level=0.1)
    >>> print(f"{result.covar:.4f} {result.mes:.4f}")
    -2.0194 -0.8775
    """
    inputs = _checked(joint, level, distress)
    require(
        _tail_shape(inputs[0]) < 1,
        "The tails of variable 0 are too heavy for CoES and MES to be finite: they need df > 1. "
        "js.risk.covar has no such limit",
    )
    result, sample = widened(_measures, inputs, (), float_types(joint)[0])
    warn_if_noisy(sample, _tail_shape(inputs[0]))
    return result


def _tail_shape(joint: Forecast) -> Array | np.ndarray | float:
    """Return the Pareto shape of variable 0's tails. Its mean is finite if that is below 1."""
    with suppress(TypeError):  # A user's family has no formula for its margins.
        joint = joint.margins[0] if isinstance(joint, Joint) else marginal(joint, 0)
    return joint._inverse_tail_index(False)


def checked_joint(joint: object) -> Forecast:
    """Return the forecast with its batch axes aligned, or raise an error if it has no CoVaR."""
    if not isinstance(joint, Forecast) or not joint.event_shape:
        raise TypeError(
            "joint must be a forecast of two or more variables, such as a js.Joint or a "
            f"js.MultivariateEnsemble, not {type(joint).__name__}."
        )
    if joint.event_shape == (1,):
        raise ValueError("CoVaR needs two variables or more, but joint has 1.")
    return aligned(joint)


def one_probability(value: Numbers, name: str) -> float:
    """Return a level that must be a single concrete number between 0 and 1."""
    as_level(value, True, name)
    host = known(value, name)
    if host is None or host.ndim:
        raise TypeError(f"{name} must be one number, not an array or a traced value.")
    return float(host)


def _checked(joint: Forecast, level: Numbers, distress: Numbers | None) -> _Inputs:
    joint = checked_joint(joint)
    levels = {"level": level, "distress": level if distress is None else distress}
    shapes = {name: as_level(value, True, name).shape for name, value in levels.items()}
    case_shape(joint=joint.batch_shape, **shapes)
    return joint, as_series(level, "level"), as_series(levels["distress"], "distress")


def _covar(
    joint: Forecast, level: Array, distress: Array, dtype: DTypeLike
) -> tuple[Array, Sample]:
    value, _, _, sample = limits_and_chance(*cast((joint, level, distress), dtype))
    return value, sample


def _measures(
    joint: Forecast, level: Array, distress: Array, dtype: DTypeLike
) -> tuple[Measures, Sample]:
    def one(law: Law, level: Array, distress: Array) -> _Case:
        both, var = jax.vmap(in_distress, (None, 0))(law, jnp.append(distress, 0.5))
        value, at_median = jax.vmap(lambda given: given.quantile(level))(both)
        given = jax.tree.map(lambda leaf: leaf[0], both)
        below, above = given.partial_moments(value)
        means = value - below / level, value - below + above
        delta = masked(value - at_median, both.chance[1] >= least_chance(value))
        return given, var[0], (value, delta, *means)

    var, values, sample = _over_cases(one, *cast((joint, level, distress), dtype), 256)
    means = (masked(mean, jnp.asarray(_tail_shape(joint) < 1)) for mean in values[2:])
    return Measures(var, *values[:2], *means), sample


def all_measures(forecast: Forecast, level: Array, distress: Array) -> Measures:
    """Return the `Measures` of a checked forecast, in the precision of the inputs."""
    return _measures(forecast, level, distress, float_types(forecast, level, distress)[1])[0]


def limits_and_chance(
    forecast: Forecast, level: Array, distress: Array
) -> tuple[Array, Array, Array, Sample]:
    """Return the CoVaR, the VaR, the probability of distress, and the sample that they rest on."""

    def one(law: Law, level: Array, distress: Array) -> _Case:
        given, var = in_distress(law, distress)
        return given, var, (given.quantile(level), given.chance)

    var, (value, chance), sample = _over_cases(one, forecast, level, distress, 16)
    return value, var, chance, sample


def _over_cases(
    fn: Callable[[Law, Array, Array], _Case],
    forecast: Forecast,
    level: Array,
    distress: Array,
    nodes: int,
) -> tuple[Array, list[Array], Sample]:
    """Apply `fn` to each case's law and two levels. Invalid cases give NaN.

    `fn` evaluates the conditional CDF at about `nodes` points at once.
    """
    batch = jnp.broadcast_shapes(forecast.batch_shape, level.shape, distress.shape)
    law, valid = forecast._law()
    parts = groups_of(law)
    if any(isinstance(part, GenericLaw) for part in parts):
        law = law.for_smoothing(0)  # A user's family without a CDF becomes an ensemble.
    law, valid = broadcast_batch((law, valid), forecast.batch_shape, batch)
    levels = [jnp.broadcast_to(value, batch) for value in (level, distress)]
    valid_levels = [in_range(value, probability=True) for value in levels]
    levels = [jnp.where(good, value, 0.5) for good, value in zip(valid_levels, levels, strict=True)]

    def one(case: tuple[Law, Array, Array]) -> tuple[Array, _Arrays, Array, Array]:
        given, var, values = fn(*case)
        return var, values, *lax.stop_gradient((given.chance, given.noise))

    cases: tuple[Law, Array, Array] = law, levels[0], levels[1]
    several, members = law.dim > 2, isinstance(law, DiscreteLaw)
    work = nodes * law.work(0) if several and not members else max(nodes, law.size)
    var, values, chance, noise = map_batch(one, cases, batch, work, recompute=several)
    if several:
        var = masked(var, (valid & valid_levels[1])[..., None])
    else:  # The VaR of a Joint needs only its own margin to be valid.
        own = forecast.margins[1]._law()[1] if isinstance(forecast, Joint) else valid
        var = masked(var[..., 0], own, valid_levels[1])
    valid &= valid_levels[0] & valid_levels[1]
    sample = Sample.of(chance, noise, levels[0], valid)
    return var, [masked(value, valid, ~sample.empty) for value in values], sample
