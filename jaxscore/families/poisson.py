"""The Poisson distribution, for counts of independent events."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import NON_NEGATIVE
from jaxscore.core.pytree import pytree
from jaxscore.families import counts
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special import gamma


@pytree
class Poisson(Parametric, WithQuantile):
    """The Poisson distribution, for counts whose variance equals their mean.

    P(X = k) = `rate`ᵏ exp(−`rate`) / k! for k = 0, 1, 2, ...

    Its continuous ranked probability score (CRPS) has a closed form; see Wei and Held (2014).

    Args:
        rate: The mean, which must not be negative. If it is zero, the count is always zero.

    >>> print(f"{js.crps(js.Poisson(1), 1):.4f}")
    0.2120
    """

    _constraints: ClassVar = {"rate": NON_NEGATIVE}
    _work = 16

    rate: Float[Array, "..."]

    def __init__(self, rate: Numbers) -> None:
        self._set(rate=rate)

    def _support(self) -> Support:
        return Support(low=0.0, integers=True)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return gamma.log_tails(z + 1, above_zero(self.rate))[::-1]

    def _log_prob(self, z: Array) -> Array:
        value = gamma.log_front(z + 1, self.rate) - jnp.log(self.rate)
        return jnp.where(z == 0, -self.rate, jnp.where(self.rate > 0, value, -jnp.inf))

    def _moments(self) -> tuple[Array, Array]:
        return self.rate, self.rate

    def _crps(self, y: Array) -> Array:
        count, twice = jnp.floor(y), 2 * self.rate
        above, shortfall = gamma.cdf_and_front(count + 1, above_zero(self.rate))
        spread = self.rate * (lax.bessel_i0e(twice) + lax.bessel_i1e(twice))
        return counts.crps(y, self.rate, 1 - above, shortfall, spread)
