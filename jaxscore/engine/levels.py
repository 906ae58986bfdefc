"""A level, or a band of levels, and the integrands of a level-set score that depend on it.

At a single level, equation (11) of the paper integrates level − w(z − y) over the points where g(z)
reaches the level. A *band* is the range from level − band to level + band, and its score is the
mean of the scores at all those levels. The mean can be taken inside the integral. At each z the
integrand is then

    cost − fraction × w(z − y)

where `fraction` is the share of the band's levels that g(z) reaches, and `cost` is that share times
the mean of the levels reached. Both are continuous in g, which makes a band's score differentiable.
A single level is the special case in which the fraction is 0 or 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.forecasts.law import Law


class Levels(NamedTuple):
    """The levels of a score, each with the half-width of its band if there is one."""

    level: Array
    band: Array | None  # the half-width, or None for a single level

    def with_leading(self, count: int) -> "Levels":
        """Return the levels with `count` leading axes of length one."""
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, range(count)), self)

    @property
    def ends(self) -> Array:
        """Return the lowest and highest level of each band, along a new first axis."""
        assert self.band is not None
        return jnp.stack([self.level - self.band, self.level + self.band])

    def fraction(self, law: Law, g: Array) -> Array:
        """Return the fraction of the band's levels that g reaches."""
        if self.band is None:
            return (g >= law.threshold(self.level)).astype(g.dtype)
        return jnp.clip((g - self.level) / (2 * self.band) + 0.5, 0.0, 1.0)

    def _mean_between(self, fraction: Array, other: Array | float) -> Array:
        """Return the mean of the levels that lie between two fractions of the band."""
        return self.level if self.band is None else self.level + self.band * (fraction + other - 1)

    def cost(self, fraction: Array) -> Array:
        """Return the integrand where w = 0."""
        return fraction * self._mean_between(fraction, 0.0)

    def missed(self, fraction: Array) -> Array:
        """Return the integrand of the unreduced CDF score where w = 1."""
        return (1 - fraction) * (1 - self._mean_between(fraction, 1.0))

    def integrand(self, fraction: Array, w: Array, reduced: bool) -> Array:
        """Return the score's integrand, without h. The unreduced form needs w to be 0 or 1."""
        if reduced:
            return self.cost(fraction) - fraction * w
        return jnp.where(w > 0, self.missed(fraction), self.cost(fraction))

    def divergence(self, fraction: Array, true_fraction: Array, true_g: Array) -> Array:
        """Return the divergence's integrand, without h. At one level it is |level − g*| or 0."""
        return (fraction - true_fraction) * (self._mean_between(fraction, true_fraction) - true_g)
