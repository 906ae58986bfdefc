"""The beta distribution, for a quantity between two bounds."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric, at_an_end
from jaxscore.forecasts.univariate import Support
from jaxscore.special import beta, gamma


@pytree
class Beta(Parametric, WithQuantile):
    """The beta distribution on the interval from `low` to `high`.

    With x = (z − `low`) / (`high` − `low`), the density is

    f(z) = x^(`a` − 1) (1 − x)^(`b` − 1) / (B(`a`, `b`) (`high` − `low`)) for 0 ≤ x ≤ 1.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        a: The shape at the lower end, which must be positive.
        b: The shape at the upper end, which must be positive.
        low: The lower end. `js.fit` keeps it fixed unless it is named in `free`.
        high: The upper end, above `low`. `js.fit` keeps it fixed unless it is named in `free`.

    >>> print(f"{js.crps(js.Beta(1, 1), 0):.4f}")
    0.3333
    """

    _constraints: ClassVar = {"a": POSITIVE, "b": POSITIVE, "low": REAL, "high": REAL}
    _held, _work = ("low", "high"), 16

    a: Float[Array, "..."]
    b: Float[Array, "..."]
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(self, a: Numbers, b: Numbers, low: Numbers = 0, high: Numbers = 1) -> None:
        self._set(a=a, b=b, low=low, high=high)

    def _support(self) -> Support:
        return Support(self.low, self.high)

    def _unit(self) -> Array:
        return (self.high - self.low) / 4

    def _standard(self, z: Array) -> tuple[Array, Array]:
        """Return x and 1 − x, each measured from its own end so that it stays accurate."""
        width = self.high - self.low
        return above_zero((z - self.low) / width), above_zero((self.high - z) / width)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return beta.log_tails(self.a, self.b, *self._standard(z))

    def _log_prob(self, z: Array) -> Array:
        (x, rest), width = self._standard(z), self.high - self.low
        value = beta.log_front(self.a, self.b, x, rest) - jnp.log(x * rest) - jnp.log(width)
        value = at_an_end(z == self.low, self.a - 1, jnp.log(self.b / width), value)
        return at_an_end(z == self.high, self.b - 1, jnp.log(self.a / width), value)

    def _moments(self) -> tuple[Array, Array]:
        width, both = self.high - self.low, self.a + self.b
        mean, rest = self.a / both, self.b / both
        return self.low + width * mean, width**2 * mean * rest / (both + 1)

    def _crps(self, y: Array) -> Array:
        (x, rest), a, b = self._standard(y), self.a, self.b
        at_end = (y == self.low) | (y == self.high)
        below, front = beta.cdf_and_front(a, b, x, rest)
        below, front = jnp.where(at_end, jnp.round(x), below), jnp.where(at_end, 0.0, front)
        steps = gamma.half_step(a) * gamma.half_step(b)
        spread = steps / (gamma.half_step(a + b) * math.sqrt(math.pi))
        value = (x * b - rest * a) * (2 * below - 1) + 2 * front - spread
        return (self.high - self.low) * value / (a + b)
