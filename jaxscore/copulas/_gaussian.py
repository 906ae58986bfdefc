"""The Gaussian copula, which has the dependence of a multivariate normal distribution."""

from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._elliptical import MAX_FISHER_Z, Elliptical, EllipticalDependence, fisher_z
from jaxscore.core.arrays import Numbers
from jaxscore.core.points import map_variables, total
from jaxscore.core.pytree import pytree
from jaxscore.special import bivariate_normal, correlated, normal


@pytree
class Gaussian(Elliptical):
    """The Gaussian copula, which has the dependence of a multivariate normal distribution.

    C(u, v) = Φ₂(Φ⁻¹(u), Φ⁻¹(v); ρ)

    Here Φ is the standard normal CDF, and Φ₂ is the CDF of two standard normals with correlation ρ.
    Neither tail is dependent, and Kendall's τ is (2 / π) arcsin ρ. See Section 6.2 of the paper.

    Args:
        rho: The correlation ρ, strictly between −1 and 1. For more than two variables, use
            `from_correlation`.

    >>> print(f"{js.copulas.Gaussian(0.5).cdf([0.5, 0.5]):.4f}")
    0.3333
    """

    _names = "gaussian", "normal"
    _search_range = SearchRange(
        (-MAX_FISHER_Z,),
        (MAX_FISHER_Z,),
        lambda x: [jnp.tanh(x[..., 0])],
        lambda tau: [fisher_z(tau)],
    )

    def __init__(self, rho: Numbers) -> None:
        super().__init__(rho)

    @classmethod
    def from_correlation(cls, matrix: Numbers) -> Self:
        """Return the Gaussian copula of any number of variables, from their correlation matrix.

        Args:
            matrix: Correlation matrices of shape `(..., d, d)`, with d ≥ 2. Each must be symmetric
                and positive definite, with ones on its diagonal.

        Returns:
            A copula whose `event_shape` is `(d,)`. Its batch shape is `matrix.shape[:-2]`.

        >>> import numpy as np
        >>> print(js.copulas.Gaussian.from_correlation(np.eye(3)).event_shape)
        (3,)
        """
        return cls._of_matrix(matrix)

    def _checked(self) -> tuple["NormalDependence", Array]:
        correlation, valid = self._correlation(jnp.ones(self.batch_shape, bool))
        return NormalDependence(correlation, None, correlated.CDF_POINTS), valid


@pytree
class NormalDependence(EllipticalDependence):
    """The formulas of the Gaussian copula."""

    def _margin_cdf(self, x: Array) -> Array:
        return normal.cdf(x)

    def _tail_cdf(self, u: CubePoint) -> Array:
        if len(self.correlation) > 2:
            return self._cdf(u)
        first, second = map(self._margin_quantile, u)
        return bivariate_normal.tail_cdf(first, second, self.correlation[0, 1])

    def _conditional_cdf(self, first: Array, second: Array) -> Array:
        x, y = (self._margin_quantile(LogTails.of(p)) for p in (first, second))
        rho = self.correlation[0, 1]
        return normal.cdf((x - rho * y) / bivariate_normal.conditional_scale(rho))

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return self._by_pair(jnp.zeros_like)

    def _has_square(self) -> Array:
        return jnp.abs(self.correlation[0, 1]) <= 0.75

    def _log_density(self, u: CubePoint) -> Array:
        x, lower = map_variables(self._margin_quantile, u), self._factor
        exponent = total(map_variables(jnp.square, x)) - correlated.squared_distance(x, lower)
        return exponent / 2 - correlated.log_determinant(lower)
