"""The beta distribution's density and tails, for any shapes a and b, and differentiable in both.

Each function takes x and y = 1 − x as separate arguments, so that values near 0 and values near 1
both keep their precision. The "front" is the factor xᵃ yᵇ / B(a, b) that stands in front of the
continued fraction for a tail.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.derivatives import by_forward_mode
from jaxscore.special.fractions import cdf_from, continued_fraction, log_tails_from
from jaxscore.special.gamma import deviance, stirling_error


def log_front(a: Array, b: Array, x: Array, y: Array) -> Array:
    """Return log(xᵃ yᵇ / B(a, b)), the logarithm of x y times the density."""
    n, gap = a + b, b * x - a * y
    errors = stirling_error(n) - stirling_error(a) - stirling_error(b)
    deviances = deviance(a, n * x, gap) + deviance(b, n * y, -gap)
    return jnp.log(a / n * b / (2 * math.pi)) / 2 + errors - deviances


def _fraction(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the front divided by one tail probability, and whether that is the upper tail.

    The continued fraction is that of DiDonato and Morris (1992).
    """
    a, b, x, y = jnp.broadcast_arrays(a, b, x, y)
    above = x * (b + 1) > y * (a + 1)
    a, b, x, y = (jnp.where(above, q, p) for p, q in ((a, b), (b, a), (x, y), (y, x)))
    gap = a * y - b * x + 1

    def terms(n: Array) -> tuple[Array, Array, Array]:
        ratio = x / (a + (2 * n - 1))
        top, rest = (a + (n - 1)) * ratio * ((a + b) + (n - 1)) * ratio * n, b - n
        bottom = n + n * rest * ratio + (a + n) / (a + (2 * n + 1)) * (gap + n * (1 + y))
        return top * rest, bottom, top * jnp.maximum(jnp.abs(rest), 1.0)

    return continued_fraction(a / (a + 1) * gap, terms), above


@by_forward_mode
def log_tails(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return log P(X ≤ x) and log P(X > x)."""
    return log_tails_from(log_front(a, b, x, y), *_fraction(a, b, x, y))


def cdf_and_front(a: Array, b: Array, x: Array, y: Array) -> tuple[Array, Array]:
    """Return P(X ≤ x) and xᵃ yᵇ / B(a, b). Only forward mode can differentiate them."""
    return cdf_from(log_front(a, b, x, y), *_fraction(a, b, x, y))
