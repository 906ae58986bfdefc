"""`js.risk.covar` and `js.risk.measures`: the systemic risk that a bivariate forecast implies."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._law import CopulaLaw, copula_law
from jaxscore.core.arrays import Numbers, cast, float_types, known, masked, require
from jaxscore.core.covariance import deviations
from jaxscore.core.pytree import pytree
from jaxscore.core.series import as_series
from jaxscore.core.stacking import aligned
from jaxscore.engine.inputs import as_level, case_shape, in_range
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT
from jaxscore.risk._distress import Distress
from jaxscore.runtime.batches import broadcast_batch, map_batch
from jaxscore.runtime.precision import widened

_Inputs = tuple[Forecast, Array, Array]
_Arrays = tuple[Array, ...]


@pytree
class Measures:
    """The result of `measures`. Distress means that variable 1 is at or below `var`.

    Attributes:
        var: The value at risk, which is variable 1's `distress` quantile.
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
    """Compute the conditional value at risk (CoVaR) of variable 0, given distress in variable 1.

    The CoVaR is the `level` quantile of variable 0, given that variable 1 is at or below its
    `distress` quantile. If C is the copula and F₀ is the CDF of variable 0, then

        CoVaR = F₀⁻¹(u), where C(u, distress) = level × distress.

    It is differentiable in every input. See Section 6.2 of the paper.

    Args:
        joint: A bivariate `Joint`, `MultivariateNormal` or `MultivariateStudentT`, or a batch of
            them.
        level: The probability of falling below the CoVaR in distress. It broadcasts with the batch.
        distress: The probability of distress, which also broadcasts. The default is `level`.

    Returns:
        The CoVaR in the units of variable 0, with the broadcast shape of the batch, `level` and
        `distress`.

    >>> joint = js.Joint(js.copulas.Gaussian(0.5), [js.Normal(0, 1), js.Normal(0, 2)])
    >>> print(f"{js.risk.covar(joint, level=0.1):.4f}")
    -2.0194
    """
    return widened(_covar, _checked(joint, level, distress), (), float_types(joint)[0])


def measures(joint: Forecast, *, level: Numbers, distress: Numbers | None = None) -> Measures:
    """Compute five measures of systemic risk from a bivariate forecast of (X₀, X₁).

    The value at risk (VaR) is the `distress` quantile of X₁. The other four measures describe X₀
    given X₁ ≤ VaR:

    - The conditional value at risk (CoVaR) is its `level` quantile.
    - ΔCoVaR is the CoVaR minus the CoVaR at `distress=0.5`.
    - The conditional expected shortfall (CoES) is the mean of the CoVaRs at all levels below
      `level`. A point mass at the CoVaR therefore counts in part.
    - The marginal expected shortfall (MES) is E[X₀ | X₁ ≤ VaR].

    This is Girardi and Ergün's (2013) definition of distress. Adrian and Brunnermeier's ΔCoVaR
    conditions on X₁ = VaR instead. Every measure is differentiable.

    Args:
        joint: A bivariate `Joint`, `MultivariateNormal` or `MultivariateStudentT`, or a batch of
            them. Variable 0 must have a finite mean.
        level: The probability of falling below the CoVaR in distress. It broadcasts with the batch.
        distress: The probability of distress, which also broadcasts. The default is `level`.

    Returns:
        A `Measures` with the fields `var`, `covar`, `delta_covar`, `coes` and `mes`. Each has the
        broadcast shape of the batch, `level` and `distress`.

    >>> joint = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> result = js.risk.measures(joint, level=0.1)
    >>> print(f"{result.covar:.4f} {result.mes:.4f}")
    -2.0194 -0.8775
    """
    inputs = _checked(joint, level, distress)
    require(
        _has_mean(inputs[0]),
        "The tails of variable 0 are too heavy for CoES and MES to be finite: they need df > 1. "
        "js.risk.covar has no such limit",
    )
    return widened(_measures, inputs, (), float_types(joint)[0])


def _has_mean(joint: Forecast) -> Array | np.ndarray | bool:
    return (joint.margins[0] if isinstance(joint, Joint) else joint)._inverse_tail_index(False) < 1


