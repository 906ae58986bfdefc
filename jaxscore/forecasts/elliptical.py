"""The base classes of the multivariate normal and t forecasts, and of their laws."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import bijectors, covariance
from jaxscore.core.arrays import Numbers, Shape, above_zero, joint_shape
from jaxscore.core.bijectors import Bijector
from jaxscore.core.points import Point, as_point, map_variables, scratch_factor, stacked
from jaxscore.core.pytree import pytree, set_fields, static, unchecked, with_fields
from jaxscore.forecasts import sampled
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import ContinuousLaw, Landmarks
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special import beta, correlated, gamma


def computed_field(name: str, compute: Callable[..., Array]) -> Any:
    """Return a property for a field that stores what it is given, and is read through `compute`."""
    return property(compute, lambda instance, value: set_fields(instance, **{name: value}))


def or_from_factor(name: str) -> Any:
    """Return a property for a matrix field, which is computed if the forecast holds its factor."""

    def matrix(forecast: Forecast) -> Array:
        factor = vars(forecast).get("factor")
        return vars(forecast)[name] if factor is None else covariance.squared(factor)

    return computed_field(name, matrix)


class Elliptical(Parametric):
    """A multivariate family with a location and either a matrix or the matrix's Cholesky factor.

    A subclass names its matrix field in `_matrix`, and the family of its margins in `_univariate`.
    """

    _matrix: ClassVar[str]
    _univariate: ClassVar[type[Forecast]]

    def _set_with_matrix(self, name: str, matrix: Numbers, **others: Numbers) -> Self:
        """Check and store the parameters. `name` is either `_matrix` or "factor"."""
        self._set(**others)
        if (loc := vars(self)["loc"]).shape[-1:] in ((), (0,)):
            fix = f"For a univariate forecast, use js.{self._univariate.__name__}."
            raise ValueError(f"loc must be (..., d), not {loc.shape}. {fix}")
        matrix = covariance.as_matrix(matrix, name, loc)
        set_fields(self, **{self._matrix: None, "factor": None, name: matrix})
        joint_shape(**self._batch_shapes())
        return self

    @property
    def event_shape(self) -> Shape:
        return vars(self)["loc"].shape[-1:]

    def _law_fields(self) -> tuple[Self, dict[str, Any], Array]:
        """Return the family with placeholders, the fields of its law, and the valid cases."""
        (family, valid), factor = self._with_placeholders(), vars(self).get("factor")
        if factor is None:
            matrix = vars(self)[self._matrix]
            scale, correlation, valid = covariance.scale_and_correlation(matrix, valid)
        else:
            factor, valid = covariance.factor_or_identity(factor, valid)
            scale, correlation = covariance.split_factor(factor)
        fields = {"loc": vars(family)["loc"], "scale": scale, "correlation": correlation}
        return family, fields | {"cholesky": factor, "points": correlated.CDF_POINTS}, valid

    def _unit(self) -> Array:
        return covariance.deviations(getattr(self, self._matrix))

    def _bijectors(self) -> dict[str, Bijector]:
        if (factor := vars(self).get("factor")) is not None:
            return super()._bijectors() | {"factor": bijectors.lower_triangular(factor)}
        return super()._bijectors() | {self._matrix: bijectors.covariance(vars(self)[self._matrix])}

    def _marginal(self, variables: Array) -> Forecast:
        fields = {name: vars(self)[name] for name in self._constraints}
        rows = jnp.atleast_1d(variables)
        if variables.ndim == 2:
            fields |= {name: value[..., None] for name, value in fields.items() if name != "loc"}
        fields["loc"] = jnp.take(fields["loc"], variables, -1)
        if (factor := vars(self).get("factor")) is None:
            name, matrix = self._matrix, covariance.block(vars(self)[self._matrix], rows)
        else:
            name, matrix = "factor", covariance.factor_of_block(factor, rows)
        if variables.ndim:
            return with_fields(self, **fields, **{name: matrix})
        scale = jnp.sqrt(matrix[..., 0, 0]) if factor is None else jnp.abs(matrix[..., 0, 0])
        return unchecked(self._univariate, **fields, scale=scale)


@pytree
class EllipticalLaw(ContinuousLaw):
    """The law of `loc` + `scale` × Z, where Z is a standard normal or t with this correlation."""

    loc: Float[Array, " d"]
    scale: Float[Array, " d"]
    correlation: Float[Array, "d d"]
    cholesky: Float[Array, "d d"] | None  # The factor given to `from_cholesky`, scales included.
    points: int = static()  # The number of points per value of the CDF in over two variables.

    @classmethod
    def univariate(cls, loc: Array, scale: Array, *others: Array) -> Self:
        """Return the law in one variable. `others` are the fields that a subclass adds."""
        one = jnp.ones_like(loc)[..., None, None]
        return cls(loc[..., None], scale[..., None], one, None, correlated.CDF_POINTS, *others)

    @property
    def freedom(self) -> Array | None:
        """The degrees of freedom, or None for a normal."""
        return None

    @property
    def dim(self) -> int:
        return self.loc.shape[-1]

    @property
    def factor(self) -> Float[Array, "d d"]:
        """The Cholesky factor of the correlation matrix."""
        if self.cholesky is None:
            return correlated.factor(self.correlation)
        return self.cholesky * jnp.sign(self.cholesky.diagonal())[None] / self.scale[:, None]

    @property
    def rho(self) -> Array:
        """The correlation of the first two variables."""
        return self.correlation[0, 1]

    def work(self, order: int | None) -> int:
        if order is None or self.dim <= 2:
            return super().work(order)
        return sampled.DRAWS * scratch_factor(self.dim) if order else self.dim * self.points

    def coarse(self) -> Self:
        return with_fields(self, points=correlated.COARSE_CDF_POINTS)

    def centre(self) -> Array:
        return self.loc

    def landmarks(self, axis: int) -> Landmarks:
        ridge = self.scale[axis] * correlated.ridge(self.correlation)
        return Landmarks.of_bumps(self.loc[axis], self.scale[axis], ridge)

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, loc=self.loc - origin)

    def mirrored(self) -> Self:
        return with_fields(self, loc=-self.loc)

    def projected(self, unit: Float[Array, " d"]) -> "EllipticalLaw":
        """Return the univariate law of `unit`·X."""
        spread = jnp.matmul(self.scale * unit, self.factor, precision="highest")
        return with_fields(
            self,
            loc=(self.loc * unit).sum(keepdims=True),
            scale=jnp.linalg.norm(spread)[None],
            correlation=jnp.ones((1, 1), unit.dtype),
            cholesky=None,
        )

    def _standardised(self, z: Point) -> Point:
        """Return (z − loc) / scale, clipped so that derivatives stay finite at an infinite z."""
        reach = lax.stop_gradient(self.scale) * jnp.finfo(self.scale.dtype).max ** 0.45

        def standard(x: Array, loc: Array, scale: Array, reach: Array) -> Array:
            return jnp.clip(x - loc, -reach, reach) * (1 / scale)

        return map_variables(standard, z, self.loc, self.scale, reach)

    def mahalanobis(self, z: Point) -> tuple[Array, Array]:
        """Return the squared Mahalanobis distance of z, and half the matrix's log determinant."""
        log_scale: Array | float
        if self.cholesky is None:
            x, lower, log_scale = self._standardised(z), self.factor, jnp.log(self.scale).sum()
        else:
            x, lower, log_scale = map_variables(jnp.subtract, z, self.loc), self.cholesky, 0.0
        return correlated.squared_distance(x, lower), correlated.log_determinant(lower) + log_scale

    def log_tails_of_distance(self, square: Array) -> tuple[Array, Array]:
        """Return log P(D² ≤ `square`) and log P(D² > `square`), for the Mahalanobis distance D.

        D² is chi-squared for a normal, and is d times an F variable for a t.
        """
        half, df = jnp.full_like(square, self.dim / 2), self.freedom
        if df is None:
            return gamma.log_tails(half, square / 2)
        return beta.log_tails(half, df / 2, above_zero(square / (square + df)), df / (square + df))

    @abstractmethod
    def _cdf_point(self, z: Point) -> Point:
        """Return z standardised, and clipped to the range that the CDF's formula accepts."""

    @abstractmethod
    def _partial_moment(self, z: Point, order: int) -> Array:
        """Return `lower_moment` for an order of 1 or more, in one or two variables."""

    def lower_moment(self, z: Point, order: int) -> Array:
        if order == 0:
            x = self._cdf_point(z)
            if self.dim <= 2:
                return correlated.exact_cdf(x, self.correlation, self.freedom)
            return correlated.sampled_cdf(x, self.factor, self.freedom, self.points)
        if self.dim > 2:
            return sampled.lower_moment(self, z, order)
        return self._partial_moment(z, order)

    @abstractmethod
    def _standard_quantile(self, p: Array) -> Array:
        """Return the quantile for location 0 and scale 1, at p strictly between 0 and 1."""

    def quantile(self, p: Array) -> Array:
        inside = (p > 0) & (p < 1)
        value = self.loc[0] + self.scale[0] * self._standard_quantile(jnp.where(inside, p, 0.5))
        return jnp.where(inside, value, jnp.where(p > 0, jnp.inf, -jnp.inf))

    def _unstandardised(self, standard: Array) -> Array:
        return self.loc[None] + self.scale[None] * standard

    def from_uniform(self, u: Array) -> Array:
        return self._unstandardised(correlated.from_uniform(u, self.factor, self.freedom))

    def weighted_draws(self, u: Array, box: correlated.Box | None) -> tuple[Point, Array]:
        if box is not None:
            low, high = (stacked(self._cdf_point(as_point(end))) for end in box)
            box = low, high
        points, weights = correlated.weighted_draws(u, self.factor, self.freedom, box)
        return map_variables(lambda x, a, b: a + b * x, points, self.loc, self.scale), weights
