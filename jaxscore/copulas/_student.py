"""The Student-t copula, which has the dependence of a multivariate t distribution."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._elliptical import MAX_FISHER_Z, Elliptical, EllipticalDependence, fisher_z
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, is_double, joint_shape
from jaxscore.core.points import Point, fold_variables, map_variables, total
from jaxscore.core.pytree import pytree, set_fields
from jaxscore.core.stacking import batch_property
from jaxscore.special import bivariate_student, correlated, student, student_quantile


@pytree
class StudentT(Elliptical):
    """The Student-t copula, which is dependent in both tails.

    C(u, v) = T₂(T⁻¹(u), T⁻¹(v); ρ)

    Here T is the CDF of Student's t with `df` degrees of freedom, and T₂ is the CDF of the
    bivariate t with correlation ρ, computed as in Genz (2004). Kendall's τ is (2 / π) arcsin ρ.

    Args:
        rho: The correlation ρ, strictly between −1 and 1. For more than two variables, use
            `from_correlation`.
        df: The degrees of freedom, which must be positive. Infinity gives the Gaussian copula.

    >>> print(f"{js.copulas.StudentT(0.8, 2).cdf([0.33706249, 0.6075078]):.4f}")
    0.3114
    """

    _names = "t", "student", "studentt"
    _search_range = SearchRange(
        (-MAX_FISHER_Z, 0.005),
        (MAX_FISHER_Z, 2.5),
        lambda x: [jnp.tanh(x[..., 0]), 5 / x[..., 1]],
        lambda tau: [fisher_z(tau), jnp.full_like(tau, 0.6)],
    )

    df: Float[Array, "..."]

    def __init__(self, rho: Numbers, df: Numbers) -> None:
        super().__init__(rho)
        self._set_df(df)

    @classmethod
    def from_correlation(cls, matrix: Numbers, df: Numbers) -> Self:
        """Return the t copula of any number of variables, from their correlation matrix.

        Args:
            matrix: Correlation matrices of shape `(..., d, d)`, with d ≥ 2. Each must be symmetric
                and positive definite, with ones on its diagonal.
            df: The degrees of freedom, which must be positive.

        Returns:
            A copula whose `event_shape` is `(d,)`. Its batch shape is the broadcast of
            `matrix.shape[:-2]` and the shape of `df`.

        >>> import numpy as np
        >>> print(js.copulas.StudentT.from_correlation(np.eye(3), 4).event_shape)
        (3,)
        """
        copula = cls._of_matrix(matrix)
        copula._set_df(df)
        return copula

    def _set_df(self, df: Numbers) -> None:
        set_fields(self, df=student.as_df(df))
        joint_shape(correlation=super().batch_shape, df=self.df.shape)

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(correlation=super().batch_shape, df=jnp.shape(self.df))

    def _checked(self) -> tuple["StudentDependence", Array]:
        df = jnp.broadcast_to(self.df, self.batch_shape)
        correlation, valid = self._correlation(df > 0)
        df = student.usable(df, valid)
        return StudentDependence(correlation, df, correlated.CDF_POINTS), valid

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return super()._bijectors() | {"df": bijectors.degrees_of_freedom(self.df)}


@pytree
class StudentDependence(EllipticalDependence):
    """The formulas of the t copula.

    With few degrees of freedom, a t quantile x can overflow. So the formulas work with its "root",
    r = sign(x) √log(1 + x² / df).
    """

    df: Array

    def _root(self, u: LogTails) -> Array:
        return student_quantile.root_of_tails(*u, self.df)

    def _roots(self, u: CubePoint) -> Point:
        """Return every variable's root from one search, so that the search is compiled once."""
        if isinstance(u, LogTails):  # the stacked form
            return self._root(u)
        joined = (jnp.concatenate([a.ravel() for a in logs]) for logs in zip(*u, strict=True))
        parts = lax.split(self._root(LogTails(*joined)), [tails.lower.size for tails in u])
        return tuple(part.reshape(a.lower.shape) for part, a in zip(parts, u, strict=True))

    def _cdf_using(self, fn: Callable[..., Array], u: CubePoint) -> Array:
        """Return the CDF by `fn` for two variables, and from sampled points for more."""
        if len(self.correlation) > 2:
            return super()._cdf(u)
        roots = self._roots(u)
        probs = tuple(jnp.exp(tails.lower) for tails in u)
        return bivariate_student.from_roots(fn, roots, probs, self.correlation[0, 1], self.df)

    def _cdf(self, u: CubePoint) -> Array:
        return self._cdf_using(bivariate_student.cdf, u)

    def _tail_cdf(self, u: CubePoint) -> Array:
        return self._cdf_using(bivariate_student.tail_cdf, u)

    def _margin_cdf(self, x: Array) -> Array:
        return student.cdf(x, self.df)

    def _log_density(self, u: CubePoint) -> Array:
        """Return the log density. The quantiles are divided by the largest, which may overflow."""
        roots, df, dim, lower = self._roots(u), self.df, len(self.correlation), self._factor
        squares = map_variables(jnp.square, roots)
        largest = fold_variables(jnp.maximum, lax.stop_gradient(squares))
        x = map_variables(lambda r: student.sine(r) * jnp.exp((r * r - largest) / 2), roots)
        distance = correlated.squared_distance(x, lower)
        joint = (df + dim) * (largest + jnp.log1p(distance + jnp.expm1(-largest)))
        peak = correlated.log_peak(dim, df) - correlated.log_determinant(lower)
        return peak - dim * student.log_peak(df) + ((df + 1) * total(squares) - joint) / 2

    def _conditional_cdf(self, first: Array, second: Array) -> Array:
        """Return a t CDF with one more degree of freedom, written so that no quantile overflows."""
        own, given = self._roots((LogTails.of(first), LogTails.of(second)))
        rho, limit = self.correlation[0, 1], 150.0 if is_double(first) else 20.0
        ratio = student.sine(own) * jnp.exp(jnp.minimum((own**2 - given**2) / 2, limit))
        scale = jnp.sqrt((self.df + 1) / ((1 - rho) * (1 + rho)))
        return student.cdf(scale * (ratio - rho * student.sine(given)), self.df + 1)

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        df = self.df + 1
        return self._by_pair(lambda rho: 2 * student.cdf(-jnp.sqrt(df * (1 - rho) / (1 + rho)), df))

    def _ridge(self) -> Array:
        return super()._ridge() / (1 + 1.5 / self.df)
