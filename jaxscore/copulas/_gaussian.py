"""The Gaussian copula."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._base import Share, Shares
from jaxscore.copulas._elliptical import Correlated, Elliptical
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.special import bivariate_normal, correlated, normal


@pytree
class Gaussian(Elliptical):
    """The dependence of a bivariate normal with correlation `rho`.

    >>> print(f"{js.copulas.Gaussian(0.5).cdf([0.5, 0.5]):.4f}")
    0.3333
    """

    def __init__(self, rho: Numbers) -> None:
        super().__init__(rho)

    @classmethod
    def from_correlation(cls, matrix: Numbers) -> Self:
        """The copula of any number of variables, from their correlations, `(..., d, d)`."""
        return cls._of_matrix(matrix)

    def _checked(self) -> tuple["NormalDependence", Array]:
        correlation, valid = self._correlation(jnp.ones(self.batch_shape, bool))
        return NormalDependence(correlation, None, correlated.CDF_POINTS), valid


@pytree
class NormalDependence(Correlated):
    def _score(self, u: Share) -> Array:
        return normal.quantile_of_tails(*u)

    def _probability(self, x: Array) -> Array:
        return normal.cdf(x)

    def _tail_cdf(self, u: Shares) -> Array:
        if len(u) > 2:
            return self._cdf(u)
        return bivariate_normal.tail_cdf(
            self._score(u[0]), self._score(u[1]), self.correlation[0, 1]
        )

    def _has_square(self) -> Array:
        return jnp.abs(self.correlation[0, 1]) <= 0.75

    def _log_density(self, u: Shares) -> Array:
        x = tuple(map(self._score, u))
        exponent = sum(a * a for a in x) - correlated.squared_distance(x, self.correlation)
        return exponent / 2 - jnp.log(correlated.factor(self.correlation).diagonal()).sum()
