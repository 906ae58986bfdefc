"""What the engine asks of a distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, epsilon
from jaxscore.core.derivatives import refuse_derivative


class Landmarks(NamedTuple):
    """Where a distribution varies along one axis, so that quadrature can go there."""

    centre: Float[Array, " bumps"]
    scale: Float[Array, " bumps"]
    ridge: Float[Array, " bumps"]  # the scale with the other variables held fixed
    breaks: Float[Array, " breaks"]  # where the density or the CDF jumps

    @classmethod
    def of_breaks(cls, breaks: Array) -> Self:
        return cls(breaks[:0], breaks[:0], breaks[:0], breaks)

    @classmethod
    def of_bumps(cls, centre: Array, scale: Array, ridge: Array) -> Self:
        centre, scale, ridge = (a.ravel() for a in jnp.broadcast_arrays(centre, scale, ridge))
        return cls(centre, scale, ridge, centre[:0])

    @classmethod
    def joined(cls, *parts: "Landmarks") -> Self:
        return cls(*(jnp.concatenate([a.ravel() for a in row]) for row in zip(*parts, strict=True)))

    def extent(self, reach: Array | float) -> tuple[Array, Array]:
        """The span of the breaks, and of the bumps out to `reach` times their scale."""
        margin = reach * self.scale
        points = jnp.concatenate([self.centre - margin, self.centre + margin, self.breaks])
        return points.min(), points.max()


class Law(ABC):
    """A forecast with valid parameters, in the form the engine computes with.

    Every leaf leads with the whole batch shape. The methods are written for one case, and
    reach batches through `vmap`; the properties hold for both.
    """

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of variables."""

    @property
    def size(self) -> int:
        """The numbers held in an intermediate for each point evaluated."""
        return 1

    @property
    def bumps(self) -> int:
        """The number of smooth bumps among the landmarks of an axis."""
        return 0

    @property
    def has_atoms(self) -> bool:
        return False

    @property
    def has_breaks(self) -> bool:
        return self.has_atoms

    @property
    def uniforms(self) -> int:
        """How many uniform numbers `from_uniform` takes for one draw."""
        return self.dim

    @abstractmethod
    def centre(self) -> Float[Array, " d"]: ...

    @abstractmethod
    def landmarks(self, axis: int) -> Landmarks: ...

    @abstractmethod
    def shifted(self, origin: Float[Array, " d"]) -> Self:
        """The law of X − origin."""

    @abstractmethod
    def mirrored(self) -> Self:
        """The law of −X. It also works on a batch."""

    @abstractmethod
    def lower_moment(self, z: Point, order: int) -> Array:
        """E Π (z − X)₊^order / order!, which for order 0 is the CDF."""

    @abstractmethod
    def blurred_density(self, z: Point, bandwidth: Float[Array, " d"]) -> Array:
        """The density of X plus independent normal noise."""

    @abstractmethod
    def expect(self, fn: Callable[[Point], Array]) -> Array:
        """E fn(X), where `fn` returns the axis of the points it is given as its last."""

    @abstractmethod
    def quantile(self, p: Array) -> Array:
        """The least z whose CDF is at least p, in one variable."""

    @abstractmethod
    def from_uniform(self, u: Float[Array, "n uniforms"]) -> Float[Array, "n d"]: ...

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        """The law with `guard` applied to the parameters that place its breaks."""
        return self

    def threshold(self, level: Array) -> Array:
        """The level to compare with, so that rounding cannot drop a plateau that equals it."""
        return level * (1 - 4 * epsilon(level)) if self.has_breaks else level


class ContinuousLaw(Law):
    """A law with a density, unless `has_atoms` says that a part of it has none."""

    @abstractmethod
    def log_density(self, z: Point) -> Array: ...

    def density(self, z: Point) -> Array:
        return jnp.exp(self.log_density(z))


def for_cdf(law: Law, z: Array) -> tuple[Law, Array]:
    """The law and points, refusing the derivatives of its CDF that would be zero throughout."""
    guard = partial(
        refuse_derivative,
        message="An ensemble's CDF is a step function of its members and of z, so it has no useful "
        "derivative in them. Differentiate a score such as js.crps instead.",
    )
    if not law.has_atoms:
        return law, z
    return law.with_fixed_breaks(guard), (z if isinstance(law, ContinuousLaw) else guard(z))


def with_density(law: Law) -> ContinuousLaw:
    if law.has_atoms or not isinstance(law, ContinuousLaw):
        raise TypeError(
            "An ensemble has no density, so the Dirac kernel and the log score do not apply. "
            "Smooth it with kernel=js.kernels.Gaussian(bandwidth), or use js.crps or js.mcrps."
        )
    return law
