"""The log-logistic distribution, for a positive quantity with a heavy upper tail."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, above_zero, is_double, namespace
from jaxscore.core.pytree import pytree
from jaxscore.families.log_family import LogFamily
from jaxscore.forecasts.parametric import at_an_end
from jaxscore.special import gamma
from jaxscore.special.ratios import exprel, polynomial


@pytree
class LogLogistic(LogFamily):
    """The distribution of a positive variable whose logarithm is logistic.

    F(z) = 1 / (1 + exp(−(log z − `log_loc`) / `log_scale`)) for z > 0.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019). The form used here holds for all `log_scale` < 2, even where the mean is infinite. From
    `log_scale` = 2 on, the score is infinite.

    Args:
        log_loc: The logarithm of the median.
        log_scale: The scale of log X, which must be positive. The tail index is 1 / `log_scale`.

    >>> print(f"{js.crps(js.LogLogistic(0, 0.5), 1):.4f}")
    0.2146
    """

    _heavy_below = False

    def __init__(self, log_loc: Numbers, log_scale: Numbers) -> None:
        self._set(log_loc=log_loc, log_scale=log_scale)

    def _inverse_tail_index(self, summed: bool = True) -> Any:
        return namespace(self.log_scale).broadcast_to(self.log_scale, self.batch_shape)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return -jax.nn.softplus(-self._standard(z)), -jax.nn.softplus(self._standard(z))

    def _log_prob(self, z: Array) -> Array:
        value = sum(self._log_tails(z)) - jnp.log(self.log_scale) - jnp.log(above_zero(z))
        return at_an_end(z == 0, 1 - self.log_scale, -self.log_loc, value)

    def _quantile(self, p: Array) -> Array:
        return jnp.exp(self.log_loc + self.log_scale * (jnp.log(p) - jnp.log1p(-p)))

    def _moments(self) -> tuple[Array, Array]:
        s = jnp.where(self.log_scale < 0.5, self.log_scale, 0.25)  # scores mask infinite variances
        mean = jnp.exp(self.log_loc) / jnp.sinc(s)
        return mean, mean**2 * jnp.expm1(s * s * (gamma.log_spread(s) + gamma.log_spread(-s)))

    def _crps(self, y: Array) -> Array:
        """Return y − 2 ∫₀ʸ (1 − F) + ∫ (1 − F)², which holds even if the mean is infinite."""
        s, x = self.log_scale, self._standard(y)
        left, right = jnp.where(x > 0, 0.0, x), jnp.where(x > 0, x, 0.0)
        # The area is ∫ exp(s v) / (1 + exp(v)) dv up to x, expanded in powers of exp(−|v|). Two
        # terms have removable poles in s, and are written with `exprel`.
        area = jnp.exp(s * left) * _alternating(s, jnp.exp(left))
        area += right * (exprel((s - 1) * right) - exprel((s - 2) * right))
        beyond = jnp.exp((s - 3) * right) * _alternating(3 - s, jnp.exp(-right))
        area += _alternating(3 - s, 1.0) - beyond
        squares = jnp.exp(lax.lgamma(1 + s) + lax.lgamma(2 - s))
        return y + jnp.exp(self.log_loc) * (squares - 2 * s * area)


def _alternating(start: Array, ratio: Array | float) -> Array:
    """Return the alternating series Σ (−ratio)ⁿ / (n + start) over n ≥ 0.

    It is accelerated by the method of Cohen, Rodriguez Villegas and Zagier (2000).
    """
    count = 21 if is_double(start) else 10
    terms = [math.comb(count + k, 2 * k) * 4.0**k / (count + k) for k in range(count + 1)]
    sizes = np.cumsum(terms)
    weights = (1 - sizes[:-1] / sizes[-1]).tolist()
    return polynomial([w / (n + start) for n, w in enumerate(weights)], -jnp.asarray(ratio))
