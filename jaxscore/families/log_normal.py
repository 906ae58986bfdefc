"""The log-normal distribution."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special import normal


@pytree
class LogNormal(Parametric, WithQuantile):
    """F(z) = Φ((log z − `log_loc`) / `log_scale`) for z > 0.

    The CRPS has a closed form; see Jordan, Krüger and Lerch (2019).

    Args:
        log_loc: The mean of the logarithm.
        log_scale: Its standard deviation, which is positive.

    >>> print(f"{js.crps(js.LogNormal(0, 1), 1):.4f}")
    0.2674
    """

    _constraints: ClassVar = {"log_loc": REAL, "log_scale": POSITIVE}

    log_loc: Float[Array, "..."]
    log_scale: Float[Array, "..."]

    def __init__(self, log_loc: Numbers, log_scale: Numbers) -> None:
        self._set(log_loc=log_loc, log_scale=log_scale)

    def _support(self) -> Support:
        return Support(low=0.0)

    def _unit(self) -> Array:
        return self.log_scale

    def _standard(self, z: Array) -> Array:
        return (jnp.log(above_zero(z)) - self.log_loc) / self.log_scale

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
