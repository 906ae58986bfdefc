"""The Joe copula."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneTailed, log_depth, ordered
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.special.ratios import log_exprel, log_failure, logrel


@pytree
class Joe(OneTailed):
    """1 − C(u, v) = (ū^θ + v̄^θ − ū^θ v̄^θ)^(1/θ) with ū = 1 − u, dependent in the upper tail.

    See Nelsen (2006).

    Args:
        theta: θ ≥ 1, where 1 is independence.

    >>> print(f"{js.copulas.Joe(2).cdf([0.5, 0.9]):.5f}")
    0.49256
    """

    _least = 1.0
    _names = ("joe",)
    _search_range = SearchRange(
        (0.0,),
        (math.log(200),),
        lambda x: [jnp.exp(x[..., 0])],
        lambda tau: [1.9 * jnp.arctanh(tau)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array]:
        """log((1 − ū^θ)(1 − v̄^θ)); log m, with (1 − C)^θ = ū^θ (1 + m); and log (1 − C)^θ."""
        least, most = ordered(u)
        first, second = (
            log_failure(jnp.log(self.theta) + log_depth(a.flipped())) for a in (least, most)
        )
        excess = self.theta * (most.upper - least.upper) + first
        product = jnp.exp(jnp.minimum(first + second, -0.5))
        from_above = self.theta * least.upper + jnp.log1p(jnp.exp(excess))
        return (
            first + second,
            excess,
            jnp.where(first + second < -1, jnp.log1p(-product), from_above),
        )

    def _shortfall(self, u: CubePoint) -> Array:
        (both, excess, power), least, log_theta = self._logs(u), ordered(u)[0], jnp.log(self.theta)
        small = both < -1
        depth = both + jnp.log(logrel(-jnp.exp(jnp.minimum(both, -0.5))))
        log_cdf = log_failure(
            jnp.where(small, depth, jnp.log(-jnp.where(small, -1.0, power))) - log_theta
        )
        # Where C is near u, it goes by (u − C) / u.
        growth = excess + jnp.log(logrel(jnp.exp(excess))) - log_theta
        gap = least.upper - least.lower + growth + log_exprel(jnp.exp(growth))
        near = -jnp.log1p(-jnp.exp(jnp.minimum(gap, -0.5)))
        return jnp.where(gap < -1, near, least.lower - log_cdf)

    def _log_density(self, u: CubePoint) -> Array:
        power, excess = self._logs(u)[2], self.theta - 1
        last = jnp.log(excess + jnp.exp(jnp.maximum(power, -40.0)))
        last += jnp.where(excess == 0, jnp.minimum(power + 40, 0.0), 0.0)
        return (1 / self.theta - 2) * power + excess * (u[0].upper + u[1].upper) + last

    def _ridge(self) -> Array:
        return 1 / (1 + 1.6 * (self.theta - 1))
