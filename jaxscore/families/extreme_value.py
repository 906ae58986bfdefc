"""The generalized extreme value distribution."""

import math
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, is_double, namespace
from jaxscore.core.batches import batch_max
from jaxscore.core.constraints import POSITIVE, REAL, SHAPE
from jaxscore.core.pytree import pytree
from jaxscore.families import extremes
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special import gamma
from jaxscore.special.fractions import continued_fraction
from jaxscore.special.ratios import exprel, log_failure, logrel, polynomial

_SPLIT = math.log(2)  # in log x


@pytree
class GeneralizedExtremeValue(Parametric, WithQuantile):
    """F(z) = exp(−(1 + `xi` (z − `loc`) / `scale`)^(−1 / `xi`)), the law of block maxima.

    The CRPS has a closed form; see Friederichs and Thorarinsdottir (2012). Here it holds up to `xi`
    = 2, where the score becomes infinite.

    Args:
        xi: The shape: positive for a heavy tail, 0 for the Gumbel distribution, and negative for an
            upper end. SciPy's `genextreme` has c = −`xi`.
        loc: The point at which F = 1 / e.
        scale: The spread, which is positive.

    >>> print(f"{js.crps(js.GeneralizedExtremeValue(0, 0, 1), 0):.4f}")
    0.3228
    """

    _constraints: ClassVar = {"xi": SHAPE, "loc": REAL, "scale": POSITIVE}
    _heavy_below, _work = False, 16

    xi: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, xi: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(xi=xi, loc=loc, scale=scale)

    def _support(self) -> Support:
        return Support(extremes.lower_end(self), extremes.upper_end(self))

    def _heaviness(self, summed: bool = True) -> Any:
        return namespace(self.xi).broadcast_to(self.xi.clip(0), self.batch_shape)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        v = extremes.reduced(self, z)
        return -jnp.exp(-v), log_failure(-v)

    def _log_prob(self, z: Array) -> Array:
        v = extremes.reduced(self, z)
        value = -(1 + self.xi) * v - jnp.exp(-v) - jnp.log(self.scale)
        return extremes.at_upper_end(self, z, value)

    def _quantile(self, p: Array) -> Array:
        return extremes.from_reduced(self, -jnp.log(-jnp.log(p)))

    def _moments(self) -> tuple[Array, Array]:
        xi = jnp.where(self.xi < 0.5, self.xi, 0.0)  # the scores mask the rest
        rate, spread = -gamma.log_factorial_rate(-xi), gamma.log_spread(-xi)
        variance = self.scale**2 * jnp.exp(2 * xi * rate) * spread * exprel(xi * xi * spread)
        return self.loc + self.scale * rate * exprel(xi * rate), variance

    def _crps(self, y: Array) -> Array:
        """2 ∫ F up to y − y + E min(X, X′), which holds where the mean is infinite too."""
        log_x = jnp.minimum(-extremes.reduced(self, y), 40.0)
        is_short = self.xi < -0.5
        xi = jnp.where(is_short, -0.5, self.xi)
        value = self.scale * (2 * _upper_gamma(-xi, log_x) + _mean_of_minimum(xi)) - (y - self.loc)

        def with_short_tails() -> Array:
            """Measured from the upper end, since the terms above grow as Γ(−xi) and cancel."""
            a, end = -self.xi, extremes.upper_end(self)
            x = jnp.exp(jnp.maximum(log_x, -60.0))
            share = gamma.cdf_and_front(jnp.broadcast_to(a, x.shape), x)[0]
            log_lower = jnp.log(jnp.maximum(share, jnp.finfo(x.dtype).tiny))
            at_end, lower = (jnp.exp(lax.lgamma(a) + t) for t in (-a * math.log(2), log_lower))
            short = (end - y) + self.scale * (at_end - 2 * lower)
            return jnp.where(is_short, short, value)

        return lax.cond(batch_max(is_short.sum()) > 0, with_short_tails, lambda: value)


def _upper_gamma(a: Array, log_x: Array) -> Array:
    """Γ(a, x) for a > −2: a fraction from the split on, and the series of the stretch before it."""
    a, log_x = jnp.broadcast_arrays(a, log_x)
    top = jnp.where(log_x > _SPLIT, log_x, _SPLIT)
    x = jnp.exp(top)
    beyond = jnp.exp(a * top - x) / continued_fraction(x - a + 1, partial(gamma.upper_terms, a, x))
    low = jnp.where(log_x > _SPLIT, _SPLIT, log_x)
    signed = [(-1) ** n / math.factorial(n) for n in range(26 if is_double(a) else 15)]
    # The first terms have poles in a, which cancel between the ends.
    poles = (
        signed[n] * jnp.exp((a + n) * _SPLIT) * exprel((a + n) * (low - _SPLIT)) for n in range(3)
    )
    rest = [c / (a + n) for n, c in enumerate(signed) if n >= 3]
    start, stop = (
        jnp.exp((a + 3) * t) * polynomial(rest, jnp.exp(t)) for t in (low, 0 * a + _SPLIT)
    )
    return beyond + (_SPLIT - low) * sum(poles) + (stop - start)


def _mean_of_minimum(xi: Array) -> Array:
    """(Γ(1 − xi) (2 − 2^xi) − 1) / xi, whose poles at 0 and 1 are removable."""
    small, ln2 = jnp.abs(xi) < 0.1, math.log(2)
    near = -gamma.log_factorial_rate(-xi) - ln2 * exprel(xi * ln2) * logrel(-jnp.expm1(xi * ln2))
    far = (lax.lgamma(2 - xi) + jnp.log(2 * ln2 * exprel((xi - 1) * ln2))) / xi
    rate = jnp.where(small, near, far)
    return rate * exprel(xi * rate)
