"""The normal forecast whose covariance is of low rank plus a diagonal, and its law."""

import dataclasses
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxscore.core import bijectors, covariance
from jaxscore.core.arrays import Numbers, Shape, divide, joint_shape, masked
from jaxscore.core.bijectors import Bijector
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.points import Point, coordinates, stacked
from jaxscore.core.pytree import pytree, set_fields, unchecked, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.elliptical import computed_field
from jaxscore.forecasts.normal import Normal, NormalLaw
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special import correlated, normal, woodbury

_POINTS = correlated.CDF_POINTS
_dot = partial(jnp.matmul, precision="highest")


@pytree
class LowRankNormal(Parametric):
    """A normal forecast of d variables that are driven by k common factors.

    It is the law of `loc` + `factor` Z + `scale` ε, where Z and ε are independent standard normal
    vectors. Its covariance is therefore

        factor factor′ + diag(scale²).

    Its log, energy and Dawid-Sebastiani scores take time proportional to d k². Like its draws and
    marginals, they never form a d × d matrix. The other scores treat it as a `MultivariateNormal`.

    Args:
        loc: The mean, of shape `(..., d)`.
        factor: The loadings of each variable on the factors, of shape `(..., d, k)`.
        scale: The standard deviation of each variable's own noise, which must be positive. It has
            shape `(..., d)`. A scalar, or a last axis of length 1, is shared by the variables.

    >>> forecast = js.LowRankNormal([0, 0, 0], [[1], [1], [2]], [1, 1, 1])
    >>> print(f"{js.log_score(forecast, [0, 0, 0]):.4f}")
    3.7298
    """

    _constraints: ClassVar = {"loc": REAL, "factor": REAL, "scale": POSITIVE}
    _axes: ClassVar = {
        "loc": ("variables",),
        "factor": ("variables", "factors"),
        "scale": ("variables",),
    }

    loc: Float[Array, "... d"]
    factor: Float[Array, "... d k"]
    scale: Float[Array, "... d"]

    def __init__(self, loc: Numbers, factor: Numbers, scale: Numbers) -> None:
        self._store(loc=loc, factor=factor, scale=scale)
        if (event := self.loc.shape[-1:]) in ((), (0,)):
            fix = "For a univariate forecast, use js.Normal."
            raise ValueError(f"loc must be (..., d), not {self.loc.shape}. {fix}")
        if self.factor.shape[-2:-1] != event or not self.factor.shape[-1]:
            raise ValueError(
                f"factor must be (..., {event[0]}, k), with one row per variable and at least one "
                f"column, not {self.factor.shape}."
            )
        if self.scale.shape[-1:] in ((), (1,)):
            set_fields(self, scale=jnp.broadcast_to(self.scale, self.scale.shape[:-1] + event))
        if self.scale.shape[-1:] != event:
            raise ValueError(f"scale must be (..., {event[0]}), not {self.scale.shape}.")
        joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    @property
    def cov(self) -> Float[Array, "... d d"]:
        """The covariance matrix, which is computed each time that it is read."""
        forecast = aligned(self)
        shared, own = jnp.broadcast_arrays(
            covariance.squared(forecast.factor), covariance.diagonal_matrix(forecast.scale**2)
        )
        return shared + own

    def _law(self) -> tuple[NormalLaw, Array]:
        family, valid = self._with_placeholders()
        loc, loadings, noise = family.loc, family.factor, family.scale
        if loc.shape[-1] <= max(loadings.shape[-1], 2):  # a full matrix is then no larger
            lower = covariance.factor_of_low_rank(loadings, noise)
            return NormalLaw(loc, *covariance.split_factor(lower), lower, _POINTS), valid
        fields = {"loc": loc, "scale": _deviations(loadings, noise), "points": _POINTS}
        fields |= {"correlation": None, "cholesky": None, "loadings": loadings, "noise": noise}
        return unchecked(LowRankLaw, **fields), valid

    def _marginal(self, variables: Array) -> Forecast:
        loc, scale = (jnp.take(a, variables, -1) for a in (self.loc, self.scale))
        factor = jnp.take(self.factor, variables, -2)
        if variables.ndim:
            return with_fields(self, loc=loc, factor=factor, scale=scale)
        return unchecked(Normal, loc=loc, scale=_deviations(factor, scale))

    def _bijectors(self) -> dict[str, Bijector]:
        unit = _deviations(self.factor, self.scale)
        return {
            "loc": bijectors.real(self.loc, unit),
            "factor": bijectors.real(self.factor, unit[..., None]),
            "scale": bijectors.positive(self.scale),
        }


