"""The Clayton copula, which has dependence in the lower tail."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneTailed, ordered
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.special.ratios import exprel, log_exprel, logrel


@pytree
class Clayton(OneTailed):
    """The Clayton copula, under which small values tend to occur together.

    C(u, v) = (u^−θ + v^−θ − 1)^(−1/θ)

    It is dependent in the lower tail only, and Kendall's τ is θ / (θ + 2). See Nelsen (2006).

    Args:
        theta: The strength of the dependence, θ ≥ 0. θ = 0 gives independence.

    >>> print(f"{js.copulas.Clayton(2).cdf([0.5, 0.9]):.5f}")
    0.48595
    """

    _least = 0.0
    _names = ("clayton",)
    _search_range = SearchRange(
        (0.0,),
        (math.log1p(200),),
        lambda x: [jnp.expm1(x[..., 0])],
        lambda tau: [2 * jnp.arctanh(tau)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _shortfall(self, u: CubePoint) -> Array:
        least, most = (tails.lower for tails in ordered(u))
        base = -jnp.exp(self.theta * (least - most)) * most * exprel(self.theta * most)
        return base * logrel(self.theta * base)

    def _small_lift(self, u: CubePoint) -> Array:
        first, second = (tails.lower * exprel(self.theta * tails.lower) for tails in u)
        base = self.theta * first * second
        return base * logrel(-jnp.minimum(self.theta * base, 0.99))

    def _log_density(self, u: CubePoint) -> Array:
        least, most = (tails.lower for tails in ordered(u))
        shortfall = (1 + 2 * self.theta) * self._shortfall(u)
        return jnp.log1p(self.theta) - most + self.theta * (least - most) - shortfall

    def _from_uniform(self, u: Array) -> Array:
        """Invert the conditional CDF of v given u, in the form −log v = log(1 + θ b) / θ."""
        theta, rate = self.theta, -jnp.log(u[:, 1]) / (1 + self.theta)
        log_b = jnp.log(rate) + log_exprel(theta * rate) - theta * jnp.log(u[:, 0])
        large = log_b > 30
        b, safe = jnp.exp(jnp.where(large, 0.0, log_b)), jnp.where(large, theta, 1.0)
        depth = jnp.where(large, (log_b + jnp.log(safe)) / safe, b * logrel(theta * b))
        return jnp.stack([u[:, 0], jnp.exp(-depth)], 1)

    def _ridge(self) -> Array:
        return 1 / (1 + 1.2 * self.theta)
