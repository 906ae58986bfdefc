"""The generalized extreme value distribution, for block maxima."""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, is_double
from jaxscore.core.pytree import pytree
from jaxscore.families.extremes import ExtremeFamily
from jaxscore.forecasts.univariate import Support
from jaxscore.runtime.batches import batch_any
from jaxscore.special import gamma
from jaxscore.special.fractions import continued_fraction
from jaxscore.special.ratios import exprel, log_failure, logrel, polynomial

_SPLIT = math.log(2)  # the log x at which `_upper_gamma` changes from a series to a fraction


@pytree
class GeneralizedExtremeValue(ExtremeFamily):
    """The generalized extreme value distribution, which is the limit law of block maxima.

    F(z) = exp(−(1 + `xi` x)^(−1 / `xi`)), where x = (z − `loc`) / `scale` and 1 + `xi` x > 0.

    Its continuous ranked probability score (CRPS) has a closed form; see Friederichs and
    Thorarinsdottir (2012). The form used here holds for all `xi` < 2, even where the mean is
    infinite. From `xi` = 2 on, the score is infinite.

    Args:
        xi: The shape. A positive value gives a heavy upper tail, 0 gives the Gumbel distribution,
            and a negative value gives a finite upper end. SciPy's `genextreme` has c = −`xi`.
        loc: The location, at which F = 1 / e.
        scale: The scale, which must be positive.

    >>> print(f"{js.crps(js.GeneralizedExtremeValue(0, 0, 1), 0):.4f}")
    0.3228
    """

    _work = 16

    def __init__(self, xi: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(xi=xi, loc=loc, scale=scale)

    def _support(self) -> Support:
        return Support(self._endpoint(-1), self._endpoint(1))

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        v = self._reduced(z)
        return -jnp.exp(-v), log_failure(-v)

    def _log_prob(self, z: Array) -> Array:
        v = self._reduced(z)
        value = -(1 + self.xi) * v - jnp.exp(-v) - jnp.log(self.scale)
        return self._with_upper_limit(z, value)

    def _quantile(self, p: Array) -> Array:
        return self._from_reduced(-jnp.log(-jnp.log(p)))

    def _moments(self) -> tuple[Array, Array]:
        xi = jnp.where(self.xi < 0.5, self.xi, 0.0)  # scores mask an infinite variance
        rate, spread = -gamma.log_factorial_rate(-xi), gamma.log_spread(-xi)
        variance = self.scale**2 * jnp.exp(2 * xi * rate) * spread * exprel(xi * xi * spread)
        return self.loc + self.scale * rate * exprel(xi * rate), variance

    def _crps(self, y: Array) -> Array:
        """Return 2 ∫ F − y + E min(X, X′), with the integral taken up to y.

        Unlike the published form, this holds even if the mean is infinite.
        """
        log_x = jnp.minimum(-self._reduced(y), 40.0)
        is_short = self.xi < -0.5
        xi = jnp.where(is_short, -0.5, self.xi)
        value = self.scale * (2 * _upper_gamma(-xi, log_x) + _mean_of_minimum(xi)) - (y - self.loc)

        def with_short_tails() -> Array:
            """Measure from the upper end, since the terms above grow as Γ(−xi) and cancel."""
            a, end = -self.xi, self._endpoint(1)
            x = jnp.exp(jnp.maximum(log_x, -60.0))
            share = gamma.cdf_and_front(jnp.broadcast_to(a, x.shape), x)[0]
            log_lower = jnp.log(jnp.maximum(share, jnp.finfo(x.dtype).tiny))
            at_end, lower = (jnp.exp(lax.lgamma(a) + t) for t in (-a * math.log(2), log_lower))
            short = (end - y) + self.scale * (at_end - 2 * lower)
            return jnp.where(is_short, short, value)

        return lax.cond(batch_any(is_short), with_short_tails, lambda: value)


def _upper_gamma(a: Array, log_x: Array) -> Array:
    """Return the upper incomplete gamma function Γ(a, x), for a > −2.

    A continued fraction gives the integral beyond `_SPLIT`, and a power series gives any part
    between x and `_SPLIT`.
    """
    a, log_x = jnp.broadcast_arrays(a, log_x)
    top = jnp.where(log_x > _SPLIT, log_x, _SPLIT)
    x = jnp.exp(top)
    beyond = jnp.exp(a * top - x) / continued_fraction(x - a + 1, partial(gamma.upper_terms, a, x))
    low = jnp.where(log_x > _SPLIT, _SPLIT, log_x)
    signed = [(-1) ** n / math.factorial(n) for n in range(26 if is_double(a) else 15)]
    # The first terms have poles in a, which cancel between the ends.
    span = low - _SPLIT
    poles = (signed[n] * jnp.exp((a + n) * _SPLIT) * exprel((a + n) * span) for n in range(3))
    rest = [c / (a + n) for n, c in enumerate(signed) if n >= 3]
    ends = low, 0 * a + _SPLIT
    start, stop = (jnp.exp((a + 3) * t) * polynomial(rest, jnp.exp(t)) for t in ends)
    return beyond + (_SPLIT - low) * sum(poles) + (stop - start)


def _mean_of_minimum(xi: Array) -> Array:
    """Return E min(X, X′) at loc = 0 and scale = 1, which is (Γ(1 − xi) (2 − 2^xi) − 1) / xi.

    The forms used here stay accurate at its removable singularities, xi = 0 and xi = 1.
    """
    small, ln2 = jnp.abs(xi) < 0.1, math.log(2)
    near = -gamma.log_factorial_rate(-xi) - ln2 * exprel(xi * ln2) * logrel(-jnp.expm1(xi * ln2))
    far = (lax.lgamma(2 - xi) + jnp.log(2 * ln2 * exprel((xi - 1) * ln2))) / xi
    rate = jnp.where(small, near, far)
    return rate * exprel(xi * rate)
