"""The description of a distribution from which quadrature chooses its nodes."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double


class Landmarks(NamedTuple):
    """The places where a distribution varies along one axis: bumps, breaks and heavy tails."""

    centre: Float[Array, " bumps"]
    scale: Float[Array, " bumps"]
    ridge: Float[Array, " bumps"]  # The bump's scale with the other variables held fixed.
    breaks: Float[Array, " breaks"]  # The panel edges, such as jumps of the density or the CDF.
    tail_centre: Float[Array, " tails"]  # The point from which a tail is measured.
    tail_scale: Float[Array, " tails"]  # The distance at which its power law begins.
    power: Float[Array, " tails"]  # The tail probability falls as distance^(−power).

    @classmethod
    def of_breaks(cls, breaks: Array) -> Self:
        """Return landmarks that have only breaks."""
        none = jnp.zeros(0, breaks.dtype)  # An empty slice would still be differentiated.
        return cls(none, none, none, breaks if breaks.size else none, none, none, none)

    @classmethod
    def of_bumps(cls, centre: Array, scale: Array, ridge: Array) -> Self:
        """Return landmarks that have only smooth bumps. The arguments broadcast."""
        centre, scale, ridge = (a.ravel() for a in jnp.broadcast_arrays(centre, scale, ridge))
        return cls.of_breaks(centre[:0])._replace(centre=centre, scale=scale, ridge=ridge)

    @classmethod
    def of_tails(cls, centre: Array, scale: Array, power: Array) -> Self:
        """Return landmarks that have only power-law tails. The arguments broadcast."""
        centre, scale, power = (a.ravel() for a in jnp.broadcast_arrays(centre, scale, power))
        return cls.of_breaks(centre[:0])._replace(tail_centre=centre, tail_scale=scale, power=power)

    @classmethod
    def joined(cls, *parts: "Landmarks") -> Self:
        """Return the landmarks of all the parts together."""
        return cls(*(jnp.concatenate([a.ravel() for a in row]) for row in zip(*parts, strict=True)))

    def extent(self, reach: Array | float) -> tuple[Array, Array]:
        """Return the interval that covers the breaks, and the bumps out to `reach` scales."""
        margin = reach * self.scale
        points = jnp.concatenate([self.centre - margin, self.centre + margin, self.breaks])
        return points.min(), points.max()

    def tail_reach(self, growth: float) -> Array:
        """Return the distance to which each tail matters to the mean of |X|^`growth`."""
        digits, most = (9.0, 40.0) if is_double(self.tail_scale) else (6.0, 8.0)
        net_power = jnp.maximum(self.power - growth, self.power / 5)
        return 1.5 * self.tail_scale * 10 ** jnp.minimum(digits / net_power, most)

    def full_extent(self, reach: float, growth: float) -> tuple[Array, Array]:
        """Return `extent`, widened to cover the heavy tails out to `tail_reach`."""
        ends = [self.tail_centre + side * self.tail_reach(growth) for side in (-1, 1)]
        return self._replace(breaks=jnp.concatenate([self.breaks, *ends])).extent(reach)
