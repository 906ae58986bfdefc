"""The log-logistic distribution."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, above_zero, is_double, namespace
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric, at_an_end
from jaxscore.forecasts.univariate import Support
from jaxscore.special import gamma
from jaxscore.special.ratios import exprel, polynomial


@pytree
class LogLogistic(Parametric, WithQuantile):
    """F(z) = 1 / (1 + exp(−(log z − `log_loc`) / `log_scale`)) for z > 0.

    The CRPS has a closed form; see Jordan, Krüger and Lerch (2019). Here it holds up to `log_scale`
    = 2, where the score becomes infinite.

    Args:
        log_loc: The logarithm of the median.
        log_scale: Positive. The tail index is 1 / `log_scale`.

    >>> print(f"{js.crps(js.LogLogistic(0, 0.5), 1):.4f}")
    0.2146
    """

    _constraints: ClassVar = {"log_loc": REAL, "log_scale": POSITIVE}
    _heavy_below = False

    log_loc: Float[Array, "..."]
    log_scale: Float[Array, "..."]

    def __init__(self, log_loc: Numbers, log_scale: Numbers) -> None:
        self._set(log_loc=log_loc, log_scale=log_scale)

    def _support(self) -> Support:
        return Support(low=0.0)

    def _heaviness(self, summed: bool = True) -> Any:
        return namespace(self.log_scale).broadcast_to(self.log_scale, self.batch_shape)

    def _unit(self) -> Array:
        return self.log_scale

    def _standard(self, z: Array) -> Array:
        return (jnp.log(above_zero(z)) - self.log_loc) / self.log_scale

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        return -jax.nn.softplus(-self._standard(z)), -jax.nn.softplus(self._standard(z))

    def _log_prob(self, z: Array) -> Array:
        value = sum(self._log_tails(z)) - jnp.log(self.log_scale) - jnp.log(above_zero(z))
        return at_an_end(z == 0, 1 - self.log_scale, -self.log_loc, value)

    def _quantile(self, p: Array) -> Array:
        return jnp.exp(self.log_loc + self.log_scale * (jnp.log(p) - jnp.log1p(-p)))

    def _moments(self) -> tuple[Array, Array]:
        s = jnp.where(self.log_scale < 0.5, self.log_scale, 0.25)  # the scores mask the rest
        mean = jnp.exp(self.log_loc) / jnp.sinc(s)
        return mean, mean**2 * jnp.expm1(s * s * (gamma.log_spread(s) + gamma.log_spread(-s)))

    def _crps(self, y: Array) -> Array:
        """y − 2 ∫₀ʸ (1 − F) + ∫ (1 − F)², which holds where the mean is infinite too."""
        s, x = self.log_scale, self._standard(y)
        left, right = jnp.where(x > 0, 0.0, x), jnp.where(x > 0, x, 0.0)
        # ∫ exp(s v) / (1 + exp(v)) up to x, in powers of exp(−|v|). Two terms have poles in s.
        area = jnp.exp(s * left) * _alternating(s, jnp.exp(left))
        area += right * (exprel((s - 1) * right) - exprel((s - 2) * right))
        beyond = jnp.exp((s - 3) * right) * _alternating(3 - s, jnp.exp(-right))
        area += _alternating(3 - s, 1.0) - beyond
        squares = jnp.exp(lax.lgamma(1 + s) + lax.lgamma(2 - s))
        return y + jnp.exp(self.log_loc) * (squares - 2 * s * area)


def _alternating(start: Array, ratio: Array | float) -> Array:
    """Σ (−ratio)ⁿ / (n + start), accelerated as by Cohen, Rodriguez Villegas and Zagier (2000)."""
    count = 21 if is_double(start) else 10
    sizes = np.cumsum(
        [math.comb(count + k, 2 * k) * 4.0**k / (count + k) for k in range(count + 1)]
    )
    weights = (1 - sizes[:-1] / sizes[-1]).tolist()
    return polynomial(
        [weight / (n + start) for n, weight in enumerate(weights)], -jnp.asarray(ratio)
    )
