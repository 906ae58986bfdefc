"""The uniform distribution on an interval."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers
from jaxscore.core.constraints import REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support


@pytree
class Uniform(Parametric, WithQuantile):
    """The uniform distribution on the interval from `low` to `high`.

    The density is f(z) = 1 / (`high` − `low`) for `low` ≤ z ≤ `high`.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        low: The lower end.
        high: The upper end, which must be above `low`.

    >>> print(f"{js.crps(js.Uniform(0, 1), 0):.4f}")
    0.3333
    """

    _constraints: ClassVar = {"low": REAL, "high": REAL}

    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self._set(low=low, high=high)

    def _support(self) -> Support:
        return Support(self.low, self.high)

    def _unit(self) -> Array:
        return (self.high - self.low) / 4

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        return jnp.log((z - self.low) / width), jnp.log((self.high - z) / width)

    def _log_prob(self, z: Array) -> Array:
        return jnp.zeros_like(z) - jnp.log(self.high - self.low)

    def _quantile(self, p: Array) -> Array:
        return self.low + p * (self.high - self.low)

    def _moments(self) -> tuple[Array, Array]:
        return (self.low + self.high) / 2, (self.high - self.low) ** 2 / 12

    def _crps(self, y: Array) -> Array:
        width = self.high - self.low
        return width / 3 - (y - self.low) * ((self.high - y) / width)
