"""Student-t forecasts, in one variable or several."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, namespace
from jaxscore.core.constraints import DEGREES_OF_FREEDOM, POSITIVE, REAL
from jaxscore.core.points import Point, map_variables, scratch_factor
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.forecasts.base import WithQuantile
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
    """A density in proportion to (1 + x² / `df`)^(−(`df` + 1) / 2), at x = (z − `loc`) / `scale`.

    The CRPS has a closed form; see Jordan, Krüger and Lerch (2019). It is finite for `df` > ½.

    Args:
        df: The degrees of freedom, which are positive. Infinity gives a normal.
        loc: The median.
        scale: Positive. The variance is `scale`² `df` / (`df` − 2).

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
        family, valid = self._harmless()
        df = student.usable(family.df, valid)
        return StudentLaw.univariate(family.loc, family.scale, df), valid

    def _heaviness(self, summed: bool = True) -> Any:
        return namespace(self.df).broadcast_to(1 / self.df, self.batch_shape)


@pytree
class MultivariateStudentT(Elliptical):
    """A density in proportion to (1 + x′ `scale_matrix`⁻¹ x / `df`)^(−(`df` + d) / 2).

    Here x = z − `loc`. Its CDF is that of Genz (2004) in two variables, and in more is taken on
    fixed points.

    Args:
        df: The degrees of freedom, which are positive.
        loc: The centre, `(..., d)`.
        scale_matrix: `(..., d, d)`. The covariance is `scale_matrix` × `df` / (`df` − 2).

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
        """The t whose scale matrix is `factor @ factor.T`, for a lower triangular `factor`.

        >>> print(js.MultivariateStudentT.from_cholesky(4, [0], [[3]]).scale_matrix)
        [[9.]]
        """
        forecast = cls._labelled(df=df, loc=loc, factor=factor)
        return forecast._set_with_matrix("factor", factor, df=df, loc=loc)

    def _law(self) -> tuple["StudentLaw", Array]:
        family, fields, valid = self._law_fields()
        return StudentLaw(**fields, df=student.usable(family.df, valid)), valid

    def _heaviness(self, summed: bool = True) -> Any:
        count = self.event_shape[0] if summed else 1
        return namespace(self.df).broadcast_to(count / self.df, self.batch_shape)


@pytree
class StudentLaw(EllipticalLaw):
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
            df = jnp.where(self.df > 0.5, self.df, 1.0)  # the scores mask a case that has none
            return self.scale[0] * student_moments.crps((y - self.loc[0]) / self.scale[0], df)

        return closed_form if self.dim == 1 else None

    def work(self, order: int | None) -> int:
        mixed = order is None or (order > 0 and self.dim == 2)
        return scale_mixture.NODES * scratch_factor(self.dim) if mixed else super().work(order)

    def landmarks(self, axis: int) -> Landmarks:
        marks = super().landmarks(axis)
        tail_scale = self.scale[axis] * jnp.sqrt(jnp.minimum(self.df, 144.0))
        return Landmarks.joined(marks, Landmarks.of_tails(self.loc[axis], tail_scale, self.df))

    def _bounded(self, z: Point) -> Point:
        standard = self._standard(z)
        return standard if self.dim == 1 else map_variables(bivariate_student.bounded, standard)

    def _over_normals(self, fn: Callable[[NormalLaw, Array], Array], power: int = 0) -> Array:
        """E fn(the centred normal of this scale, s) / s^power, over the t's mixing variable s."""
        values, weights = scale_mixture.rule(self.df, power)
        normal = NormalLaw(
            jnp.zeros_like(self.loc), self.scale, self.correlation, None, self.points
        )
        return jnp.tensordot(
            weights, jax.vmap(lambda s: fn(normal, s))(values), 1, precision="highest"
        )

    def log_density(self, z: Point) -> Array:
        distance, log_scale = self.mahalanobis(z)
        if self.dim == 1:
            kernel = student.log_kernel(self._standard(z)[0], self.df)
        else:
            kernel = jnp.log1p(distance / self.df)
        return (
            correlated.log_peak(self.dim, self.df) - log_scale - (self.df + self.dim) / 2 * kernel
        )

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        return student.log_tails(self._standard((z,))[0], self.df)

    def tails(self, z: Array) -> tuple[Array, Array]:
        lower, upper = self.log_tails(z)
        return jnp.exp(lower), jnp.exp(upper)

    def _magnified(self, z: Point, s: Array) -> Point:
        return map_variables(lambda x, loc: (x - loc) * s, z, self.loc)

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self._over_normals(
            lambda law, s: law.blurred_density(self._magnified(z, s), bandwidth * s) * s**self.dim
        )

    def _partial_moment(self, z: Point, order: int) -> Array:
        power = self.dim * order
        # The scores mask a case whose moment is infinite; here it only has to stay finite.
        law = with_fields(self, df=jnp.where(self.df > power, self.df, power + 1.0))
        if self.dim == 1:
            x = self._standard(z)[0]
            return self.scale[0] ** order * student_moments.lower_moment(x, law.df, order)
        return law._over_normals(
            lambda one, s: one.lower_moment(self._magnified(z, s), order), power
        )

    def _standard_quantile(self, p: Array) -> Array:
        return student_quantile.quantile(p, self.df)
