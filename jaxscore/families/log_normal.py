"""The log-normal distribution, for a positive, skewed quantity."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.families.log_family import LogFamily
from jaxscore.special import normal


@pytree
class LogNormal(LogFamily):
    """The distribution of a positive variable whose logarithm is normal.

    F(z) = Φ((log z − `log_loc`) / `log_scale`) for z > 0, where Φ is the standard normal CDF.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        log_loc: The mean of log X.
        log_scale: The standard deviation of log X, which must be positive.

    >>> print(f"{js.crps(js.LogNormal(0, 1), 1):.4f}")
    0.2674
    """

    def __init__(self, log_loc: Numbers, log_scale: Numbers) -> None:
        self._set(log_loc=log_loc, log_scale=log_scale)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return normal.log_tails(jnp.clip(self._standard(z), -1e4, 1e4))

    def _log_prob(self, z: Array) -> Array:
        constant = jnp.log(math.sqrt(2 * math.pi) * self.log_scale)
        return jnp.where(z > 0, -(self._standard(z) ** 2) / 2 - jnp.log(z) - constant, -jnp.inf)

    def _quantile(self, p: Array) -> Array:
        return jnp.exp(self.log_loc + self.log_scale * normal.quantile(p))

    def _moments(self) -> tuple[Array, Array]:
        mean = jnp.exp(self.log_loc + self.log_scale**2 / 2)
        return mean, mean**2 * jnp.expm1(self.log_scale**2)

    def _crps(self, y: Array) -> Array:
        x, s = jnp.clip(self._standard(y), -1e4, 1e4), self.log_scale
        mean = jnp.exp(self.log_loc + s * s / 2)
        rest = normal.cdf(-s / math.sqrt(2)) - normal.cdf(x - s)
        return y * lax.erf(x / math.sqrt(2)) + 2 * mean * rest
