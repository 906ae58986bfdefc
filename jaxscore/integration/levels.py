"""A level, or a band of levels, as the functions of g that a level-set score integrates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.forecasts.law import Law


class Levels(NamedTuple):
    """The integrand is cost(g) − share(g) w(z − y), averaged from level − band to level + band."""

    level: Array
    band: Array | None

    def with_leading(self, count: int) -> "Levels":
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, range(count)), self)

    @property
    def ends(self) -> Array:
        assert self.band is not None
        return jnp.stack([self.level - self.band, self.level + self.band])

    def share(self, law: Law, g: Array) -> Array:
        """The fraction of the levels that g reaches."""
        if self.band is None:
            return (g >= law.threshold(self.level)).astype(g.dtype)
        return jnp.clip((g - self.level) / (2 * self.band) + 0.5, 0.0, 1.0)

    def _mean_between(self, share: Array, other: Array | float) -> Array:
        """The mean of the levels between two shares."""
        return self.level if self.band is None else self.level + self.band * (share + other - 1)

    def cost(self, share: Array) -> Array:
        return share * self._mean_between(share, 0.0)

    def missed(self, share: Array) -> Array:
        """The unreduced integrand where w = 1."""
        return (1 - share) * (1 - self._mean_between(share, 1.0))

    def integrand(self, share: Array, w: Array, reduced: bool) -> Array:
        if reduced:
            return self.cost(share) - share * w
        return jnp.where(w > 0, self.missed(share), self.cost(share))

    def divergence(self, share: Array, true_share: Array, true_g: Array) -> Array:
        return (share - true_share) * (self._mean_between(share, true_share) - true_g)
