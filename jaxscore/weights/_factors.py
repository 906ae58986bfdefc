"""The one-variable factors of a product weight, with their integrals in closed form."""

from typing import Self, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import open_interval
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.special import normal
from jaxscore.special.powers import scaled_power, shifted_moment


@pytree
class BoxFactor:
    """The factor h(z) = `height` for `low` ≤ z ≤ `high`, and 0 elsewhere."""

    low: Array
    high: Array
    height: Array
    bounded: tuple[bool, bool] = static()  # Below and above. In a stack, true if any variable is.

    @property
    def median(self) -> Array:
        """The point that halves the mass of h, which must be finite."""
        return (self.low + self.high) / 2

    def shifted(self, origin: Array) -> Self:
        """Return the factor as a function of z − origin."""
        return with_fields(self, low=self.low - origin, high=self.high - origin)

    def mirrored(self) -> Self:
        """Return the factor as a function of −z."""
        return with_fields(self, low=-self.high, high=-self.low, bounded=self.bounded[::-1])

    def motion(self) -> tuple[Array, Array, Array]:
        """Return the stretch, shift and relative mass of h, measured against a fixed copy of h.

        Their values are 1, 0 and 1. Their derivatives say how h moves as its fields change.
        """
        fixed = lax.stop_gradient(self)
        stretch = jnp.ones_like(self.high)
        if all(self.bounded):
            stretch = (self.high - self.low) / (fixed.high - fixed.low)
        return stretch, self.high - stretch * fixed.high, stretch * self.height / fixed.height

    def clip(self, z: Array) -> Array:
        """Return the point nearest to z at which h is not negligible."""
        if self.bounded[0]:
            z = jnp.maximum(z, self.low)
        return jnp.minimum(z, self.high) if self.bounded[1] else z

    def density(self, z: Array) -> Array:
        """Return h(z)."""
        return jnp.where((z >= self.low) & (z <= self.high), self.height, 0.0)

    def mass(self, a: Array, b: Array) -> Array:
        """Return ∫ h(z) dz from a to b."""
        return self.height * (self.clip(b) - self.clip(a))

    def moments_above(self, a: Array, order: int) -> list[Array]:
        """Return ∫ h(z) (z − a)^k / k! dz from a upwards, for k = 0, ..., order."""
        start = self.clip(a)
        own = [self.height * scaled_power(self.high - start, k + 1) for k in range(order + 1)]
        return [shifted_moment(own[: k + 1], start - a) for k in range(order + 1)]

    def point_below(self, mass: Array) -> Array:
        """Return the point above which h has this mass."""
        return self.high - mass / self.height

    def bump_mass(self, a: Array, b: Array, centre: Array, scale: Array) -> Array:
        """Return ∫ N(z; centre, scale²) h(z) dz from a to b, where N is the normal density."""
        return self.height * normal.mass(self.clip(a), self.clip(b), centre, scale)

    def smoothed(self, centre: Array, scale: Array) -> Array:
        """Return ∫ N(z; centre, scale²) h(z) dz over the whole line."""
        if self.bounded == (False, False):
            return self.height * jnp.ones_like(centre)
        return self.height * normal.mass(self.low, self.high, centre, scale)

    def draw(self, u: Array, a: Array, b: Array) -> Array:
        """Turn uniform numbers into draws from h, restricted to lie between a and b."""
        return self.clip(a) + u * (self.clip(b) - self.clip(a))


@pytree
class NormalFactor:
    """The factor that is a normal density. `BoxFactor` documents the methods."""

    loc: Array
    scale: Array

    @property
    def bounded(self) -> tuple[bool, bool]:
        """Both ends count as bounded, because the tails are negligible."""
        return True, True

    @property
    def high(self) -> Array:
        """The point above which h is negligible."""
        return self.loc + normal.FAR * self.scale

    @property
    def median(self) -> Array:
        return self.loc

    def shifted(self, origin: Array) -> Self:
        return with_fields(self, loc=self.loc - origin)

    def mirrored(self) -> Self:
        return with_fields(self, loc=-self.loc)

    def motion(self) -> tuple[Array, Array, Array]:
        fixed = lax.stop_gradient(self)
        stretch = self.scale / fixed.scale
        return stretch, self.loc - stretch * fixed.loc, jnp.ones_like(stretch)

    def clip(self, z: Array) -> Array:
        reach = lax.stop_gradient(8 * self.scale)
        return jnp.clip(z, self.loc - reach, self.loc + reach)

    def density(self, z: Array) -> Array:
        return normal.pdf(normal.standardise(z - self.loc, self.scale)) / self.scale

    def mass(self, a: Array, b: Array) -> Array:
        return normal.mass(a, b, self.loc, self.scale)

    def moments_above(self, a: Array, order: int) -> list[Array]:
        return normal.lower_moments(self.loc - a, self.scale, order)

    def point_below(self, mass: Array) -> Array:
        return self.loc - self.scale * normal.quantile(open_interval(mass))

    def bump_mass(self, a: Array, b: Array, centre: Array, scale: Array) -> Array:
        both = jnp.hypot(scale, self.scale)
        peak = centre + (self.loc - centre) * (scale / both) ** 2
        return self.smoothed(centre, scale) * normal.mass(a, b, peak, scale * (self.scale / both))

    def smoothed(self, centre: Array, scale: Array) -> Array:
        return NormalFactor(self.loc, jnp.hypot(scale, self.scale)).density(centre)

    def draw(self, u: Array, a: Array, b: Array) -> Array:
        # In the upper tail, survival probabilities keep digits that the CDF would lose.
        side = jnp.where(a > self.loc, -1.0, 1.0)
        ends = (side * normal.standardise(z - self.loc, self.scale) for z in (a, b))
        first, last = map(normal.cdf, ends)
        p = jnp.maximum(first + u * (last - first), jnp.finfo(u.dtype).tiny)
        return self.loc + side * self.scale * normal.quantile(p)


Factor: TypeAlias = BoxFactor | NormalFactor
