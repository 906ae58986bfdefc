"""The BB1 copula of Joe and Hu (1996), which has dependence in both tails."""

import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.copulas._archimedean import (
    OneTailed,
    log_minus_log,
    ordered,
    root_of_half,
    two_minus_root,
)
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, as_floats, joint_shape
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.special.ratios import exprel, log_exprel, logrel


def _allows_delta(delta: Array | np.ndarray) -> Array | np.ndarray:
    return (delta >= 1) & (delta < math.inf)


@pytree
class BB1(OneTailed):
    """The BB1 copula, which has two parameters and can be dependent in both tails.

    C(u, v) = (1 + ((u^−θ − 1)^δ + (v^−θ − 1)^δ)^(1/δ))^(−1/θ)

    Kendall's τ is 1 − 2 / (δ (θ + 2)). See Joe (1997).

    Args:
        theta: The parameter θ ≥ 0, which adds dependence in the lower tail. θ = 0 gives the Gumbel
            copula.
        delta: The parameter δ ≥ 1, which adds dependence in the upper tail. δ = 1 gives the Clayton
            copula.

    >>> print(f"{js.copulas.BB1(2, 1).cdf([0.5, 0.9]):.5f}")
    0.48595
    """

    _least = 0.0
    _names = ("bb1",)
    _search_range = SearchRange(
        (0.0, 0.0),
        (math.log1p(18), math.log(10)),
        lambda x: [jnp.expm1(x[..., 0]), jnp.exp(x[..., 1])],
        lambda tau: [jnp.arctanh(tau), -jnp.log1p(-tau) / 2],
    )

    delta: Float[Array, "..."]

    def __init__(self, theta: Numbers, delta: Numbers) -> None:
        super().__init__(theta)
        set_fields(self, delta=as_floats(delta, "delta", _allows_delta, "be finite and at least 1"))
        joint_shape(theta=self.theta.shape, delta=self.delta.shape)

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(theta=jnp.shape(self.theta), delta=jnp.shape(self.delta))

    def _checked(self) -> tuple[Self, Array]:
        theta, delta = jnp.broadcast_arrays(self.theta, self.delta)
        valid = jnp.asarray(self._allows(theta) & _allows_delta(delta))
        theta, delta = (jnp.where(valid, a, 2.0) for a in (theta, delta))
        return with_fields(self, theta=theta, delta=delta), valid

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return super()._bijectors() | {"delta": bijectors.at_least(self.delta, 1.0)}

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array]:
        """Return log x, log(y / x) and log((x^δ + y^δ)^(1/δ) / x).

        Here x ≥ y are the values of (u^−θ − 1) / θ for the two variables.
        """
        log_x, log_y = (log_minus_log(a) + log_exprel(-self.theta * a.lower) for a in ordered(u))
        ratio = log_y - log_x
        return log_x, ratio, jnp.log1p(jnp.exp(self.delta * ratio)) / self.delta

    def _shortfall(self, u: CubePoint) -> Array:
        least = ordered(u)[0].lower
        base = -jnp.expm1(self._logs(u)[2]) * least * exprel(self.theta * least)
        return base * logrel(self.theta * base)

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return 1 - 2 / (self.delta * (self.theta + 2))

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return root_of_half(self.theta * self.delta)

    def _upper_tail(self) -> Array:
        return two_minus_root(self.delta)

    def _log_density(self, u: CubePoint) -> Array:
        (larger, ratio, growth), (least, most) = self._logs(u), (a.lower for a in ordered(u))
        theta, excess, depth = self.theta, self.delta - 1, -(larger + growth)
        last = jnp.log1p(theta * self.delta + excess * jnp.exp(jnp.minimum(depth, 40.0)))
        last += jnp.where(excess > 0, jnp.maximum(depth - 40, 0.0), 0.0)
        clayton = theta * (least - most) - most - (1 + 2 * theta) * self._shortfall(u)
        return clayton + excess * (ratio - 2 * growth) + last

    def _ridge(self) -> Array:
        return 1 / ((1 + 1.2 * self.theta) * (1 + 1.6 * (self.delta - 1)))
