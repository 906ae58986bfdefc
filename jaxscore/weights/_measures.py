"""A weight in the form the engine computes with: one case, in a known number of variables."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.points import (
    Point,
    as_point,
    coordinates,
    is_unrolled,
    map_variables,
    product,
    stacked,
    unrolled,
)
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.forecasts.law import Law, with_density
from jaxscore.special.correlated import Box
from jaxscore.special.sobol import GOLDEN
from jaxscore.weights._factors import BoxFactor, Factor, NormalFactor


@pytree
class Product:
    """h(z) = Π h_j(z_j)."""

    factors: Any  # a `Factor` for each variable, in either form of a `Point`
    dim: int = static()
    bounded: tuple[bool, bool] = static()  # whether every variable is, below and above

    is_separable = True

    @classmethod
    def of_box(cls, low: Array, high: Array, height: Array, bounded: np.ndarray) -> "Product":
        """h = Π height on a box. `bounded`, (2, d), says which ends are finite."""

        def flags(ends: Any) -> tuple[bool, bool]:
            return bool(ends[0]), bool(ends[1])

        factors = as_point(BoxFactor(low, high, height, flags(bounded.any(1))))
        if is_unrolled(factors):
            factors = tuple(
                with_fields(a, bounded=flags(b)) for a, b in zip(factors, bounded.T, strict=True)
            )
        return cls(factors, len(low), flags(bounded.all(1)))

    @classmethod
    def of_normals(cls, loc: Array, scale: Array) -> "Product":
        return cls(as_point(NormalFactor(loc, scale)), len(loc), (True, True))

    @property
    def axes(self) -> tuple[Any, ...]:
        """The factors one by one, for the methods that serve only a few variables."""
        return unrolled(self.factors)

    @property
    def _stored(self) -> tuple[Factor, ...]:
        return self.factors if is_unrolled(self.factors) else (self.factors,)

    @property
    def uniforms(self) -> int:
        return self.dim

    @property
    def bounded_above(self) -> bool:
        return self.bounded[1]

    @property
    def has_finite_mass(self) -> bool:
        return all(self.bounded)

    @property
    def is_box(self) -> bool:
        """Whether h is constant where it is not zero."""
        return isinstance(self._stored[0], BoxFactor)

    @property
    def is_flat(self) -> bool:
        """Whether h = 1 everywhere."""
        return not any(any(factor.bounded) for factor in self._stored)

    def each(self, fn: Callable[..., Any], *inputs: Any) -> Any:
        """`fn` of each variable's factor, and its part of the inputs."""
        return map_variables(fn, self.factors, *inputs)

    def shifted(self, origin: Array) -> "Product":
        return with_fields(self, factors=self.each(lambda h, x: h.shifted(x), origin))

    def mirrored(self) -> "Product":
        return Product(self.each(lambda h: h.mirrored()), self.dim, self.bounded[::-1])

    def nearest(self, point: Array) -> Array:
        return stacked(self.each(lambda h, x: h.clip(x), point))

    def density(self, z: Point) -> Array:
        return product(self.each(lambda h, x: h.density(x), z))

    def box(self) -> Box | None:
        """Where h is not zero, unless that is everywhere."""
        if self.is_flat or not self.is_box:
            return None
        return stacked(self.each(lambda h: h.low)), stacked(self.each(lambda h: h.high))

    def density_within(self, z: Point) -> Array:
        """`density`, at points that only rounding could have put outside the box."""
        return product(self.each(lambda h: h.height)) if self.is_box else self.density(z)

    def mass_above(self, z: Point) -> Array:
        return product(self.each(lambda h, x: h.moments_above(x, 0)[0], z))

    def masses(self, start: Point, stop: Point) -> Point:
        """Each factor's mass between two points, which for h = 1 is their difference."""
        return self.each(lambda h, a, b: h.mass(a, b), start, stop)

    def draws(self, u: Float[Array, "M d"]) -> tuple[Float[Array, "M d"], Array]:
        """Uniform numbers as draws from h, and the factor that makes a mean over them ∫ h."""
        end = jnp.full((), jnp.inf, u.dtype)
        points = self.each(lambda h, column: h.draw(column, -end, end), coordinates(u))
        return stacked(points), product(self.each(lambda h: h.mass(-end, end)))


@pytree
class Distribution:
    """h is the density of a forecast. The members mean what `Product`'s do."""

    law: Law

    bounded_above = True
    has_finite_mass = True
    is_flat = is_box = is_separable = False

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
        if self.dim > 2:  # the methods for many variables need no origin inside the weight
            return point
        ends = [self.law.landmarks(j).full_extent(8.0, 0.0) for j in range(self.dim)]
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
        return self.law.mirrored().lower_moment(map_variables(jnp.negative, z), 0)

    def draws(self, u: Float[Array, "M k"]) -> tuple[Float[Array, "M d"], Array]:
        if not self.law.may_have_gaps:
            return self.law.from_uniform(u), jnp.ones((), u.dtype)
        spare = (jnp.arange(len(u), dtype=u.dtype)[:, None] * GOLDEN + 0.5 / len(u)) % 1
        points, weights = self.law.weighted_draws(jnp.hstack([spare, u[:, -self.dim :]]), None)
        return stacked(points), len(weights) * weights / weights.sum()


Measure: TypeAlias = Product | Distribution
