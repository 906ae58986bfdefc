"""The kernels w in the form that the engine computes with.

Each public kernel of `jaxscore.kernels` gives a `Smoother`, which turns a law with density f into
the smoothed forecast g = f ∗ w. Methods are chosen by a smoother's properties.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod
from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, is_positive, per_variable
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.functions import call_on_points
from jaxscore.core.points import Point, map_variables, scratch_factor
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.forecasts.discrete import DiscreteLaw, offsets
from jaxscore.forecasts.law import Landmarks, Law, with_density
from jaxscore.special import normal
from jaxscore.special.powers import product_ramp, ramp, shifted_moment
from jaxscore.weights._factors import Factor


class Smoother(ABC):
    """A kernel w, with the properties that methods are chosen by."""

    is_pointwise = False  # w is a spike, so the score has a term at y itself
    is_separable = False  # w is a product with one factor per variable
    is_integrable = False  # g vanishes far from the forecast, so the weight h = 1 is allowed
    order: int | None = None  # the order of the lower partial moment, if g is one
    upper = False  # w is reflected through the origin

    @property
    def is_monotone(self) -> bool:
        """Return whether g never decreases along an axis."""
        return self.order is not None

    @property
    def is_step(self) -> bool:
        """Return whether g is a CDF."""
        return self.order == 0

    def resolved(self, event_shape: Shape, dtype: DTypeLike) -> tuple[Self, Array | bool]:
        """Return the smoother fitted to a forecast's variables, and whether it is valid."""
        return self, True

    def unreflected(self) -> Self:
        """Return the lower form of an upper kernel. The caller must reflect everything else."""
        return with_fields(self, upper=False) if self.upper else self

    @abstractmethod
    def convolve(self, law: Law, z: Point) -> Array:
        """Return g(z)."""

    @abstractmethod
    def work(self, law: Law) -> int:
        """Return how many numbers an intermediate array holds per value of g."""

    def landmarks(self, law: Law, axis: int) -> Landmarks:
        """Return the places along an axis where g varies."""
        return law.landmarks(axis)


@pytree
class DiracSmoother(Smoother):
    """A spike at zero, which leaves the density as it is."""

    is_pointwise = is_separable = is_integrable = True

    def convolve(self, law: Law, z: Point) -> Array:
        return with_density(law).density(z)

    def work(self, law: Law) -> int:
        return law.size * scratch_factor(law.dim)

    def landmarks(self, law: Law, axis: int) -> Landmarks:
        return law.density_landmarks(axis)


class FunctionSmoother(Smoother):
    """A kernel that is an ordinary function. A new one needs only `at`."""

    @abstractmethod
    def at(self, u: Point) -> Array:
        """Return w(u)."""

    def convolve(self, law: Law, z: Point) -> Array:
        return law.expect(lambda x: self.at(offsets(z, x)))

    def work(self, law: Law) -> int:
        return law.size * scratch_factor(law.dim) * (1 if isinstance(law, DiscreteLaw) else 2048)


class ProductSmoother(FunctionSmoother):
    """A kernel that is a product over the variables, and has closed forms for its integrals."""

    is_separable = True

    @abstractmethod
    def factor(self, u: Array, j: int) -> Array:
        """Return the factor of w for variable j."""

    @abstractmethod
    def between(self, axis: Factor, a: Array, b: Array, y: Array, j: int) -> Array:
        """Return ∫ w(z − y) h(z) dz from a to b ≥ a, along variable j."""


@pytree
class RampSmoother(ProductSmoother):
    """The kernel Π u₊^order / order!, whose g is a lower partial moment. Order 0 gives the CDF."""

    order: int = static()
    upper: bool = static(default=False)  # only `convolve` heeds this; see `unreflected`

    def convolve(self, law: Law, z: Point) -> Array:
        if self.upper:
            law, z = law.mirrored(), map_variables(jnp.negative, z)
        return law.lower_moment(z, self.order)

    def work(self, law: Law) -> int:
        return law.work(self.order)

    def at(self, u: Point) -> Array:
        return product_ramp(u, self.order)

    def factor(self, u: Array, j: int) -> Array:
        return ramp(u, self.order)

    def above(self, axis: Factor, a: Array, y: Array) -> Array:
        """Return ∫ w(z − y) h(z) dz from a upwards, along one variable."""
        start = jnp.maximum(a, y)
        return shifted_moment(axis.moments_above(start, self.order), start - y)

    def between(self, axis: Factor, a: Array, b: Array, y: Array, j: int) -> Array:
        if self.order == 0:
            return axis.mass(jnp.maximum(a, y), jnp.maximum(b, y))
        return jnp.where(b > a, self.above(axis, a, y) - self.above(axis, b, y), 0.0)


STEP = RampSmoother(0)


@pytree
class GaussianSmoother(ProductSmoother):
    """A normal density, whose g is the density of the forecast plus that noise."""

    is_integrable = True

    bandwidth: Array

    def resolved(self, event_shape: Shape, dtype: DTypeLike) -> tuple[Self, Array]:
        bandwidth = per_variable(self.bandwidth, "bandwidth", prod(event_shape), dtype)
        valid = is_positive(bandwidth).all()
        return with_fields(self, bandwidth=jnp.where(valid, bandwidth, 1.0)), valid

    def convolve(self, law: Law, z: Point) -> Array:
        return law.blurred_density(z, self.bandwidth)

    def work(self, law: Law) -> int:
        return law.work(None)

    def landmarks(self, law: Law, axis: int) -> Landmarks:
        marks, width = law.landmarks(axis), self.bandwidth[axis]
        scale, ridge = jnp.hypot(marks.scale, width), jnp.hypot(marks.ridge, width)
        return Landmarks.joined(
            Landmarks.of_bumps(marks.centre, scale, ridge),
            Landmarks.of_bumps(marks.breaks, width, width),
            Landmarks.of_tails(marks.tail_centre, jnp.hypot(marks.tail_scale, width), marks.power),
        )

    def at(self, u: Point) -> Array:
        return normal.product_pdf(u, self.bandwidth)

    def factor(self, u: Array, j: int) -> Array:
        return normal.product_pdf((u,), self.bandwidth[j : j + 1])

    def between(self, axis: Factor, a: Array, b: Array, y: Array, j: int) -> Array:
        return axis.bump_mass(a, b, y, self.bandwidth[j])


@pytree
class CustomSmoother(FunctionSmoother):
    """A user's function as the kernel."""

    fn: Callable[[Array], Array] = static()
    elementwise: bool = static()  # the forecast has no axis of variables, so nor has the argument

    def resolved(self, event_shape: Shape, dtype: DTypeLike) -> tuple[Self, bool]:
        return with_fields(self, elementwise=not event_shape), True

    def at(self, u: Point) -> Array:
        value = call_on_points(self.fn, u, self.elementwise, "A Custom kernel's function")
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value.astype(u[0].dtype)
        guarded = forbid_derivative(
            u[0],
            "A Custom kernel that returns booleans or integers is a step function, with no "
            "useful derivative. Use js.kernels.Heaviside, or a continuous function.",
        )
        return jnp.where(jnp.isnan(guarded), guarded, value.astype(guarded.dtype))
