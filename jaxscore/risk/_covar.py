"""CoVaR and the other measures of systemic risk, of a bivariate forecast."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import Dependence
from jaxscore.core.arrays import Numbers, cast, float_types, masked, require
from jaxscore.core.batches import broadcast_batch, map_batch
from jaxscore.core.covariance import deviations
from jaxscore.core.precision import widened
from jaxscore.core.pytree import pytree
from jaxscore.core.series import as_series
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT
from jaxscore.risk._distress import Distress
from jaxscore.scores.inputs import as_level, case_shape, in_range


@pytree
class Measures:
    """Variable 1's `var`, and the risk of variable 0 given that variable 1 is at most that.

    `delta_covar` is the `covar` less its value at `distress=0.5`. `coes` is the mean below the
    `covar`, and `mes` the whole mean.
    """

    var: Float[Array, "..."]
    covar: Float[Array, "..."]
    delta_covar: Float[Array, "..."]
    coes: Float[Array, "..."]
    mes: Float[Array, "..."]


def covar(
    joint: Forecast, *, level: Numbers, distress: Numbers | None = None
) -> Float[Array, "..."]:
    """The `level` quantile of variable 0, given that variable 1 is at most its `distress` quantile.

    It is F₀⁻¹(u), where C(u, distress) = level × distress, and is differentiable in every input.

    See Section 6.2 of the paper.

    Args:
        joint: A batch of bivariate `Joint`, `MultivariateNormal` or `MultivariateStudentT`.
        level: The probability of a worse loss. It broadcasts with the batch.
        distress: The probability of distress; by default `level`.

    >>> joint = js.Joint(js.copulas.Gaussian(0.5), [js.Normal(0, 1), js.Normal(0, 2)])
    >>> print(f"{js.risk.covar(joint, level=0.1):.4f}")
    -2.0194
    """
    return widened(_covar, _checked(joint, level, distress), (), float_types(joint)[0])


def measures(joint: Forecast, *, level: Numbers, distress: Numbers | None = None) -> Measures:
    """VaR, CoVaR, ΔCoVaR, CoES and MES, each differentiable.

    Distress is variable 1 at or below its quantile, as in Girardi and Ergün (2013); the ΔCoVaR of
    Adrian and Brunnermeier conditions on the quantile itself. CoES is the mean of the CoVaRs at the
    levels below `level`, so a point mass at the CoVaR counts in part.

    Args:
        joint: A batch of bivariate `Joint`, `MultivariateNormal` or `MultivariateStudentT`.
        level: The probability of a loss worse than the CoVaR. It broadcasts with the batch.
        distress: The probability of distress; by default `level`.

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


def _has_mean(joint: Any) -> Any:
    return (joint.margins[0] if isinstance(joint, Joint) else joint)._heaviness(False) < 1


def checked_joint(joint: Any) -> Forecast:
    if not isinstance(joint, Joint | MultivariateNormal | MultivariateStudentT):
        raise TypeError(
            "joint must be a js.Joint, js.MultivariateNormal or js.MultivariateStudentT, not "
            f"{type(joint).__name__}."
        )
    if joint.event_shape != (2,):
        raise ValueError(f"CoVaR needs two variables, but joint has {joint.event_shape[0]}.")
    return aligned(joint)


def _checked(joint: Forecast, level: Numbers, distress: Numbers | None) -> tuple[Any, ...]:
    joint = checked_joint(joint)
    levels = {"level": level, "distress": level if distress is None else distress}
    case_shape(
        joint=joint.batch_shape, **{k: as_level(v, True, k).shape for k, v in levels.items()}
    )
    return joint, *(as_series(value, name) for name, value in levels.items())


def _covar(joint: Forecast, level: Array, distress: Array, dtype: Any) -> Array:
    return covar_and_var(*cast((joint, level, distress), dtype))[0]


def _measures(joint: Forecast, level: Array, distress: Array, dtype: Any) -> Measures:
    return all_measures(*cast((joint, level, distress), dtype))


def _as_joint(forecast: Any) -> Joint:
    if isinstance(forecast, Joint):
        return forecast
    normal = isinstance(forecast, MultivariateNormal)
    matrix = forecast.cov if normal else forecast.scale_matrix
    scale = deviations(matrix)
    correlation = matrix / (scale[..., :, None] * scale[..., None, :])
    pairs = [(forecast.loc[..., j], scale[..., j]) for j in (0, 1)]
    if normal:
        return Joint(copulas.Gaussian.from_correlation(correlation), [Normal(*p) for p in pairs])
    copula = copulas.StudentT.from_correlation(correlation, forecast.df)
    return Joint(copula, [StudentT(forecast.df, *pair) for pair in pairs])


def covar_and_var(forecast: Forecast, level: Array, distress: Array) -> tuple[Array, Array]:
    """CoVaR, and variable 1's `distress` quantile."""

    def one(copula: Dependence, first: Law, second: Law, level: Array, distress: Array) -> Any:
        given, var = Distress.of(copula, first, second, distress)
        return var, given.quantile(level)

    var, value = _over_cases(one, forecast, level, distress, 16)
    return value, var


def all_measures(forecast: Forecast, level: Array, distress: Array) -> Measures:
    def one(copula: Dependence, first: Law, second: Law, level: Array, distress: Array) -> Any:
        given, var = Distress.of(copula, first, second, distress)
        usual = Distress.of(copula, first, second, jnp.full_like(distress, 0.5))[0]
        value = given.quantile(level)
        below, above = given.partial_moments(value)
        delta = value - usual.quantile(level)
        return var, value, delta, value - below / level, value - below + above

    *quantiles, coes, mes = _over_cases(one, forecast, level, distress, 256)
    return Measures(*quantiles, *(masked(a, _has_mean(forecast)) for a in (coes, mes)))


def _over_cases(
    fn: Callable[..., Any], forecast: Forecast, level: Array, distress: Array, work: int
) -> list[Array]:
    """`fn` of each case's three laws and two levels. Its first result is variable 1's VaR."""
    joint = _as_joint(forecast)
    batch = jnp.broadcast_shapes(joint.batch_shape, level.shape, distress.shape)
    parts: Any = [(joint.copula, joint.copula._checked()), *((m, m._law()) for m in joint.margins)]
    laws, valid = zip(
        *(broadcast_batch(law, part.batch_shape, batch) for part, law in parts), strict=True
    )
    levels = [jnp.broadcast_to(value, batch) for value in (level, distress)]
    valid_levels = [in_range(value, probability=True) for value in levels]
    levels = [jnp.where(good, value, 0.5) for good, value in zip(valid_levels, levels, strict=True)]
    work = max(work, laws[1].size, laws[2].size)
    var, *others = map_batch(lambda case: fn(*case), (*laws, *levels), batch, work)
    return [
        masked(var, valid[2], valid_levels[1]),
        *(masked(a, *valid, *valid_levels) for a in others),
    ]
