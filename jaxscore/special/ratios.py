"""Elementary functions in forms whose values and derivatives stay accurate near zero."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double


def polynomial(coefficients: Sequence[Array | float], x: Array) -> Array:
    """Return Σ coefficients[k] xᵏ by Horner's rule. There must be at least two coefficients."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _split(x: Array) -> tuple[Array, Array, Array]:
    """Return where x is small, and safe arguments for the series and for the direct formula."""
    small = jnp.abs(x) < (0.01 if is_double(x) else 0.1)
    return small, jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)


def exprel(x: Array) -> Array:
    """Return (eˣ − 1) / x."""
    small, near, far = _split(x)
    series = polynomial([1 / math.factorial(k + 1) for k in range(7)], near)
    return jnp.where(small, series, jnp.expm1(far) / far)


def log_exprel(x: Array) -> Array:
    """Return log((eˣ − 1) / x), without overflow."""
    return jnp.where(x > 0, x, 0.0) + jnp.log(exprel(jnp.where(x > 0, -x, x)))


def logrel(x: Array) -> Array:
    """Return log(1 + x) / x."""
    small, near, far = _split(x)
    series = polynomial([(-1) ** k / (k + 1) for k in range(8)], near)
    return jnp.where(small, series, jnp.log1p(far) / far)


@jax.custom_jvp
def log1p_of_odds(x: Array) -> Array:
    """Return log(1 + x) for 0 ≤ x ≤ 1 by a series, since XLA does not vectorise its logarithm."""
    s = x / (2 + x)
    return s * polynomial([2 / (2 * k + 1) for k in range(16 if is_double(x) else 7)], s * s)


log1p_of_odds.defjvps(lambda change, _, x: change / (1 + x))


def log_complement(log_p: Array) -> Array:
    """Return log(1 − p) from log p, for p up to about a half."""
    return jnp.log1p(-jnp.exp(log_p))


def log_tails_of(p: Array) -> tuple[Array, Array]:
    """Return log p and log(1 − p). A p of 0 or 1 is moved just inside, and keeps its derivative."""
    least = 1e4 * jnp.finfo(p.dtype).tiny
    near = jnp.where(p < 0.5, p, 1 - p)
    near = jnp.where(near < least, (near - lax.stop_gradient(near)) + least, near)
    smaller, larger = jnp.log(near), jnp.log1p(-near)
    return jnp.where(p < 0.5, smaller, larger), jnp.where(p < 0.5, larger, smaller)


def log_one_minus_exp(x: Array) -> Array:
    """Return log(1 − eˣ) for x ≤ 0, by the two forms of Mächler (2012)."""
    near = x > -math.log(2)
    forms = jnp.log(-jnp.expm1(jnp.where(near, x, -1.0))), log_complement(jnp.where(near, -1.0, x))
    return jnp.where(near, *forms)


def log_failure(log_hazard: Array) -> Array:
    """Return log(1 − exp(−hazard)) from the logarithm of a hazard that may underflow."""
    hazard, small = jnp.exp(jnp.minimum(log_hazard, 10.0)), log_hazard < 0
    large = log_complement(-jnp.where(small, 1.0, hazard))
    return jnp.where(small, log_hazard + log_exprel(-hazard), large)


def log_or_minus_infinity(x: Array) -> Array:
    """Return log x, or −∞ with derivative zero where x ≤ 0."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1.0, x)))