def _deviations(loadings: Array, noise: Array) -> Array:
    """Return each variable's standard deviation, or NaN with no gradient if it is invalid."""
    loadings, noise = jnp.broadcast_arrays(loadings, noise[..., None])
    row = jnp.concatenate([loadings, noise[..., :1]], -1)
    valid = jnp.isfinite(row).all(-1) & (row[..., -1] > 0)
    return masked(covariance.row_norms(jnp.where(valid[..., None], row, 1.0)), valid)


def _correlation(law: "LowRankLaw") -> Array:
    shared = covariance.squared(divide(law.loadings, law.scale[..., None]))
    return jnp.where(covariance.diagonal_matrix(jnp.ones_like(law.scale)) > 0, 1.0, shared)


@pytree
class LowRankLaw(NormalLaw):
    """The law of a `LowRankNormal` with more variables than factors.

    It stores no `correlation`. That matrix and its `factor` are computed if a method reads them.
    """

    correlation: Float[Array, "d d"] = dataclasses.field(
        default=computed_field("correlation", _correlation), kw_only=True
    )
    loadings: Float[Array, "d k"]
    noise: Float[Array, " d"]

    @property
    def factor(self) -> Float[Array, "d d"]:
        return divide(covariance.factor_of_low_rank(self.loadings, self.noise), self.scale[:, None])

    @property
    def uniforms(self) -> int:
        return sum(self.loadings.shape[-2:])

    def projected(self, unit: Array) -> NormalLaw:
        spread = jnp.concatenate([_dot(unit, self.loadings), unit * self.noise])
        return NormalLaw.univariate((self.loc * unit).sum(), covariance.row_norms(spread))

    def mahalanobis(self, z: Point) -> tuple[Array, Array]:
        points = stacked(z)
        residuals = points.reshape(-1, self.dim) - self.loc[None]
        distance, half_log_det = woodbury.mahalanobis(self.loadings, self.noise, residuals)
        return distance.reshape(points.shape[:-1]), half_log_det

    def from_uniform(self, u: Array) -> Array:
        common, own = jnp.split(normal.quantile(u), [self.loadings.shape[1]], 1)
        return self.loc[None] + _dot(common, self.loadings.T) + self.noise[None] * own

    def weighted_draws(self, u: Array, box: correlated.Box | None) -> tuple[Point, Array]:
        """Return draws from only d normals, as I + W (I + L)⁻¹ W′ is a square root of I + W W′.

        Here W is the loadings divided by the noise, and L L′ = I + W′W.
        """
        if box is not None:
            return super().weighted_draws(u, box)
        own = normal.quantile(u[:, 1:])
        basis, change = woodbury.orthonormal_basis(self.loadings, self.noise)
        # L′ is the inverse of `change`, so (I + L)⁻¹ W′ = (I + change′)⁻¹ basis′.
        shifted = change + jnp.eye(len(change), dtype=u.dtype)
        common = solve_triangular(shifted, _dot(own, basis).T, trans=1).T
        points = self.loc[None] + _dot(common, self.loadings.T) + self.noise[None] * own
        return coordinates(points), jnp.full(len(u), 1 / len(u), u.dtype)
