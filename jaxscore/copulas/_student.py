"""The Student-t copula."""

import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._base import Share, Shares
from jaxscore.copulas._elliptical import Correlated, Elliptical
from jaxscore.core import charts
from jaxscore.core.arrays import Numbers, Point, Shape, is_double, joint_shape
from jaxscore.core.pytree import pytree, set_fields
from jaxscore.special import bivariate_student, correlated, student, student_quantile


@pytree
class StudentT(Elliptical):
    """The dependence of a bivariate t with correlation `rho` and `df` degrees of freedom.

    >>> print(f"{js.copulas.StudentT(0.8, 2).cdf([0.33706249, 0.6075078]):.4f}")
    0.3114
    """

    df: Float[Array, "..."]

    def __init__(self, rho: Numbers, df: Numbers) -> None:
        super().__init__(rho)
        self._set_df(df)

    @classmethod
    def from_correlation(cls, matrix: Numbers, df: Numbers) -> Self:
        """The copula of any number of variables, from their correlations, `(..., d, d)`."""
        copula = cls._of_matrix(matrix)
        copula._set_df(df)
        return copula

    def _set_df(self, df: Numbers) -> None:
        set_fields(self, df=student.as_df(df))
        joint_shape(correlation=super().batch_shape, df=self.df.shape)

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(correlation=super().batch_shape, df=jnp.shape(self.df))

    def _checked(self) -> tuple["StudentDependence", Array]:
        df = jnp.broadcast_to(self.df, self.batch_shape)
        correlation, valid = self._correlation(df > 0)
        return StudentDependence(
            correlation, student.usable(df, valid), correlated.CDF_POINTS
        ), valid

    def _charts(self) -> dict[str, charts.Chart]:
        return super()._charts() | {"df": charts.degrees_of_freedom(self.df)}


@pytree
class StudentDependence(Correlated):
    def _root(self, u: Share) -> Array:
        return student_quantile.root_of_tails(*u, self.df)

    def _roots(self, u: Shares) -> Point:
        """Found together, so that the search is compiled once."""
        joined = Share(
            *(jnp.concatenate([a.ravel() for a in logs]) for logs in zip(*u, strict=True))
        )
        parts = lax.split(self._root(joined), [share.lower.size for share in u])
        return tuple(part.reshape(a.lower.shape) for part, a in zip(parts, u, strict=True))

    def _score(self, u: Share) -> Array:
        deepest = 22.0 if is_double(u.lower) else 7.0  # past the bound, and short of overflow
        root = jnp.clip(self._root(u), -deepest, deepest)
        return bivariate_student.bounded(student.from_root(root, self.df))

    def _in_the_plane(self, fn: Callable[..., Array], u: Shares) -> Array:
        if len(u) > 2:
            return super()._cdf(u)
        roots = self._roots(u)
        shares = tuple(jnp.exp(share.lower) for share in u)
        return bivariate_student.from_roots(fn, roots, shares, self.correlation[0, 1], self.df)

    def _cdf(self, u: Shares) -> Array:
        return self._in_the_plane(bivariate_student.cdf, u)

    def _tail_cdf(self, u: Shares) -> Array:
        return self._in_the_plane(bivariate_student.tail_cdf, u)

    def _probability(self, x: Array) -> Array:
        return student.cdf(x, self.df)

    def _log_density(self, u: Shares) -> Array:
        """With the variables scaled down by the largest, which may be beyond any float."""
        roots, df, dim = self._roots(u), self.df, len(u)
        largest = lax.stop_gradient(functools.reduce(jnp.maximum, (r * r for r in roots)))
        x = tuple(student.sine(r) * jnp.exp((r * r - largest) / 2) for r in roots)
        distance = correlated.squared_distance(x, self.correlation)
        joint = (df + dim) * (largest + jnp.log1p(distance + jnp.expm1(-largest)))
        constant = correlated.log_peak(self.correlation, df) - dim * student.log_peak(df)
        return constant + ((df + 1) * sum(r * r for r in roots) - joint) / 2

    def _ridge(self) -> Array:
        return super()._ridge() / (1 + 1.5 / self.df)
