"""The gamma distribution, for a skewed quantity with a lower bound."""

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
from jaxscore.special import gamma


@pytree
class Gamma(Parametric, WithQuantile):
    """The gamma distribution, shifted to start at `loc`.

    With x = (z − `loc`) / `scale` and a = `concentration`, the density is

    f(z) = x^(a − 1) exp(−x) / (Γ(a) `scale`) for x ≥ 0.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019).

    Args:
        concentration: The shape, which must be positive.
        scale: The scale, which is one over the rate. It must be positive.
        loc: The lower end. `js.fit` keeps it fixed unless it is named in `free`.

    >>> print(f"{js.crps(js.Gamma(2, 1), 1):.4f}")
    0.4573
    """

    _constraints: ClassVar = {"concentration": POSITIVE, "scale": POSITIVE, "loc": REAL}
    _held, _work = ("loc",), 16

    concentration: Float[Array, "..."]
    scale: Float[Array, "..."]
    loc: Float[Array, "..."]

    def __init__(self, concentration: Numbers, scale: Numbers, loc: Numbers = 0) -> None:
        self._set(concentration=concentration, scale=scale, loc=loc)

    def _support(self) -> Support:
        return Support(low=self.loc)

    def _standard(self, z: Array) -> Array:
        return above_zero((z - self.loc) / self.scale)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return gamma.log_tails(self.concentration, self._standard(z))

    def _log_prob(self, z: Array) -> Array:
        x = self._standard(z)
        value = gamma.log_front(self.concentration, x) - jnp.log(x) - jnp.log(self.scale)
        return at_an_end(z == self.loc, self.concentration - 1, -jnp.log(self.scale), value)

    def _moments(self) -> tuple[Array, Array]:
        return self.loc + self.concentration * self.scale, self.concentration * self.scale**2

    def _crps(self, y: Array) -> Array:
        a, x, at_end = self.concentration, self._standard(y), y == self.loc
        below, front = (jnp.where(at_end, 0.0, part) for part in gamma.cdf_and_front(a, x))
        spread = gamma.half_step(a) / math.sqrt(math.pi)
        return self.scale * ((x - a) * (2 * below - 1) + 2 * front - spread)
