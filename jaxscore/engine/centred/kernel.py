"""The kernel of the centred MCRPS, in a form that is fast and does not cancel.

With a and γ as in `formula.py`, let b = sign(a) log(1 + γ |a|) in each variable. The logarithm of
the kernel's product is then a sum of L¹ norms,

    log(1 + γ k(x, x′)) = (‖b‖ + ‖b′‖ − ‖b − b′‖) / 2.

The score of a sharp forecast is a small difference between large values of k. So each point is
measured from an anchor that lies near it, such as the observation, and k(anchor, anchor) is
subtracted from every value of k. The subtraction leaves the score unchanged, because the weights
of its terms add up to zero. Every array here has the variables on its last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.derivatives import is_zero, jvp_where_moving, moving_leaves
from jaxscore.core.pytree import pytree, static
from jaxscore.runtime.operations import fused_sum
from jaxscore.weights._factors import Factor


def mass_between(factors: Factor, start: Array, stop: Array) -> Array:
    """Return H(stop) − H(start) in each variable. The fields of `factors` have shape (d,)."""
    factors, start = jax.tree.map(lambda a: lax.broadcast_to_rank(a, stop.ndim), (factors, start))
    return _mass(factors, start, stop)


@jax.custom_jvp
def _mass(factors: Factor, start: Array, stop: Array) -> Array:
    return factors.mass(start, stop)


def _mass_jvp(
    primals: tuple[Factor, Array, Array], tangents: tuple[Factor, Array, Array]
) -> tuple[Array, Array]:
    """Use the density for the two ends, which is far cheaper than differentiating the mass."""
    (factors, start, stop), mass = primals, _mass(*primals)
    change = jnp.zeros_like(mass)
    if moving_leaves(factors, tangents[0]):
        change = jvp_where_moving(lambda h: h.mass(start, stop), factors, tangents[0])[1]
    for sign, end, tangent in zip((-1, 1), primals[1:], tangents[1:], strict=True):
        if not is_zero(tangent):
            change += sign * factors.density(end) * tangent
    return mass, change


_mass.defjvp(_mass_jvp, symbolic_zeros=True)


def centred(factors: Factor, x: Array) -> Array:
    """Return a = H(x) − ½."""
    return mass_between(factors, factors.median, x)


class Located(NamedTuple):
    """Points in the coordinates b, measured from an anchor."""

    offset: Array  # b less the anchor's b
    growth: Array  # ‖b‖ less the anchor's ‖b‖, which has no axis of variables


@pytree
class CentredKernel:
    """The kernel k, as a function of the coordinates a."""

    interaction: Float[Array, ""]  # γ, which is positive
    reduced: bool = static()

    def norm(self, a: Array) -> Array:
        """Return ‖b‖."""
        return fused_sum(jnp.log1p(self.interaction * jnp.abs(a)), -1)

    def located(self, anchor: Array, mass: Array) -> Located:
        """Return the points whose coordinates a are `anchor + mass`."""
        side = jnp.where(anchor < 0, -1.0, jnp.ones_like(anchor))
        depth, outwards = self.interaction * side * anchor, self.interaction * side * mass
        crosses_median = outwards < -depth
        growth = jnp.log1p(jnp.where(crosses_median, -2 * depth - outwards, outwards) / (1 + depth))
        offset = side * jnp.where(crosses_median, -2 * jnp.log1p(depth) - growth, growth)
        return Located(offset, fused_sum(growth, -1))

    def of_log_ratio(self, log_ratio: Array, norm: Array) -> Array:
        """Return k less a constant, given the log of 1 + γ k over its value at the anchor.

        `norm` is the anchor's ‖b‖. The constant is k(anchor, anchor), or zero for the reduced
        score, whose weights do not add up to zero.
        """
        if self.reduced:
            return jnp.expm1(norm + log_ratio) / self.interaction
        return jnp.exp(norm) * (jnp.expm1(log_ratio) / self.interaction)

    def between(self, first: Located, second: Located, norm: Array) -> Array:
        """Return the same as `of_log_ratio`, for two sets of points that broadcast."""
        gaps = first.offset - second.offset
        # At a tie, this form of the absolute value has a gradient of zero.
        distance = fused_sum(gaps * jnp.sign(gaps), -1)
        return self.of_log_ratio((first.growth + second.growth - distance) / 2, norm)
