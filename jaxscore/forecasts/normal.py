"""Normal forecasts, in one variable or several."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core import charts
from jaxscore.core.arrays import (
    Numbers,
    Point,
    Shape,
    as_floats,
    coordinates,
    is_finite,
    is_positive,
    joint_shape,
    product,
)
from jaxscore.core.covariance import as_loc_and_matrix, deviations, scale_and_correlation
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.forecasts.base import WithDensity, WithQuantile
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.special import bivariate_normal, correlated, normal
from jaxscore.special.gauss import normal_rule


@pytree
class Normal(WithDensity, WithQuantile):
    """A normal distribution with mean `loc` and standard deviation `scale`.

    >>> print(f"{js.Normal(0.0, 2.0).cdf(2.0):.4f}")
    0.8413
    """

    _axes: ClassVar = {}

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        set_fields(
            self,
            loc=as_floats(loc, "loc", is_finite, "be finite"),
            scale=as_floats(scale, "scale", is_positive, "be positive and finite"),
        )
        joint_shape(loc=self.loc.shape, scale=self.scale.shape)

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(loc=jnp.shape(self.loc), scale=jnp.shape(self.scale))

    @property
    def event_shape(self) -> Shape:
        return ()

    def _law(self) -> tuple["NormalLaw", Array]:
        loc, scale = jnp.broadcast_arrays(self.loc, self.scale)
        valid = jnp.isfinite(loc) & is_positive(scale)
        loc, scale = jnp.where(valid, loc, 0.0), jnp.where(valid, scale, 1.0)
        correlation = jnp.ones_like(loc)[..., None, None]
        return NormalLaw(
            loc[..., None], scale[..., None], correlation, correlated.CDF_POINTS
        ), valid

    def _charts(self) -> dict[str, charts.Chart]:
        return {"loc": charts.real(self.loc, self.scale), "scale": charts.positive(self.scale)}


@pytree
class MultivariateNormal(WithDensity):
    """A normal distribution with mean `loc`, `(..., d)`, and covariance `cov`, `(..., d, d)`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3333
    """

    _axes: ClassVar = {"loc": ("variables",), "cov": ("variables", "variables")}

    loc: Float[Array, "... d"]
    cov: Float[Array, "... d d"]

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        loc, cov = as_loc_and_matrix(loc, cov, "cov", "js.Normal")
        set_fields(self, loc=loc, cov=cov)

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(loc=self.loc.shape[:-1], cov=self.cov.shape[:-2])

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _law(self) -> tuple["NormalLaw", Array]:
        loc = jnp.broadcast_to(self.loc, self.batch_shape + self.event_shape)
        scale, correlation, valid = scale_and_correlation(self.cov, jnp.isfinite(loc).all(-1))
        loc = jnp.where(valid[..., None], loc, 0.0)
        return NormalLaw(loc, scale, correlation, correlated.CDF_POINTS), valid

    def _charts(self) -> dict[str, charts.Chart]:
        return {
            "loc": charts.real(self.loc, deviations(self.cov)),
            "cov": charts.covariance(self.cov),
        }


@pytree
class NormalLaw(EllipticalLaw):
    def minus(self, other: "NormalLaw") -> "NormalLaw":
        """The law of X − X′, with X′ independent."""
        scale = jnp.sqrt(self.scale**2 + other.scale**2)
        own, others = self.scale / scale, other.scale / scale
        correlation = self.correlation * jnp.outer(own, own)
        correlation += other.correlation * jnp.outer(others, others)
        return with_fields(self, loc=self.loc - other.loc, scale=scale, correlation=correlation)

    def blurred(self, bandwidth: Array) -> "NormalLaw":
        identity = jnp.eye(self.dim, dtype=self.loc.dtype)
        return self.minus(NormalLaw(jnp.zeros_like(self.loc), bandwidth, identity, self.points))

    def _bounded(self, z: Point) -> Point:
        return tuple(normal.standardise(x - self.loc[j], self.scale[j]) for j, x in enumerate(z))

    def _squared_distance(self, z: Point) -> Array:
        standard = tuple((x - self.loc[j]) * (1 / self.scale[j]) for j, x in enumerate(z))
        return correlated.squared_distance(standard, self.correlation)

    def _widths(self) -> Array:
        """The density's peak is one over their product."""
        return math.sqrt(2 * math.pi) * self.scale * correlated.factor(self.correlation).diagonal()

    def log_density(self, z: Point) -> Array:
        return -self._squared_distance(z) / 2 - jnp.log(self._widths()).sum()

    def density(self, z: Point) -> Array:
        if self.dim > 2:  # the peak alone might overflow
            return jnp.exp(self.log_density(z))
        return jnp.exp(-self._squared_distance(z) / 2) * product(1 / self._widths())

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_tails(normal.standardise(z - self.loc[0], self.scale[0], reach=1e4))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.blurred(bandwidth).density(z)

    def _partial_moment(self, z: Point, order: int) -> Array:
        x = [coordinate - self.loc[j] for j, coordinate in enumerate(z)]
        if self.dim == 1:
            return normal.lower_moments(x[0], self.scale[0], order)[-1]
        return bivariate_normal.lower_moment(x[0], x[1], self.scale, self.rho, order)

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        nodes, weights = (jnp.asarray(a, self.loc.dtype) for a in normal_rule(self.dim))
        standard = jnp.matmul(nodes, correlated.factor(self.correlation).T, precision="highest")
        return jnp.dot(fn(coordinates(self._placed(standard))), weights, precision="highest")

    def _standard_quantile(self, p: Array) -> Array:
        return normal.quantile(p)
