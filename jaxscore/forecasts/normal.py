"""Normal forecasts, in one variable or several."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxscore.core.arrays import (
    Numbers,
    Point,
    Shape,
    as_floats,
    coordinates,
    is_positive,
    product,
    stacked,
)
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.forecasts.base import WithDensity, WithQuantile, joint_shape
from jaxscore.forecasts.law import ContinuousLaw, Landmarks
from jaxscore.special import bivariate_normal, normal
from jaxscore.special.sobol import sobol_points

# Relative to the standard deviations. A float32 product on a GPU leaves this much.
_ASYMMETRY = 1e-3


@pytree
class Normal(WithDensity, WithQuantile):
    """A normal distribution with mean `loc` and standard deviation `scale`.

    >>> print(f"{js.Normal(0.0, 2.0).cdf(2.0):.4f}")
    0.8413
    """

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        set_fields(
            self,
            loc=as_floats(loc, "loc", np.isfinite, "be finite"),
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
        return NormalLaw(loc[..., None], scale[..., None], correlation), valid


@pytree
class MultivariateNormal(WithDensity):
    """A normal distribution with mean `loc`, `(..., d)`, and covariance `cov`, `(..., d, d)`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(f"{forecast.cdf([0, 0]):.4f}")
    0.3333
    """

    loc: Float[Array, "... d"]
    cov: Float[Array, "... d d"]

    def __init__(self, loc: Numbers, cov: Numbers) -> None:
        loc = as_floats(loc, "loc", np.isfinite, "be finite")
        if loc.ndim == 0 or loc.shape[-1] == 0:
            raise ValueError(f"loc must be (..., d), not {loc.shape}; js.Normal is univariate.")
        square = loc.shape[-1:] * 2
        cov = as_floats(
            cov,
            "cov",
            lambda host: host.shape[-2:] != square or _is_covariance(host.astype(float)),
            "be finite, symmetric and positive definite",
        )
        if cov.shape[-2:] != square:
            raise ValueError(f"With loc {loc.shape}, cov must end in {square}, not {cov.shape}.")
        joint_shape(loc=loc.shape[:-1], cov=cov.shape[:-2])
        set_fields(self, loc=loc, cov=cov)

    @property
    def batch_shape(self) -> Shape:
        return joint_shape(loc=self.loc.shape[:-1], cov=self.cov.shape[:-2])

    @property
    def event_shape(self) -> Shape:
        return self.loc.shape[-1:]

    def _law(self) -> tuple["NormalLaw", Array]:
        checks = jnp.isfinite(self.loc).all(-1), _is_covariance(lax.stop_gradient(self.cov))
        valid = jnp.logical_and(*jnp.broadcast_arrays(*checks))
        identity = jnp.eye(self.loc.shape[-1], dtype=self.cov.dtype)
        cov = jnp.where(valid[..., None, None], self.cov, identity)
        scale, correlation = _split_covariance((cov + cov.mT) / 2)
        return NormalLaw(jnp.where(valid[..., None], self.loc, 0.0), scale, correlation), valid


def _split_covariance(cov: Any) -> tuple[Any, Any]:
    scale = cov.diagonal(axis1=-2, axis2=-1) ** 0.5
    return scale, cov / (scale[..., :, None] * scale[..., None, :])


def _is_covariance(cov: Any) -> Any:
    """For NumPy and JAX arrays alike, so that known and traced input are judged the same."""
    xp = np if isinstance(cov, np.ndarray) else jnp
    with np.errstate(all="ignore"):
        _, matrix = _split_covariance(cov)
        transposed = matrix.swapaxes(-1, -2)
        valid = (xp.abs(matrix - transposed) <= _ASYMMETRY).all((-2, -1))
        matrix = (matrix + transposed) / 2
    if cov.shape[-1] <= 2:
        return valid & ((cov.shape[-1] == 1) | (xp.abs(matrix[..., 0, -1]) < 1))
    return valid & (xp.linalg.eigvalsh(xp.where(valid[..., None, None], matrix, 0))[..., 0] > 0)


@pytree
class NormalLaw(ContinuousLaw):
    loc: Float[Array, " d"]
    scale: Float[Array, " d"]
    correlation: Float[Array, "d d"]

    @property
    def dim(self) -> int:
        return self.loc.shape[-1]

    @property
    def bumps(self) -> int:
        return 1

    @property
    def rho(self) -> Array:
        return self.correlation[0, 1]

    def centre(self) -> Array:
        return self.loc

    def landmarks(self, axis: int) -> Landmarks:
        ridge = self.scale[axis] * (self._factor()[-1, -1] if self.dim == 2 else 1.0)
        return Landmarks.of_bumps(self.loc[axis], self.scale[axis], ridge)

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, loc=self.loc - origin)

    def mirrored(self) -> Self:
        return with_fields(self, loc=-self.loc)

    def minus(self, other: "NormalLaw") -> "NormalLaw":
        """The law of X − X′, with X′ independent."""
        scale = jnp.sqrt(self.scale**2 + other.scale**2)
        own, others = self.scale / scale, other.scale / scale
        correlation = self.correlation * jnp.outer(own, own)
        correlation += other.correlation * jnp.outer(others, others)
        return NormalLaw(self.loc - other.loc, scale, correlation)

    def blurred(self, bandwidth: Array) -> "NormalLaw":
        identity = jnp.eye(self.dim, dtype=self.loc.dtype)
        return self.minus(NormalLaw(jnp.zeros_like(self.loc), bandwidth, identity))

    def _squared_distance(self, z: Point) -> Array:
        factor = self._factor()
        u = tuple((x - self.loc[j]) * (1 / self.scale[j]) for j, x in enumerate(z))
        if self.dim == 1:
            return u[0] ** 2
        if self.dim == 2:
            return u[0] ** 2 + ((u[1] - self.rho * u[0]) * (1 / factor[1, 1])) ** 2
        rows = stacked(u)
        whitened = solve_triangular(factor, rows.reshape(-1, self.dim).T, lower=True)
        return (whitened**2).sum(0).reshape(rows.shape[:-1])

    def _widths(self) -> Array:
        """The density's peak is one over their product."""
        return math.sqrt(2 * math.pi) * self.scale * self._factor().diagonal()

    def log_density(self, z: Point) -> Array:
        return -self._squared_distance(z) / 2 - jnp.log(self._widths()).sum()

    def density(self, z: Point) -> Array:
        if self.dim > 2:  # the peak alone might overflow
            return jnp.exp(self.log_density(z))
        return jnp.exp(-self._squared_distance(z) / 2) * product(1 / self._widths())

    def blurred_density(self, z: Point, bandwidth: Array) -> Array:
        return self.blurred(bandwidth).density(z)

    def lower_moment(self, z: Point, order: int) -> Array:
        x = [coordinate - self.loc[j] for j, coordinate in enumerate(z)]
        if self.dim == 1:
            return normal.lower_moments(x[0], self.scale[0], order)[-1]
        if self.dim > 2:
            raise ValueError(
                f"The CDF and partial moments of a normal need one or two variables, not "
                f"{self.dim}. Score a js.MultivariateEnsemble of its draws instead."
            )
        if order > 0:
            return bivariate_normal.lower_moment(x[0], x[1], self.scale, self.rho, order)
        a, b = (normal.standardise(x[j], self.scale[j]) for j in range(2))
        return bivariate_normal.cdf(a, b, self.rho)

    def expect(self, fn: Callable[[Point], Array]) -> Array:
        nodes, weights = (jnp.asarray(a, self.loc.dtype) for a in _expectation_rule(self.dim))
        return jnp.dot(fn(coordinates(self._from_standard(nodes))), weights, precision="highest")

    def quantile(self, p: Array) -> Array:
        inside = (p > 0) & (p < 1)
        value = self.loc[0] + self.scale[0] * ndtri(jnp.where(inside, p, 0.5))
        return jnp.where(inside, value, jnp.where(p > 0, jnp.inf, -jnp.inf))

    def from_uniform(self, u: Array) -> Array:
        return self._from_standard(ndtri(u))

    def _from_standard(self, draws: Array) -> Array:
        correlated = jnp.matmul(draws, self._factor().T, precision="highest")
        return self.loc[None] + self.scale[None] * correlated

    def _factor(self) -> Array:
        """The Cholesky factor of the correlation matrix."""
        if self.dim > 2:
            return jnp.linalg.cholesky(self.correlation)
        if self.dim == 1:
            return jnp.ones_like(self.correlation)
        residual = bivariate_normal.conditional_scale(self.rho)
        return jnp.array([[1, 0], [self.rho, residual]], self.loc.dtype)


@cache
def _expectation_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean of an unknown function of a standard normal.

    The trapezoid rule converges geometrically on smooth functions. In the plane its grid
    is turned to an irrational slope, so that a jump along an axis meets the nodes evenly.
    """
    if dim > 2:
        nodes = scipy.special.ndtri(sobol_points(4096, dim) + 2.0**-33)
        return nodes, np.full(len(nodes), 1 / len(nodes))
    count = 2048 if dim == 1 else 64
    line = (np.arange(count) + 0.5) * (13 / count) - 6.5
    nodes = np.stack(np.meshgrid(*[line] * dim), -1).reshape(-1, dim)
    if dim == 2:
        golden = (1 + math.sqrt(5)) / 2
        nodes = nodes @ np.array([[golden, 1], [-1, golden]]) / math.hypot(golden, 1)
    nodes = nodes[(nodes**2).sum(-1) < 6.5**2]
    weights = np.exp(-(nodes**2).sum(-1) / 2)
    return nodes, weights / weights.sum()
