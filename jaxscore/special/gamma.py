"""The gamma distribution's density and tails, for any shape a, and differentiable in the shape.

Densities take Loader's (2000) form, in which no large terms cancel. The "front" is the factor xᵃ
e⁻ˣ / Γ(a) that stands in front of the continued fraction for a tail.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.derivatives import by_forward_mode
from jaxscore.special.fractions import cdf_from, continued_fraction, log_tails_from
from jaxscore.special.ratios import polynomial

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def stirling_error(a: Array) -> Array:
    """Return log Γ(a) minus Stirling's formula. A small a is first raised by Γ(a + 1) = a Γ(a)."""
    shift = 10 if is_double(a) else 3  # enough for the series; more would cancel
    small = a < shift
    near = jnp.where(small, a, 1.0)
    raised = jnp.where(small, a + shift, a)
    ratios = math.prod(near + k for k in range(1, shift)) / (near + shift) ** (shift - 1)
    steps = (near + 0.5) * jnp.log1p(shift / near) - jnp.log(ratios) - shift
    return polynomial(_STIRLING, 1 / (raised * raised)) / raised + jnp.where(small, steps, 0.0)


def log_factorial_rate(x: Array) -> Array:
    """Return log Γ(1 + x) / x, accurately near zero."""
    small = jnp.abs(x) < 0.1
    series = [np.euler_gamma, *(float(scipy.special.zeta(k)) / k for k in range(2, 17))]
    far = jnp.where(small, 1.0, x)
    near = -polynomial(series, -jnp.where(small, x, 0.0))
    return jnp.where(small, near, lax.lgamma(1 + far) / far)


def log_spread(x: Array) -> Array:
    """Return log(Γ(1 + 2x) / Γ(1 + x)²) / x², accurately near zero."""
    small = jnp.abs(x) < 0.1
    series = [float(scipy.special.zeta(k)) * (2**k - 2) / k for k in range(2, 24)]
    far = jnp.where(small, 1.0, x)
    plain = (lax.lgamma(1 + 2 * far) - 2 * lax.lgamma(1 + far)) / far**2
    return jnp.where(small, polynomial(series, -jnp.where(small, x, 0.0)), plain)


def deviance(a: Array, x: Array, gap: Array) -> Array:
    """Return x − a − a log(x / a) for positive a and x. `gap` is an accurate value of x − a."""
    close = jnp.abs(gap) < a / 2
    logs = jnp.log1p(jnp.where(close, gap / a, 0.0)), jnp.log(x) - jnp.log(a)
    return gap - a * jnp.where(close, *logs)


def log_front(a: Array, x: Array) -> Array:
    """Return log(xᵃ e⁻ˣ / Γ(a)), the logarithm of x times the density."""
    return (jnp.log(a) - math.log(2 * math.pi)) / 2 - stirling_error(a) - deviance(a, x, x - a)


def half_step(a: Array) -> Array:
    """Return Γ(a + ½) / Γ(a)."""
    rest = a * jnp.log1p(0.5 / a) - 0.5 + stirling_error(a + 0.5) - stirling_error(a)
    return jnp.sqrt(a) * jnp.exp(rest)


def upper_terms(a: Array, x: Array, n: Array) -> tuple[Array, Array, Array]:
    """Return the nth terms of Legendre's continued fraction for xᵃ e⁻ˣ / Γ(a, x).

    The fraction starts with x − a + 1, and holds for any real a.
    """
    return n * (a - n), (x - a) + (2 * n + 1), n * jnp.maximum(jnp.abs(a - n), 1.0)


def _fraction(a: Array, x: Array) -> tuple[Array, Array]:
    """Return the front divided by one tail probability, and whether that is the upper tail."""
    a, x = jnp.broadcast_arrays(a, x)
    above = x > jnp.maximum(a, 1.0) + 1

    def terms(n: Array) -> tuple[Array, Array, Array]:
        """Return the nth terms. The lower tail's are the limit of the beta distribution's."""
        ratio = x / (a + (2 * n - 1))
        top = (a + (n - 1)) * ratio * n * ratio
        bottom = n + n * ratio + (a + n) / (a + (2 * n + 1)) * ((a - x) + (2 * n + 1))
        return jax.tree.map(partial(jnp.where, above), upper_terms(a, x, n), (top, bottom, top))

    first = jnp.where(above, (x - a) + 1, a / (a + 1) * ((a - x) + 1))
    return continued_fraction(first, terms), above


@by_forward_mode
def log_tails(a: Array, x: Array) -> tuple[Array, Array]:
    """Return log P(X ≤ x) and log P(X > x), for positive x."""
    return log_tails_from(log_front(a, x), *_fraction(a, x))


def cdf_and_front(a: Array, x: Array) -> tuple[Array, Array]:
    """Return P(X ≤ x) and xᵃ e⁻ˣ / Γ(a). Only forward mode can differentiate them."""
    return cdf_from(log_front(a, x), *_fraction(a, x))
