"""The logistic distribution, which is bell-shaped and has exponential tails."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.special.powers import magnitude
from jaxscore.special.ratios import log1p_of_odds


@pytree
class Logistic(Parametric, WithQuantile):
    """The logistic distribution.

    F(z) = 1 / (1 + exp(−(z − `loc`) / `scale`)).

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        loc: The mean.
        scale: The scale, which must be positive. The standard deviation is π `scale` / √3.

    >>> print(f"{js.crps(js.Logistic(0, 1), 0):.4f}")
    0.3863
    """

    _constraints: ClassVar = {"loc": REAL, "scale": POSITIVE}

    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, loc: Numbers, scale: Numbers) -> None:
        self._set(loc=loc, scale=scale)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        x = (z - self.loc) / self.scale
        return -jax.nn.softplus(-x), -jax.nn.softplus(x)

    def _log_prob(self, z: Array) -> Array:
        return sum(self._log_tails(z)) - jnp.log(self.scale)

    def _quantile(self, p: Array) -> Array:
        return self.loc + self.scale * (jnp.log(p) - jnp.log1p(-p))

    def _moments(self) -> tuple[Array, Array]:
        return self.loc, (jnp.pi * self.scale) ** 2 / 3

    def _crps(self, y: Array) -> Array:
        distance = magnitude(y - self.loc)
        return distance + self.scale * (2 * log1p_of_odds(jnp.exp(-distance / self.scale)) - 1)
