"""The negative binomial distribution, for overdispersed counts."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import NON_NEGATIVE, POSITIVE
from jaxscore.core.pytree import pytree
from jaxscore.families import counts
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special import beta


@pytree
class NegativeBinomial(Parametric, WithQuantile):
    """The negative binomial distribution, for counts whose variance exceeds their mean.

    With r = `concentration` and p = r / (r + `mean`),

    P(X = k) = C(k + r − 1, k) pʳ (1 − p)ᵏ for k = 0, 1, 2, ...

    For its continuous ranked probability score (CRPS), see Wei and Held (2014).

    Args:
        mean: The mean, which must not be negative. If it is zero, the count is always zero.
        concentration: The shape r, which must be positive. The variance is `mean` + `mean`² / r.

    >>> print(f"{js.crps(js.NegativeBinomial(1, 1), 0):.4f}")
    0.3333
    """

    _constraints: ClassVar = {"mean": NON_NEGATIVE, "concentration": POSITIVE}
    _work = 16

    mean: Float[Array, "..."]
    concentration: Float[Array, "..."]

    def __init__(self, mean: Numbers, concentration: Numbers) -> None:
        self._set(mean=mean, concentration=concentration)

    def _support(self) -> Support:
        return Support(low=0.0, integers=True)

    def _as_beta(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments at which the beta CDF equals P(X ≤ z)."""
        both = self.mean + self.concentration
        return self.concentration, z + 1, self.concentration / both, above_zero(self.mean / both)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return beta.log_tails(*self._as_beta(z))

    def _log_prob(self, z: Array) -> Array:
        r, _, _, failure = arguments = self._as_beta(z)
        value = beta.log_front(*arguments) - jnp.log(failure) - jnp.log(r + z)
        value = jnp.where(self.mean > 0, value, -jnp.inf)
        return jnp.where(z == 0, -r * jnp.log1p(self.mean / r), value)

    def _moments(self) -> tuple[Array, Array]:
        return self.mean, self.mean * (1 + self.mean / self.concentration)

    def _crps(self, y: Array) -> Array:
        r, _, success, _ = arguments = self._as_beta(jnp.floor(y))
        below, front = beta.cdf_and_front(*arguments)
        spread = counts.spread(self.mean / success, r)
        return counts.crps(y, self.mean, below, front / success, spread)
