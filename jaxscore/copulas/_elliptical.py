"""What the Gaussian and t copulas share."""

import math
from abc import abstractmethod
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, as_floats
from jaxscore.core.covariance import ASYMMETRY, block, is_covariance, scale_and_correlation
from jaxscore.core.points import Point, as_point, map_variables, stacked
from jaxscore.core.pytree import pytree, set_fields, static, unchecked, with_fields
from jaxscore.special import correlated

STRONGEST = math.atanh(0.9999)  # the end of a search for ρ, as Fisher's z


def fisher_z(tau: Array) -> Array:
    """artanh ρ at this Kendall's τ."""
    return jnp.arctanh(jnp.sin(math.pi / 2 * tau))


def _has_unit_diagonal(matrix: Any) -> Any:
    return (abs(matrix.diagonal(axis1=-2, axis2=-1) - 1) <= ASYMMETRY).all(-1)


@pytree
class Elliptical(Copula):
    """It has `rho` or, if made by `from_correlation`, `matrix`; the other is None."""

    rho: Any
    matrix: Any

    def __init__(self, rho: Numbers) -> None:
        rho = as_floats(rho, "rho", lambda host: abs(host) < 1, "lie strictly between -1 and 1")
        set_fields(self, rho=rho, matrix=None)

    @classmethod
    def _of_matrix(cls, matrix: Numbers) -> Self:
        def is_square(shape: Shape) -> bool:
            return len(shape) >= 2 and shape[-1] == shape[-2] >= 2

        def holds(host: np.ndarray) -> Any:
            host = np.asarray(host, float)
            return not is_square(host.shape) or is_covariance(host) & _has_unit_diagonal(host)

        demand = "be symmetric and positive definite, with ones on its diagonal"
        matrix = as_floats(matrix, "matrix", holds, demand)
        if not is_square(matrix.shape):
            raise ValueError(f"matrix must be (..., d, d) with d ≥ 2, not {matrix.shape}.")
        return unchecked(cls, rho=None, matrix=matrix)

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.rho) if self.matrix is None else self.matrix.shape[:-2]

    @property
    def event_shape(self) -> Shape:
        return (2,) if self.matrix is None else self.matrix.shape[-1:]

    def _correlation(self, eligible: Array) -> tuple[Array, Array]:
        """The matrix of each case of `eligible`, and which are valid."""
        if self.matrix is not None:
            eligible &= jnp.broadcast_to(_has_unit_diagonal(self.matrix), eligible.shape)
            return scale_and_correlation(self.matrix, eligible)[1:]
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
        if self.matrix is None:
            return {"rho": bijectors.correlation(self.rho)}
        return {"matrix": bijectors.correlation_matrix(self.matrix)}


@pytree
class Correlated(Dependence):
    correlation: Float[Array, "d d"]
    df: Any  # None for the Gaussian
    points: int = static()

    @property
    def _factor(self) -> Array:
        return correlated.factor(self.correlation)

    @abstractmethod
    def _score(self, u: LogTails) -> Array:
        """The standard variable's quantile."""

    @abstractmethod
    def _probability(self, x: Array) -> Array:
        """The standard variable's CDF."""

    def _cdf(self, u: CubePoint) -> Array:
        x = map_variables(self._score, u)
        if len(x) == 2:
            return correlated.exact_cdf(x, self.correlation, self.df)
        return correlated.sampled_cdf(x, self._factor, self.df, self.points)

    def _from_uniform(self, u: Array) -> Array:
        return self._probability(correlated.from_uniform(u, self._factor, self.df))

    def _weighted_draws(
        self, u: Array, box: tuple[LogTails, LogTails] | None
    ) -> tuple[Point, Array]:
        ends = None if box is None else (self._score(box[0]), self._score(box[1]))
        points, weights = correlated.weighted_draws(u, self._factor, self.df, ends)
        return as_point(self._probability(stacked(points, 0))), weights

    def _ridge(self) -> Array:
        return correlated.ridge(self.correlation)

    def _reflected(self, first: bool, second: bool) -> Self:
        if first == second:
            return self
        signs = jnp.broadcast_to(
            2 * jnp.eye(2, dtype=self.correlation.dtype) - 1, self.correlation.shape
        )
        return with_fields(self, correlation=signs * self.correlation)

    def _work(self) -> int:
        dim = self.correlation.shape[-1]
        return 1 if dim == 2 else dim * self.points

    def _coarse(self) -> Self:
        return with_fields(self, points=correlated.COARSE_CDF_POINTS)
