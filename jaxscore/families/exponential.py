"""The exponential distribution, for a positive quantity such as a waiting time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.constraints import POSITIVE
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special.ratios import log_one_minus_exp


@pytree
class Exponential(Parametric, WithQuantile):
    """The exponential distribution.

    F(z) = 1 − exp(−z / `scale`) for z ≥ 0.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        scale: The mean, which is one over the rate. It must be positive.

    >>> print(f"{js.crps(js.Exponential(1), 0):.4f}")
    0.5000
    """

    _constraints: ClassVar = {"scale": POSITIVE}

    scale: Float[Array, "..."]

    def __init__(self, scale: Numbers) -> None:
        self._set(scale=scale)

    def _support(self) -> Support:
        return Support(low=0.0)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return log_one_minus_exp(-z / self.scale), -z / self.scale

    def _log_prob(self, z: Array) -> Array:
        return -z / self.scale - jnp.log(self.scale)

    def _quantile(self, p: Array) -> Array:
        return -self.scale * jnp.log1p(-p)

    def _moments(self) -> tuple[Array, Array]:
        return self.scale, self.scale**2

    def _crps(self, y: Array) -> Array:
        return y + self.scale * (2 * jnp.exp(-y / self.scale) - 1.5)
