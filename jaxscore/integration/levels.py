"""A level, or a band of levels, as the functions of g that a level-set score integrates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.forecasts.law import Law


class Levels(NamedTuple):
    """Averaged from level − band to level + band, the integrand is cost − fraction × w(z − y)."""

    level: Array
    band: Array | None

    def with_leading(self, count: int) -> "Levels":
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, range(count)), self)

    @property
    def ends(self) -> Array:
        assert self.band is not None
        return jnp.stack([self.level - self.band, self.level + self.band])

    def fraction(self, law: Law, g: Array) -> Array:
        """The fraction of the levels that g reaches."""
        if self.band is None:
            return (g >= law.threshold(self.level)).astype(g.dtype)
        return jnp.clip((g - self.level) / (2 * self.band) + 0.5, 0.0, 1.0)

    def _mean_between(self, fraction: Array, other: Array | float) -> Array:
        """The mean of the levels between two fractions."""
        return self.level if self.band is None else self.level + self.band * (fraction + other - 1)

    def cost(self, fraction: Array) -> Array:
        return fraction * self._mean_between(fraction, 0.0)

    def missed(self, fraction: Array) -> Array:
        """The unreduced integrand where w = 1."""
        return (1 - fraction) * (1 - self._mean_between(fraction, 1.0))

    def integrand(self, fraction: Array, w: Array, reduced: bool) -> Array:
        if reduced:
            return self.cost(fraction) - fraction * w
        return jnp.where(w > 0, self.missed(fraction), self.cost(fraction))

    def divergence(self, fraction: Array, true_fraction: Array, true_g: Array) -> Array:
        return (fraction - true_fraction) * (self._mean_between(fraction, true_fraction) - true_g)
