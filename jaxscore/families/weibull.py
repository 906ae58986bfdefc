"""The Weibull distribution, for a positive quantity such as a wind speed or a lifetime."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.constraints import POSITIVE
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric, at_an_end
from jaxscore.forecasts.univariate import Support
from jaxscore.special import gamma
from jaxscore.special.ratios import log_failure


@pytree
class Weibull(Parametric, WithQuantile):
    """The Weibull distribution.

    F(z) = 1 − exp(−(z / `scale`)^`concentration`) for z ≥ 0.

    Its continuous ranked probability score (CRPS) has a closed form in the incomplete gamma
    function.

    Args:
        concentration: The shape, which must be positive. 1 gives the exponential distribution.
        scale: The scale, at which F = 1 − 1 / e, or about 63%. It must be positive.

    >>> print(f"{js.crps(js.Weibull(1, 1), 0):.4f}")
    0.5000
    """

    _constraints: ClassVar = {"concentration": POSITIVE, "scale": POSITIVE}
    _work = 16

    concentration: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, concentration: Numbers, scale: Numbers) -> None:
        self._set(concentration=concentration, scale=scale)

    def _support(self) -> Support:
        return Support(low=0.0)

    def _log_hazard(self, z: Array) -> Array:
        """Return the logarithm of the cumulative hazard, −log(1 − F)."""
        return self.concentration * jnp.log(above_zero(z / self.scale))

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        log_hazard = self._log_hazard(z)
        return log_failure(log_hazard), -jnp.exp(log_hazard)

    def _log_prob(self, z: Array) -> Array:
        k, log_hazard = self.concentration, self._log_hazard(z)
        value = jnp.log(k / self.scale) + (1 - 1 / k) * log_hazard - jnp.exp(log_hazard)
        return at_an_end(z == 0, k - 1, -jnp.log(self.scale), value)

    def _quantile(self, p: Array) -> Array:
        return self.scale * (-jnp.log1p(-p)) ** (1 / self.concentration)

    def _moments(self) -> tuple[Array, Array]:
        s = 1 / self.concentration
        mean = self.scale * jnp.exp(s * gamma.log_factorial_rate(s))
        return mean, mean**2 * jnp.expm1(s * s * gamma.log_spread(s))

    def _crps(self, y: Array) -> Array:
        a, log_hazard = 1 + 1 / self.concentration, self._log_hazard(y)
        hazard = jnp.where(y > 0, jnp.exp(jnp.minimum(log_hazard, 40.0)), 0.0)
        below = gamma.cdf_and_front(a, above_zero(hazard))[0]  # E[X 1{X ≤ y}] / E X
        log_gamma = gamma.log_factorial_rate(1 / self.concentration) / self.concentration
        mean = self.scale * jnp.exp(log_gamma)
        return y * (1 - 2 * jnp.exp(-hazard)) + mean * (2 ** (1 - a) - 2 * below)
