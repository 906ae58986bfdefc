"""A weight in the form the engine computes with: one case, in a known number of variables."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, product, stacked
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.law import Law, with_density
from jaxscore.special.correlated import Box
from jaxscore.weights._axes import Axis, Interval

_GOLDEN = (5**0.5 - 1) / 2  # its multiples fill the unit interval evenly


@pytree
class Product:
    """h(z) = Π h_j(z_j)."""

    axes: tuple[Axis, ...]

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def uniforms(self) -> int:
        return self.dim

    @property
    def bounded_above(self) -> bool:
        return all(axis.bounded[1] for axis in self.axes)

    @property
    def has_finite_mass(self) -> bool:
        return all(all(axis.bounded) for axis in self.axes)

    @property
    def is_box(self) -> bool:
        """Whether h is constant where it is not zero."""
        return all(isinstance(axis, Interval) for axis in self.axes)

    @property
    def is_flat(self) -> bool:
        """Whether h = 1 everywhere."""
        return not any(any(axis.bounded) for axis in self.axes)

    def shifted(self, origin: Array) -> "Product":
        return Product(tuple(axis.shifted(origin[j]) for j, axis in enumerate(self.axes)))

    def mirrored(self) -> "Product":
        return Product(tuple(axis.mirrored() for axis in self.axes))

    def nearest(self, point: Array) -> Array:
        return jnp.stack([axis.clip(point[j]) for j, axis in enumerate(self.axes)])

    def density(self, z: Point) -> Array:
        return product(axis.density(x) for axis, x in zip(self.axes, z, strict=True))

    def box(self) -> Box | None:
        """Where h is not zero, unless that is everywhere."""
        boxed = [axis for axis in self.axes if isinstance(axis, Interval)]
        if self.is_flat or not boxed:
            return None
        return jnp.stack([axis.low for axis in boxed]), jnp.stack([axis.high for axis in boxed])

    def density_within(self, z: Point) -> Array:
        """`density`, at points that only rounding could have put outside the box."""
        heights = [axis.height for axis in self.axes if isinstance(axis, Interval)]
        return product(heights) if heights else self.density(z)

    def mass_above(self, z: Point) -> Array:
        return product(axis.moments_above(x, 0)[0] for axis, x in zip(self.axes, z, strict=True))

    def draws(self, u: Float[Array, "M d"]) -> tuple[Float[Array, "M d"], Array]:
        """Uniform numbers as draws from h, and the factor that makes a mean over them ∫ h."""
        end = jnp.full((), jnp.inf, u.dtype)
        columns = [axis.draw(u[:, j], -end, end) for j, axis in enumerate(self.axes)]
        return jnp.stack(columns, -1), product(axis.mass(-end, end) for axis in self.axes)


@pytree
class Distribution:
    """h is the density of a forecast. The members mean what `Product`'s do."""

    law: Law

    bounded_above = True
    has_finite_mass = True
    is_flat = False

    @property
    def dim(self) -> int:
        return self.law.dim

    @property
    def uniforms(self) -> int:
        return self.law.uniforms

    def shifted(self, origin: Array) -> "Distribution":
        return Distribution(self.law.shifted(origin))

    def mirrored(self) -> "Distribution":
        return Distribution(self.law.mirrored())

    def nearest(self, point: Array) -> Array:
        ends = [self.law.landmarks(j).full_extent(8.0, 0.0) for j in range(len(point))]
        return jnp.stack([jnp.clip(point[j], *end) for j, end in enumerate(ends)])

    def density(self, z: Point) -> Array:
        if self.law.has_atoms:
            raise TypeError(
                "This weight holds an ensemble, so it has no density at y for the Dirac kernel, "
                "and none to integrate. Use a continuous forecast in js.weights.Density, or "
                "another kernel with rule=js.rules.Sobol(key, size)."
            )
        return with_density(self.law).density(z)

    def box(self) -> None:
        return None

    def density_within(self, z: Point) -> Array:
        return self.density(z)

    def mass_above(self, z: Point) -> Array:
        return self.law.mirrored().lower_moment(tuple(-x for x in z), 0)

    def draws(self, u: Float[Array, "M k"]) -> tuple[Float[Array, "M d"], Array]:
        if not self.law.may_have_gaps:
            return self.law.from_uniform(u), jnp.ones((), u.dtype)
        spare = (jnp.arange(len(u), dtype=u.dtype)[:, None] * _GOLDEN + 0.5 / len(u)) % 1
        points, weights = self.law.weighted_draws(jnp.hstack([spare, u[:, -self.dim :]]), None)
        return stacked(points), len(weights) * weights / weights.sum()


Measure: TypeAlias = Product | Distribution
