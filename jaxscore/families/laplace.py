"""The Laplace distribution, which is symmetric and has exponential tails."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special.powers import magnitude, magnitude_to
from jaxscore.special.ratios import log_complement


@pytree
class Laplace(Parametric, WithQuantile):
    """The Laplace, or double exponential, distribution.

    The density is f(z) = exp(−|z − `loc`| / `scale`) / (2 `scale`).

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        loc: The mean.
        scale: The scale, which must be positive. The standard deviation is √2 `scale`.

    >>> print(f"{js.crps(js.Laplace(0, 1), 0):.4f}")
    0.2500
    """

    _constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}
    _is_smooth = False

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self._set(loc=loc, scale=scale)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        smaller = -magnitude(z - self.loc) / self.scale - math.log(2)
        larger, above = log_complement(smaller), z > self.loc
        return jnp.where(above, larger, smaller), jnp.where(above, smaller, larger)

    def _log_prob(self, z: Array) -> Array:
        return -magnitude_to(z - self.loc, 1) / self.scale - jnp.log(2 * self.scale)

    def _quantile(self, p: Array) -> Array:
        return self.loc + self.scale * jnp.where(p < 0.5, jnp.log(2 * p), -jnp.log(2 - 2 * p))

    def _moments(self) -> tuple[Array, Array]:
        return self.loc, 2 * self.scale**2

    def _crps(self, y: Array) -> Array:
        distance = magnitude(y - self.loc)
        return distance + self.scale * (jnp.exp(-distance / self.scale) - 0.75)