def checked_joint(joint: object) -> Forecast:
    """Return the forecast with its batch axes aligned, or raise an error if it has no CoVaR."""
    if not isinstance(joint, Joint | MultivariateNormal | MultivariateStudentT):
        raise TypeError(
            "joint must be a js.Joint, js.MultivariateNormal or js.MultivariateStudentT, not "
            f"{type(joint).__name__}."
        )
    if joint.event_shape != (2,):
        raise ValueError(f"CoVaR needs two variables, but joint has {joint.event_shape[0]}.")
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


def _covar(joint: Forecast, level: Array, distress: Array, dtype: DTypeLike) -> Array:
    return covar_and_var(*cast((joint, level, distress), dtype))[0]


def _measures(joint: Forecast, level: Array, distress: Array, dtype: DTypeLike) -> Measures:
    return all_measures(*cast((joint, level, distress), dtype))


def _as_joint(forecast: Forecast) -> Joint:
    """Return the forecast as a copula and two margins."""
    if isinstance(forecast, Joint):
        return forecast
    assert isinstance(forecast, MultivariateNormal | MultivariateStudentT)
    matrix = forecast.cov if isinstance(forecast, MultivariateNormal) else forecast.scale_matrix
    scale = deviations(matrix)
    correlation = matrix / (scale[..., :, None] * scale[..., None, :])
    pairs = [(forecast.loc[..., j], scale[..., j]) for j in (0, 1)]
    if isinstance(forecast, MultivariateNormal):
        return Joint(copulas.Gaussian.from_correlation(correlation), [Normal(*p) for p in pairs])
    copula = copulas.StudentT.from_correlation(correlation, forecast.df)
    return Joint(copula, [StudentT(forecast.df, *pair) for pair in pairs])


def covar_and_var(forecast: Forecast, level: Array, distress: Array) -> tuple[Array, Array]:
    """Return the CoVaR and the VaR of a checked forecast, in the precision of the inputs."""

    def one(copula: CopulaLaw, first: Law, second: Law, level: Array, distress: Array) -> _Arrays:
        given, var = Distress.of(copula, first, second, distress)
        return var, given.quantile(level)

    var, value = _over_cases(one, forecast, level, distress, 16)
    return value, var


def all_measures(forecast: Forecast, level: Array, distress: Array) -> Measures:
    """Return the `Measures` of a checked forecast, in the precision of the inputs."""

    def one(copula: CopulaLaw, first: Law, second: Law, level: Array, distress: Array) -> _Arrays:
        given, var = Distress.of(copula, first, second, distress)
        at_median = Distress.of(copula, first, second, jnp.full_like(distress, 0.5))[0]
        value = given.quantile(level)
        below, above = given.partial_moments(value)
        delta = value - at_median.quantile(level)
        return var, value, delta, value - below / level, value - below + above

    *quantiles, coes, mes = _over_cases(one, forecast, level, distress, 256)
    return Measures(*quantiles, *(masked(a, jnp.asarray(_has_mean(forecast))) for a in (coes, mes)))


def _over_cases(
    fn: Callable[..., _Arrays], forecast: Forecast, level: Array, distress: Array, work: int
) -> list[Array]:
    """Apply `fn` to each case's copula, two margins and two levels. Invalid cases give NaN.

    The first result of `fn` must be the VaR, which is masked only by variable 1 and `distress`.
    """
    joint = _as_joint(forecast)
    batch = jnp.broadcast_shapes(joint.batch_shape, level.shape, distress.shape)
    parts = [broadcast_batch(copula_law(joint.copula), joint.copula.batch_shape, batch)]
    parts += [broadcast_batch(m._law(), m.batch_shape, batch) for m in joint.margins]
    laws, valid = zip(*parts, strict=True)
    levels = [jnp.broadcast_to(value, batch) for value in (level, distress)]
    valid_levels = [in_range(value, probability=True) for value in levels]
    levels = [jnp.where(good, value, 0.5) for good, value in zip(valid_levels, levels, strict=True)]
    work = max(work, laws[1].size, laws[2].size)
    var, *others = map_batch(lambda case: fn(*case), (*laws, *levels), batch, work)
    var = masked(var, valid[2], valid_levels[1])
    return [var, *(masked(a, *valid, *valid_levels) for a in others)]
