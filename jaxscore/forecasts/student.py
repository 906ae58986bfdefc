"""Student-t forecasts, in one variable or several."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core import charts
from jaxscore.core.arrays import (
    Numbers,
    Point,
    Shape,
    as_floats,
    is_finite,
    is_positive,
    joint_shape,
)
from jaxscore.core.covariance import as_loc_and_matrix, deviations, scale_and_correlation
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.forecasts.base import WithDensity, WithQuantile
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.law import Landmarks
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.special import (
    bivariate_student,
    correlated,
    scale_mixture,
    student,
    student_moments,
    student_quantile,
)


@pytree
class StudentT(WithDensity, WithQuantile):
    """`loc` + `scale` × a t variable with `df` > 0 degrees of freedom.

    >>> print(f"{js.crps(js.StudentT(5, 0, 1), -3):.5f}")
    2.33876
    """

    _axes: ClassVar = {}

    df: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, df: Numbers, loc: Numbers, scale: Numbers) -> None:
        set_fields(
            self,
            df=student.as_df(df),
            loc=as_floats(loc, "loc", is_finite, "be finite"),
            scale=as_floats(scale, "scale", is_positive, "be positive and finite"),
        )
        joint_shape(df=self.df.shape, loc=self.loc.shape, scale=self.scale.shape)

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(**{name: jnp.shape(value) for name, value in vars(self).items()})

    @property
    def event_shape(self) -> Shape:
        return ()

    def _law(self) -> tuple["StudentLaw", Array]:
        df, loc, scale = jnp.broadcast_arrays(self.df, self.loc, self.scale)
        valid = (df > 0) & jnp.isfinite(loc) & is_positive(scale)
        loc, scale = jnp.where(valid, loc, 0.0)[..., None], jnp.where(valid, scale, 1.0)[..., None]
        return StudentLaw.of(loc, scale, jnp.ones_like(loc)[..., None], df, valid), valid

    def _heaviness(self, over: Callable[..., Array] = jnp.sum) -> Array:
        return jnp.broadcast_to(1 / self.df, self.batch_shape)

    def _charts(self) -> dict[str, charts.Chart]:
        return {
            "df": charts.degrees_of_freedom(self.df),
            "loc": charts.real(self.loc, self.scale),
            "scale": charts.positive(self.scale),
        }


@pytree
class MultivariateStudentT(WithDensity):
    """A t distribution about `loc`, `(..., d)`, with `scale_matrix`, `(..., d, d)`.

    Its covariance is `scale_matrix` × df / (df − 2).

    >>> forecast = js.MultivariateStudentT(4, [0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3333
    """

    _axes: ClassVar = {"loc": ("variables",), "scale_matrix": ("variables", "variables")}

    df: Float[Array, "..."]
    loc: Float[Array, "... d"]
    scale_matrix: Float[Array, "... d d"]

    def __init__(self, df: Numbers, loc: Numbers, scale_matrix: Numbers) -> None:
        loc, scale_matrix = as_loc_and_matrix(loc, scale_matrix, "scale_matrix", "js.StudentT")
        set_fields(self, df=student.as_df(df), loc=loc, scale_matrix=scale_matrix)
        joint_shape(**self._batch_shapes())

    def _batch_shapes(self) -> dict[str, Shape]:
        return {
            "df": jnp.shape(self.df),
            "loc": self.loc.shape[:-1],
            "scale_matrix": self.scale_matrix.shape[:-2],
        }

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _law(self) -> tuple["StudentLaw", Array]:
        df = jnp.broadcast_to(self.df, self.batch_shape)
        loc = jnp.broadcast_to(self.loc, self.batch_shape + self.event_shape)
        sound = (df > 0) & jnp.isfinite(loc).all(-1)
        scale, correlation, valid = scale_and_correlation(self.scale_matrix, sound)
        loc = jnp.where(valid[..., None], loc, 0.0)
        return StudentLaw.of(loc, scale, correlation, df, valid), valid

    def _heaviness(self, over: Callable[..., Array] = jnp.sum) -> Array:
        return jnp.broadcast_to(
            over(jnp.ones(self.event_shape, self.df.dtype)) / self.df, self.batch_shape
        )

    def _charts(self) -> dict[str, charts.Chart]:
        return {
            "df": charts.degrees_of_freedom(self.df),
            "loc": charts.real(self.loc, deviations(self.scale_matrix)),
            "scale_matrix": charts.covariance(self.scale_matrix),
        }


@pytree
class StudentLaw(EllipticalLaw):
    df: Float[Array, ""]

    @classmethod
    def of(cls, loc: Array, scale: Array, correlation: Array, df: Array, valid: Array) -> Self:
        return cls(loc, scale, correlation, correlated.CDF_POINTS, student.usable(df, valid))

    @property
    def freedom(self) -> Array:
        return self.df

    @property
    def size(self) -> int:
        return max(super().size, 4 if self.dim == 2 else 1)

    @property
    def has_tails(self) -> bool:
        return True

    def work(self, order: int | None) -> int:
        mixed = order is None or (order > 0 and self.dim == 2)
        return scale_mixture.NODES if mixed else super().work(order)

    def landmarks(self, axis: int) -> Landmarks:
        marks = super().landmarks(axis)
        core = self.scale[axis] * jnp.sqrt(jnp.minimum(self.df, 144.0))
        return Landmarks.joined(marks, Landmarks.of_tails(self.loc[axis], core, self.df))

    def _bounded(self, z: Point) -> Point:
        standard = self._standard(z)
        return standard if self.dim == 1 else tuple(map(bivariate_student.bounded, standard))

    def _over_normals(self, fn: Callable[[NormalLaw, Array], Array], power: int = 0) -> Array:
        """E fn(the centred normal of this scale, s) / s^power, over the t's mixing variable s."""
        values, weights = scale_mixture.rule(self.df, power)
        normal = NormalLaw(jnp.zeros_like(self.loc), self.scale, self.correlation, self.points)
        return jnp.tensordot(
            weights, jax.vmap(lambda s: fn(normal, s))(values), 1, precision="highest"
        )

    def log_density(self, z: Point) -> Array:
        x = self._standard(z)
        if self.dim == 1:
            kernel = student.log_kernel(x[0], self.df)
        else:
            kernel = jnp.log1p(correlated.squared_distance(x, self.correlation) / self.df)
        peak = correlated.log_peak(self.correlation, self.df) - jnp.log(self.scale).sum()
        return peak - (self.df + self.dim) / 2 * kernel

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        return student.log_tails(self._standard((z,))[0], self.df)

    def _magnified(self, z: Point, s: Array) -> Point:
        return tuple((x - self.loc[j]) * s for j, x in enumerate(z))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self._over_normals(
            lambda law, s: law.blurred_density(self._magnified(z, s), bandwidth * s) * s**self.dim
        )

    def _partial_moment(self, z: Point, order: int) -> Array:
        power = self.dim * order
        # The scores mask a case whose moment is infinite; here it only has to stay finite.
        law = with_fields(self, df=jnp.where(self.df > power, self.df, power + 1.0))
        if self.dim == 1:
            return self.scale[0] ** order * student_moments.lower_moment(
                self._standard(z)[0], law.df, order
            )
        return law._over_normals(
            lambda one, s: one.lower_moment(self._magnified(z, s), order), power
        )

    def _standard_quantile(self, p: Array) -> Array:
        return student_quantile.quantile(p, self.df)
