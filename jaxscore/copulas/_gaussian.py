"""The Gaussian copula."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._elliptical import STRONGEST, Correlated, Elliptical, fisher_z
from jaxscore.core.arrays import Numbers
from jaxscore.core.points import map_variables, total
from jaxscore.core.pytree import pytree
from jaxscore.special import bivariate_normal, correlated, normal


@pytree
class Gaussian(Elliptical):
    """C(u, v) = Φ₂(Φ⁻¹(u), Φ⁻¹(v)), that of a bivariate normal. Neither tail is dependent.

    See Section 6.2 of the paper.

    Args:
        rho: The correlation, strictly between −1 and 1. For more variables, use `from_correlation`.

    >>> print(f"{js.copulas.Gaussian(0.5).cdf([0.5, 0.5]):.4f}")
    0.3333
    """

    _names = "gaussian", "normal"
    _search_range = SearchRange(
        (-STRONGEST,), (STRONGEST,), lambda x: [jnp.tanh(x[..., 0])], lambda tau: [fisher_z(tau)]
    )

    def __init__(self, rho: Numbers) -> None:
        super().__init__(rho)

    @classmethod
    def from_correlation(cls, matrix: Numbers) -> Self:
        """The copula of any number of variables, from their correlations, `(..., d, d)`.

        >>> import numpy as np
        >>> print(js.copulas.Gaussian.from_correlation(np.eye(3)).event_shape)
        (3,)
        """
        return cls._of_matrix(matrix)

    def _checked(self) -> tuple["NormalDependence", Array]:
        correlation, valid = self._correlation(jnp.ones(self.batch_shape, bool))
        return NormalDependence(correlation, None, correlated.CDF_POINTS), valid


@pytree
class NormalDependence(Correlated):
    def _score(self, u: LogTails) -> Array:
        return normal.quantile_of_tails(*u)

    def _probability(self, x: Array) -> Array:
        return normal.cdf(x)

    def _tail_cdf(self, u: CubePoint) -> Array:
        if len(self.correlation) > 2:
            return self._cdf(u)
        return bivariate_normal.tail_cdf(
            self._score(u[0]), self._score(u[1]), self.correlation[0, 1]
        )

    def _has_square(self) -> Array:
        return jnp.abs(self.correlation[0, 1]) <= 0.75

    def _log_density(self, u: CubePoint) -> Array:
        x, lower = map_variables(self._score, u), self._factor
        exponent = total(map_variables(jnp.square, x)) - correlated.squared_distance(x, lower)
        return exponent / 2 - correlated.log_determinant(lower)
