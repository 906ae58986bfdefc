"""Student-t forecasts in one variable or several, and their law."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, namespace
from jaxscore.core.constraints import DEGREES_OF_FREEDOM, POSITIVE, REAL
from jaxscore.core.points import Point, map_variables, scratch_factor
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.forecasts.base import InverseTailIndex, WithQuantile
from jaxscore.forecasts.elliptical import Elliptical, EllipticalLaw, or_from_factor
from jaxscore.forecasts.law import Landmarks, Traits
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special import (
    bivariate_student,
    correlated,
    scale_mixture,
    student,
    student_moments,
    student_quantile,
)


@pytree
class StudentT(Parametric, WithQuantile):
    """A Student-t forecast of one variable.

    Its density is proportional to (1 + x² / `df`)^(−(`df` + 1) / 2), where x = (z − `loc`) /
    `scale`. The continuous ranked probability score (CRPS) is finite for `df` > ½, and has a closed
    form; see Jordan, Krüger and Lerch (2019).

    Args:
        df: The degrees of freedom, which must be positive. Infinity gives a normal.
        loc: The median.
        scale: The scale, which must be positive. For `df` > 2, the variance is `scale`² `df` /
            (`df` − 2).

    >>> print(f"{js.crps(js.StudentT(5, 0, 1), -3):.5f}")
    2.33876
    """

    _constraints: ClassVar = {"df": DEGREES_OF_FREEDOM, "loc": REAL, "scale": POSITIVE}

    df: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(df=df, loc=loc, scale=scale)

    def _law(self) -> tuple["StudentLaw", Array]:
        family, valid = self._with_placeholders()
        df = student.usable(family.df, valid)
        return StudentLaw.univariate(family.loc, family.scale, df), valid

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        return namespace(self.df).broadcast_to(1 / self.df, self.batch_shape)


@pytree
class MultivariateStudentT(Elliptical):
    """A Student-t forecast of d variables.

    Its density is proportional to (1 + x′ `scale_matrix`⁻¹ x / `df`)^(−(`df` + d) / 2), where x = z
    − `loc`. Its CDF follows Genz (2004) in two variables. In more, the CDF is estimated on fixed
    points.

    Args:
        df: The degrees of freedom, which must be positive.
        loc: The centre, of shape `(..., d)`.
        scale_matrix: A symmetric, positive definite matrix of shape `(..., d, d)`. For `df` > 2,
            the covariance matrix is `scale_matrix` × `df` / (`df` − 2).

    >>> forecast = js.MultivariateStudentT(4, [0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3333
    """

    _matrix, _univariate = "scale_matrix", StudentT
    _constraints: ClassVar = {"df": DEGREES_OF_FREEDOM, "loc": REAL}
    _axes: ClassVar = {"loc": ("variables",)} | dict.fromkeys(
        ("scale_matrix", "factor"), ("variables",) * 2
    )

    df: Float[Array, "..."]
    loc: Float[Array, "... d"]
    scale_matrix: Float[Array, "... d d"] = or_from_factor("scale_matrix")
    factor: Float[Array, "... d d"] | None = None

    def __init__(self, df: Numbers, loc: Numbers, scale_matrix: Numbers) -> None:
        self._set_with_matrix("scale_matrix", scale_matrix, df=df, loc=loc)

    @classmethod
    def from_cholesky(cls, df: Numbers, loc: Numbers, factor: Numbers) -> Self:
        """Return the Student-t forecast whose scale matrix is `factor @ factor.T`.

        Args:
            df: The degrees of freedom, which must be positive.
            loc: The centre, of shape `(..., d)`.
            factor: A lower triangular matrix, of shape `(..., d, d)`.

        Returns:
            A forecast with event shape `(d,)`, whose batch shape is the broadcast of `df` and the
            other arguments' leading axes.

        >>> print(js.MultivariateStudentT.from_cholesky(4, [0], [[3]]).scale_matrix)
        [[9.]]
        """
        forecast = cls._labelled(df=df, loc=loc, factor=factor)
        return forecast._set_with_matrix("factor", factor, df=df, loc=loc)

    def _law(self) -> tuple["StudentLaw", Array]:
        family, fields, valid = self._law_fields()
        return StudentLaw(**fields, df=student.usable(family.df, valid)), valid

    def _inverse_tail_index(self, summed: bool = True) -> InverseTailIndex:
        count = self.event_shape[0] if summed else 1
        return namespace(self.df).broadcast_to(count / self.df, self.batch_shape)


@pytree
class StudentLaw(EllipticalLaw):
    """The law of a t in any number of variables.

    X − loc is a normal divided by s = √(χ²_df / df), so a quantity with no formula of its own is a
    mean over s of the normal's formula.
    """

    df: Float[Array, ""]

    @property
    def freedom(self) -> Array:
        return self.df

    @property
    def traits(self) -> Traits:
        return Traits(size=4 if self.dim == 2 else 1, bumps=1, has_tails=True)

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        def closed_form(y: Array) -> Array:
            df = jnp.where(self.df > 0.5, self.df, 1.0)  # The scores mask an infinite CRPS.
            return self.scale[0] * student_moments.crps((y - self.loc[0]) / self.scale[0], df)

        return closed_form if self.dim == 1 else None

    def work(self, order: int | None) -> int:
        mixed = order is None or (order > 0 and self.dim == 2)
        return scale_mixture.NODES * scratch_factor(self.dim) if mixed else super().work(order)

    def landmarks(self, axis: int) -> Landmarks:
        marks = super().landmarks(axis)
        tail_scale = self.scale[axis] * jnp.sqrt(jnp.minimum(self.df, 144.0))
        return Landmarks.joined(marks, Landmarks.of_tails(self.loc[axis], tail_scale, self.df))

    def _cdf_point(self, z: Point) -> Point:
        standard = self._standardised(z)
        return standard if self.dim == 1 else map_variables(bivariate_student.bounded, standard)

    def _over_normals(self, fn: Callable[[NormalLaw, Array], Array], power: int = 0) -> Array:
        """Return E fn(law, s) / s^power, where `law` is the centred normal with the same matrix."""
        values, weights = scale_mixture.rule(self.df, power)
        law = NormalLaw(jnp.zeros_like(self.loc), self.scale, self.correlation, None, self.points)
        terms = jax.vmap(lambda s: fn(law, s))(values)
        return jnp.tensordot(weights, terms, 1, precision="highest")

    def log_density(self, z: Point) -> Array:
        distance, log_scale = self.mahalanobis(z)
        if self.dim == 1:
            kernel = student.log_kernel(self._standardised(z)[0], self.df)
        else:
            kernel = jnp.log1p(distance / self.df)
        log_peak = correlated.log_peak(self.dim, self.df) - log_scale
        return log_peak - (self.df + self.dim) / 2 * kernel

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        return student.log_tails(self._standardised((z,))[0], self.df)

    def tails(self, z: Array) -> tuple[Array, Array]:
        lower, upper = self.log_tails(z)
        return jnp.exp(lower), jnp.exp(upper)

    def _stretched(self, z: Point, s: Array) -> Point:
        """Return (z − loc) × s, the value of the normal when the t equals z."""
        return map_variables(lambda x, loc: (x - loc) * s, z, self.loc)

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self._over_normals(
            lambda law, s: law.blurred_density(self._stretched(z, s), bandwidth * s) * s**self.dim
        )

    def _partial_moment(self, z: Point, order: int) -> Array:
        power = self.dim * order
        # The scores mask a case whose moment is infinite, so any finite placeholder will do.
        law = with_fields(self, df=jnp.where(self.df > power, self.df, power + 1.0))
        if self.dim == 1:
            x = self._standardised(z)[0]
            return self.scale[0] ** order * student_moments.lower_moment(x, law.df, order)
        return law._over_normals(
            lambda one, s: one.lower_moment(self._stretched(z, s), order), power
        )

    def _standard_quantile(self, p: Array) -> Array:
        return student_quantile.quantile(p, self.df)
