"""Measures, which are weights in the form that the engine computes with.

A measure describes one case, in a known number of variables. It is either a `Product` of
one-variable factors or the `Distribution` of a forecast.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core import points
from jaxscore.core.points import Point, as_point, coordinates, map_variables, product, stacked
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.forecasts.law import Law, with_density
from jaxscore.special.correlated import Box
from jaxscore.special.sobol import GOLDEN
from jaxscore.weights._factors import BoxFactor, Factor, NormalFactor


@pytree
class Product:
    """The measure h(z) = Πⱼ hⱼ(zⱼ), with one factor per variable."""

    factors: tuple[Factor, ...] | Factor  # One per variable, or many stacked on a first axis.
    dim: int = static()
    bounded: tuple[bool, bool] = static()  # Whether all variables are bounded below, and above.

    is_separable = True

    @classmethod
    def of_box(cls, low: Array, high: Array, height: Array, bounded: np.ndarray) -> "Product":
        """Return h = Π `height` on a box. `bounded`, of shape (2, d), marks the finite ends."""

        below, above = bounded.tolist()
        factors = as_point(BoxFactor(low, high, height, (any(below), any(above))))
        if isinstance(factors, tuple):
            each = zip(factors, below, above, strict=True)
            factors = tuple(with_fields(factor, bounded=(a, b)) for factor, a, b in each)
        return cls(factors, len(low), (all(below), all(above)))

    @classmethod
    def of_normals(cls, loc: Array, scale: Array) -> "Product":
        """Return the density of independent normal variables."""
        return cls(as_point(NormalFactor(loc, scale)), len(loc), (True, True))

    @property
    def axes(self) -> tuple[Any, ...]:
        """The factors as a tuple, for the methods that serve only a few variables."""
        return points.unrolled(self.factors)

    @property
    def _stored(self) -> tuple[Factor, ...]:
        """The factors as they are stored, in which a stack of many variables counts as one."""
        return self.factors if isinstance(self.factors, tuple) else (self.factors,)

    @property
    def uniforms(self) -> int:
        """The number of uniform numbers that `draws` takes per draw."""
        return self.dim

    @property
    def bounded_above(self) -> bool:
        return self.bounded[1]

    @property
    def has_finite_mass(self) -> bool:
        return all(self.bounded)

    @property
    def is_box(self) -> bool:
        """True if h is constant wherever it is not zero."""
        return isinstance(self._stored[0], BoxFactor)

    @property
    def is_flat(self) -> bool:
        """True if h = 1 everywhere."""
        return not any(any(factor.bounded) for factor in self._stored)

    def each(self, fn: Callable[..., object], *inputs: Point) -> Any:
        """Apply `fn` to each variable's factor and that variable's part of the inputs."""
        return map_variables(fn, self.factors, *inputs)

    def shifted(self, origin: Array) -> "Product":
        """Return the measure as a function of z − origin."""
        return with_fields(self, factors=self.each(lambda h, x: h.shifted(x), origin))

    def mirrored(self) -> "Product":
        """Return the measure as a function of −z."""
        return Product(self.each(lambda h: h.mirrored()), self.dim, self.bounded[::-1])

    def nearest(self, point: Array) -> Array:
        """Return the point nearest to `point` at which h is not negligible."""
        return stacked(self.each(lambda h, x: h.clip(x), point))

    def density(self, z: Point) -> Array:
        """Return h(z)."""
        return product(self.each(lambda h, x: h.density(x), z))

    def box(self) -> Box | None:
        """Return the corners of the box outside which h is zero, or None if h is never zero."""
        if self.is_flat or not self.is_box:
            return None
        return stacked(self.each(lambda h: h.low)), stacked(self.each(lambda h: h.high))

    def density_within(self, z: Point) -> Array:
        """Return h(z) at points that lie in the box, even if rounding has put them just outside."""
        return product(self.each(lambda h: h.height)) if self.is_box else self.density(z)

    def mass_above(self, z: Point) -> Array:
        """Return the integral of h over the points that are above z in every variable."""
        return product(self.masses_above(z))

    def masses_above(self, z: Point) -> Point:
        """Return each factor's mass above z."""
        return self.each(lambda h, x: h.moments_above(x, 0)[0], z)

    def masses(self, start: Point, stop: Point) -> Point:
        """Return each factor's mass between two points. For h = 1, that is their difference."""
        return self.each(lambda h, a, b: h.mass(a, b), start, stop)

    def draws(self, u: Float[Array, "M d"]) -> tuple[Float[Array, "M d"], Array]:
        """Turn uniform numbers into draws from h, and return a multiplier with them.

        The mean of multiplier × f over the draws estimates ∫ f(z) h(z) dz.
        """
        end = jnp.full((), jnp.inf, u.dtype)
        z = self.each(lambda h, column: h.draw(column, -end, end), coordinates(u))
        return stacked(z), product(self.each(lambda h: h.mass(-end, end)))


@pytree
class Distribution:
    """The measure whose h is the density of a forecast. `Product` documents the members."""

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
        if self.dim > 2:  # The methods for many variables need no origin inside the weight.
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
        # `weighted_draws` takes one more column, which a golden-ratio sequence fills evenly.
        auxiliary = (jnp.arange(len(u), dtype=u.dtype)[:, None] * GOLDEN + 0.5 / len(u)) % 1
        z, weights = self.law.weighted_draws(jnp.hstack([auxiliary, u[:, -self.dim :]]), None)
        return stacked(z), len(weights) * weights / weights.sum()


Measure: TypeAlias = Product | Distribution
