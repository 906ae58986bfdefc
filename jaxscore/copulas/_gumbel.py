"""The Gumbel copula."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneTailed, log_depth, ordered
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.special.ratios import log_exprel


@pytree
class Gumbel(OneTailed):
    """C(u, v) = exp(−((−log u)^θ + (−log v)^θ)^(1/θ)), dependent in the upper tail.

    See Nelsen (2006).

    Args:
        theta: θ ≥ 1, where 1 is independence. Kendall's τ is 1 − 1 / θ.

    >>> print(f"{js.copulas.Gumbel(2).cdf([0.5, 0.9]):.5f}")
    0.49603
    """

    _least = 1.0
    _names = ("gumbel",)
    _search_range = SearchRange(
        (0.0,), (math.log(100),), lambda x: [jnp.exp(x[..., 0])], lambda tau: [-jnp.log1p(-tau)]
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array]:
        """With x ≥ y the two values of −log u: log x, log(y / x), and log(−log C / x)."""
        larger, smaller = map(log_depth, ordered(u))
        ratio = smaller - larger
        return larger, ratio, jnp.log1p(jnp.exp(self.theta * ratio)) / self.theta

    def _shortfall(self, u: CubePoint) -> Array:
        larger, _, growth = self._logs(u)
        return jnp.exp(larger) * jnp.expm1(growth)

    def _small_lift(self, u: CubePoint) -> Array:
        larger, ratio, _ = self._logs(u)
        both = jnp.log1p(jnp.exp(ratio))
        change = sum(jnp.exp(p) * jnp.expm1((self.theta - 1) * p) for p in (-both, ratio - both))
        shrinkage = jnp.log1p(jnp.maximum(change, -0.99)) / self.theta
        return -jnp.exp(larger + both) * jnp.expm1(shrinkage)

    def _log_density(self, u: CubePoint) -> Array:
        larger, ratio, growth = self._logs(u)
        excess, total = self.theta - 1, larger + growth
        deep = (total < -40) & (excess > 0)  # where excess / exp(total) might overflow
        last = jnp.where(
            deep,
            jnp.log(jnp.where(deep, excess, 1.0)) - total,
            jnp.log1p(excess * jnp.exp(-jnp.maximum(total, -41.0))),
        )
        return -ordered(u)[1].lower - self._shortfall(u) + excess * (ratio - 2 * growth) + last

    def _from_uniform(self, u: Array) -> Array:
        """Newton's method for log(log C / log u), from above, inverts the law of v given u."""
        x, wanted, excess = -jnp.log(u[:, 0]), -jnp.log(u[:, 1]), self.theta - 1

        def improve(_: int, growth: Array) -> Array:
            miss = x * jnp.expm1(growth) + excess * growth - wanted
            return growth - miss / (x * jnp.exp(growth) + excess)

        start = jnp.minimum(jnp.log1p(wanted / x), wanted / (x + excess))
        power = self.theta * lax.fori_loop(0, 10, improve, start)
        y = x * jnp.exp((jnp.log(power) + log_exprel(power)) / self.theta)
        return jnp.stack([u[:, 0], jnp.exp(-y)], 1)

    def _ridge(self) -> Array:
        return 1 / (1 + 1.6 * (self.theta - 1))
