"""Normal forecasts in one variable or several, and their law."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.points import Point, coordinates, map_variables, product, unrolled
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.elliptical import Elliptical, EllipticalLaw, or_from_factor
from jaxscore.forecasts.law import Law, Traits
from jaxscore.forecasts.mixture_law import groups_of
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special import bivariate_normal, normal
from jaxscore.special.gauss import normal_rule


@pytree
class Normal(Parametric, WithQuantile):
    """A normal forecast of one variable.

    Its density is exp(−(z − `loc`)² / (2 `scale`²)) / (√(2π) `scale`). As in every family, the
    arguments broadcast to the batch shape. The continuous ranked probability score (CRPS) has a
    closed form; see Jordan, Krüger and Lerch (2019).

    Args:
        loc: The mean.
        scale: The standard deviation, which must be positive.

    >>> print(f"{js.Normal(0.0, 2.0).cdf(2.0):.4f}")
    0.8413
    """

    _constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self._set(loc=loc, scale=scale)

    def _law(self) -> tuple["NormalLaw", Array]:
        family, valid = self._with_placeholders()
        return NormalLaw.univariate(family.loc, family.scale), valid


@pytree
class MultivariateNormal(Elliptical):
    """A normal forecast of d variables.

    Its density is exp(−(z − `loc`)′ `cov`⁻¹ (z − `loc`) / 2) / √det(2π `cov`). Its CDF is exact in
    two variables. In more, the CDF is the integral of Genz (1992), estimated on fixed points.

    Args:
        loc: The mean, of shape `(..., d)`.
        cov: The covariance matrix, of shape `(..., d, d)`. It must be symmetric and positive
            definite.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3333
    """

    _matrix, _univariate = "cov", Normal
    _constraints: ClassVar = {"loc": REAL}
    _axes: ClassVar = {"loc": ("variables",)} | dict.fromkeys(("cov", "factor"), ("variables",) * 2)

    loc: Float[Array, "... d"]
    cov: Float[Array, "... d d"] = or_from_factor("cov")
    factor: Float[Array, "... d d"] | None = None

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        self._set_with_matrix("cov", cov, loc=loc)

    @classmethod
    def from_cholesky(cls, loc: Numbers, factor: Numbers) -> Self:
        """Return the normal forecast whose covariance matrix is `factor @ factor.T`.

        The forecast keeps the factor, because the product may be singular in floating point.

        Args:
            loc: The mean, of shape `(..., d)`.
            factor: A lower triangular matrix, of shape `(..., d, d)`.

        Returns:
            A forecast with event shape `(d,)`, whose batch shape is the broadcast of the arguments'
            leading axes.

        >>> print(js.MultivariateNormal.from_cholesky([0, 0], [[2, 0], [1, 1]]).cov)
        [[4. 2.]
         [2. 2.]]
        """
        return cls._labelled(loc=loc, factor=factor)._set_with_matrix("factor", factor, loc=loc)

    def _law(self) -> tuple["NormalLaw", Array]:
        _, fields, valid = self._law_fields()
        return NormalLaw(**fields), valid


@pytree
class NormalLaw(EllipticalLaw):
    """The law of a normal in any number of variables."""

    @property
    def traits(self) -> Traits:
        return Traits(bumps=1)

    def minus(self, other: "NormalLaw") -> "NormalLaw":
        """Return the law of X − X′, where X′ follows `other` and is independent of X."""
        scale = jnp.sqrt(self.scale**2 + other.scale**2)
        own, others = self.scale / scale, other.scale / scale
        correlation = self.correlation * jnp.outer(own, own)
        correlation += other.correlation * jnp.outer(others, others)
        return NormalLaw(self.loc - other.loc, scale, correlation, None, self.points)

    def blurred(self, bandwidth: Array) -> "NormalLaw":
        """Return the law of X plus independent normal noise of scale `bandwidth`."""
        identity = jnp.eye(self.dim, dtype=self.loc.dtype)
        noise = NormalLaw(jnp.zeros_like(self.loc), bandwidth, identity, None, self.points)
        return self.minus(noise)

    def _cdf_point(self, z: Point) -> Point:
        return map_variables(lambda x, a, b: normal.standardise(x - a, b), z, self.loc, self.scale)

    def log_density(self, z: Point) -> Array:
        distance, log_scale = self.mahalanobis(z)
        return -distance / 2 - (log_scale + self.dim / 2 * math.log(2 * math.pi))

    def density(self, z: Point) -> Array:
        if self.dim > 2:  # The normalising constant alone might overflow.
            return jnp.exp(self.log_density(z))
        widths = math.sqrt(2 * math.pi) * self.scale * self.factor.diagonal()
        return jnp.exp(-self.mahalanobis(z)[0] / 2) * product(unrolled(1 / widths))

    def log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_tails(normal.standardise(z - self.loc[0], self.scale[0], reach=1e17))

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.blurred(bandwidth).density(z)

    def _partial_moment(self, z: Point, order: int) -> Array:
        x = [coordinate - self.loc[j] for j, coordinate in enumerate(z)]
        if self.dim == 1:
            return normal.lower_moments(x[0], self.scale[0], order)[-1]
        return bivariate_normal.lower_moment(x[0], x[1], self.scale, self.rho, order)

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        nodes, weights = (jnp.asarray(a, self.loc.dtype) for a in normal_rule(self.dim))
        points = self._unstandardised(jnp.matmul(nodes, self.factor.T, precision="highest"))
        return jnp.dot(fn(coordinates(points)), weights, precision="highest")

    def _standard_quantile(self, p: Array) -> Array:
        return normal.quantile(p)


def is_normal_or_mixture(law: Law) -> bool:
    """Return whether the law is a normal, or a mixture whose components are all normal."""
    return not law.has_atoms and all(isinstance(part, NormalLaw) for part in groups_of(law))
