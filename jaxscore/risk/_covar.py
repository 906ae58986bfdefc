"""CoVaR of a bivariate forecast."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import Dependence, LogTails
from jaxscore.core.arrays import Numbers, cast, float_types, masked, open_interval
from jaxscore.core.batches import broadcast_batch, map_batch
from jaxscore.core.covariance import deviations
from jaxscore.core.precision import widened
from jaxscore.core.series import as_series
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.normal import MultivariateNormal, Normal
from jaxscore.forecasts.student import MultivariateStudentT, StudentT
from jaxscore.scores.inputs import as_level, case_shape, in_range
from jaxscore.special.roots import find_root, moving_root


def covar(
    joint: Forecast, *, level: Numbers, distress: Numbers | None = None
) -> Float[Array, "..."]:
    """The `level` quantile of variable 0, given that variable 1 is at most its `distress` quantile.

    It is F₀⁻¹(u), where C(u, distress) = level × distress, and is differentiable in every input.

    Args:
        joint: A batch of bivariate `Joint`, `MultivariateNormal` or `MultivariateStudentT`.
        level: The probability of a worse loss. It broadcasts with the batch.
        distress: The probability of distress; by default `level`.

    >>> joint = js.Joint(js.copulas.Gaussian(0.5), [js.Normal(0, 1), js.Normal(0, 2)])
    >>> print(f"{js.risk.covar(joint, level=0.1):.4f}")
    -2.0194
    """
    if not isinstance(joint, Joint | MultivariateNormal | MultivariateStudentT):
        raise TypeError(
            "joint must be a js.Joint, js.MultivariateNormal or js.MultivariateStudentT, not "
            f"{type(joint).__name__}."
        )
    if joint.event_shape != (2,):
        raise ValueError(f"CoVaR needs two variables, but joint has {joint.event_shape[0]}.")
    levels = {"level": level, "distress": level if distress is None else distress}
    case_shape(
        joint=joint.batch_shape, **{k: as_level(v, True, k).shape for k, v in levels.items()}
    )
    inputs = joint, *(as_series(value, name) for name, value in levels.items())
    return widened(_covar, inputs, (), float_types(joint)[0])


def _covar(joint: Forecast, level: Array, distress: Array, dtype: Any) -> Array:
    return covar_and_var(*cast((joint, level, distress), dtype))[0]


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
    joint = _as_joint(forecast)
    batch = jnp.broadcast_shapes(joint.batch_shape, level.shape, distress.shape)
    parts: Any = [(joint.copula, joint.copula._checked()), *((m, m._law()) for m in joint.margins)]
    laws, valid = zip(
        *(broadcast_batch(law, part.batch_shape, batch) for part, law in parts), strict=True
    )
    levels = [jnp.broadcast_to(value, batch) for value in (level, distress)]
    sensible = [in_range(value, probability=True) for value in levels]
    levels = [jnp.where(good, value, 0.5) for good, value in zip(sensible, levels, strict=True)]
    both = map_batch(lambda case: _one_case(*case), (*laws, *levels), batch, 16)
    return masked(both[..., 0], *valid, *sensible), masked(both[..., 1], valid[2], sensible[1])


def _one_case(copula: Dependence, loser: Law, cause: Law, level: Array, distress: Array) -> Array:
    var = cause.quantile(distress[None])
    # A margin with atoms can hold more than `distress` at or below its quantile.
    chance = cause.lower_moment((lax.stop_gradient(var),), 0) if cause.has_atoms else distress[None]

    def excess(u: Array, copula: Dependence = copula, v: Array = chance, p: Array = level) -> Array:
        return copula._tail_cdf((LogTails.of(u), LogTails.of(v))) / (p * v) - 1

    fixed, v, p = lax.stop_gradient((copula, chance, level))
    u = find_root(lambda u: excess(u, fixed, v, p), p * v, 1 - v * (1 - p))
    u = open_interval(moving_root(excess, u))
    return jnp.concatenate([loser.quantile(u), var])
