"""What the laws of normal and t forecasts share."""

from abc import abstractmethod
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.forecasts import sampled
from jaxscore.forecasts.law import ContinuousLaw, Landmarks
from jaxscore.special import correlated


@pytree
class EllipticalLaw(ContinuousLaw):
    loc: Float[Array, " d"]
    scale: Float[Array, " d"]
    correlation: Float[Array, "d d"]
    points: int = static()  # for each value of the CDF in more than two variables

    @property
    def freedom(self) -> Array | None:
        """The degrees of freedom, or None for a normal."""
        return None

    @property
    def dim(self) -> int:
        return self.loc.shape[-1]

    @property
    def bumps(self) -> int:
        return 1

    @property
    def rho(self) -> Array:
        return self.correlation[0, 1]

    def work(self, order: int | None) -> int:
        if order is None or self.dim <= 2:
            return self.size
        return sampled.DRAWS if order else self.dim * self.points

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

    def _standard(self, z: Point) -> Point:
        """z in units of the scale, with finite derivatives even if it is infinite."""
        reach = lax.stop_gradient(self.scale) * jnp.finfo(self.scale.dtype).max ** 0.45
        return tuple(
            jnp.clip(x - self.loc[j], -reach[j], reach[j]) * (1 / self.scale[j])
            for j, x in enumerate(z)
        )

    def _bounded(self, z: Point) -> Point:
        """The same, within the range that the CDF takes."""
        return self._standard(z)

    @abstractmethod
    def _partial_moment(self, z: Point, order: int) -> Array:
        """`lower_moment` of order 1 or more, in one or two variables."""

    def lower_moment(self, z: Point, order: int) -> Array:
        if order == 0:
            return correlated.cdf(self._bounded(z), self.correlation, self.freedom, self.points)
        if self.dim > 2:
            return sampled.lower_moment(self, z, order)
        return self._partial_moment(z, order)

    @abstractmethod
    def _standard_quantile(self, p: Array) -> Array: ...

    def quantile(self, p: Array) -> Array:
        inside = (p > 0) & (p < 1)
        value = self.loc[0] + self.scale[0] * self._standard_quantile(jnp.where(inside, p, 0.5))
        return jnp.where(inside, value, jnp.where(p > 0, jnp.inf, -jnp.inf))

    def _placed(self, standard: Array) -> Array:
        return self.loc[None] + self.scale[None] * standard

    def from_uniform(self, u: Array) -> Array:
        return self._placed(correlated.from_uniform(u, self.correlation, self.freedom))

    def weighted_draws(self, u: Array, box: correlated.Box | None) -> tuple[Point, Array]:
        if box is not None:
            low, high = (jnp.stack(self._bounded(tuple(end))) for end in box)
            box = low, high
        points, weights = correlated.weighted_draws(u, self.correlation, self.freedom, box)
        return tuple(self.loc[j] + self.scale[j] * x for j, x in enumerate(points)), weights
