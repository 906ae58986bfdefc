"""Base classes for the Gaussian and Student-t copulas, which have a correlation matrix."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubeBox, CubePoint, Dependence, LogTails
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, as_floats
from jaxscore.core.covariance import ASYMMETRY, block, is_covariance, scale_and_correlation
from jaxscore.core.points import Point, as_point, map_variables, stacked
from jaxscore.core.pytree import pytree, set_fields, static, unchecked, with_fields
from jaxscore.special import correlated

MAX_FISHER_Z = math.atanh(0.9999)  # rolling fits search for artanh ρ up to this value


def fisher_z(tau: Array) -> Array:
    """Return Fisher's z = artanh ρ for the correlation ρ that has this Kendall's τ."""
    return jnp.arctanh(jnp.sin(math.pi / 2 * tau))


def _has_unit_diagonal(matrix: Array | np.ndarray) -> Array | np.ndarray:
    return (abs(matrix.diagonal(axis1=-2, axis2=-1) - 1) <= ASYMMETRY).all(-1)


@pytree
class Elliptical(Copula):
    """A copula that is given by its correlations.

    The constructor sets `rho` and `from_correlation` sets `matrix`. The other field is None.
    """

    rho: Float[Array, "..."] | None
    matrix: Float[Array, "... d d"] | None

    def __init__(self, rho: Numbers) -> None:
        demand = "lie strictly between -1 and 1. For a matrix, use from_correlation"
        rho = as_floats(rho, "rho", lambda host: abs(host) < 1, demand)
        set_fields(self, rho=rho, matrix=None)

    @classmethod
    def _of_matrix(cls, matrix: Numbers) -> Self:
        def is_square(shape: Shape) -> bool:
            return len(shape) >= 2 and shape[-1] == shape[-2] >= 2

        def holds(host: Array | np.ndarray) -> Array | np.ndarray | bool:
            host = np.asarray(host, float)
            return not is_square(host.shape) or is_covariance(host) & _has_unit_diagonal(host)

        demand = "be symmetric and positive definite, with ones on its diagonal"
        matrix = as_floats(matrix, "matrix", holds, demand)
        if not is_square(matrix.shape):
            raise ValueError(f"matrix must have shape (..., d, d) with d ≥ 2, not {matrix.shape}.")
        return unchecked(cls, rho=None, matrix=matrix)

    @property
    def batch_shape(self) -> Shape:
        if self.matrix is not None:
            return self.matrix.shape[:-2]
        return () if self.rho is None else jnp.shape(self.rho)

    @property
    def event_shape(self) -> Shape:
        return (2,) if self.matrix is None else self.matrix.shape[-1:]

    def _correlation(self, eligible: Array) -> tuple[Array, Array]:
        """Return each case's correlation matrix, and which cases are valid.

        `eligible` has the whole batch shape, and marks the cases whose other parameters are valid.
        """
        if self.matrix is not None:
            eligible &= jnp.broadcast_to(_has_unit_diagonal(self.matrix), eligible.shape)
            return scale_and_correlation(self.matrix, eligible)[1:]
        assert self.rho is not None
        rho = jnp.broadcast_to(self.rho, eligible.shape)
        valid = eligible & (jnp.abs(rho) < 1)
        diagonal = jnp.broadcast_to(jnp.eye(2, dtype=bool), (*valid.shape, 2, 2))
        return jnp.where(diagonal, 1.0, jnp.where(valid, rho, 0.0)[..., None, None]), valid

    def _marginal(self, variables: Array) -> Copula:
        if self.matrix is None:
            return super()._marginal(variables)
        rest = Copula._marginal(with_fields(self, matrix=None), variables)
        return with_fields(rest, matrix=block(self.matrix, variables))

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        if self.matrix is not None:
            return {"matrix": bijectors.correlation_matrix(self.matrix)}
        assert self.rho is not None
        return {"rho": bijectors.correlation(self.rho)}


@pytree
class EllipticalDependence(Dependence):
    """The formulas that the copulas of the multivariate normal and t distributions share."""

    correlation: Float[Array, "d d"]
    df: Array | None  # None for the Gaussian
    points: int = static()  # how many sampled points estimate the CDF of three or more variables

    @property
    def _factor(self) -> Array:
        return correlated.factor(self.correlation)

    def _margin_quantile(self, u: LogTails) -> Array:
        return correlated.margin_quantile(*u, self.df)

    @abstractmethod
    def _margin_cdf(self, x: Array) -> Array:
        """Return the CDF of a standard margin, normal or t."""

    def _cdf(self, u: CubePoint) -> Array:
        x = map_variables(self._margin_quantile, u)
        if len(x) == 2:
            return correlated.exact_cdf(x, self.correlation, self.df)
        return correlated.sampled_cdf(x, self._factor, self.df, self.points)

    def _from_uniform(self, u: Array) -> Array:
        return self._margin_cdf(correlated.from_uniform(u, self._factor, self.df))

    def _weighted_draws(self, u: Array, box: CubeBox | None) -> tuple[Point, Array]:
        ends = (
            None if box is None else (self._margin_quantile(box[0]), self._margin_quantile(box[1]))
        )
        points, weights = correlated.weighted_draws(u, self._factor, self.df, ends)
        return as_point(self._margin_cdf(stacked(points, 0))), weights

    def _by_pair(self, fn: Callable[[Array], Array]) -> Array:
        """Return `fn` of the correlation, or for more variables a matrix with a unit diagonal."""
        if len(self.correlation) == 2:
            return fn(self.correlation[0, 1])
        diagonal = jnp.eye(len(self.correlation), dtype=bool)
        return jnp.where(diagonal, 1.0, fn(jnp.where(diagonal, 0.0, self.correlation)))

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return self._by_pair(lambda rho: 2 / math.pi * jnp.arcsin(rho))

    def _ridge(self) -> Array:
        return correlated.ridge(self.correlation)

    def _reflected(self, first: bool, second: bool) -> Self:
        if first == second:
            return self
        signs = 2 * jnp.eye(2, dtype=self.correlation.dtype) - 1
        signs = jnp.broadcast_to(signs, self.correlation.shape)
        return with_fields(self, correlation=signs * self.correlation)

    def _work(self) -> int:
        dim = self.correlation.shape[-1]
        return 1 if dim == 2 else dim * self.points

    def _coarse(self) -> Self:
        return with_fields(self, points=correlated.COARSE_CDF_POINTS)
