"""Student's t distribution for any degrees of freedom df, and differentiable in df.

The tail is half the incomplete beta function I_w(df / 2, ½), with w = df / (df + x²). Ten terms of
its power series, all positive, raise the first shape by ten. What remains is a normal tail plus a
short polynomial (the large-shape expansion of DiDonato and Morris), so one formula serves every df.

Far in a tail, a point is represented by its "root" r = ±√(−log w), which has the sign of x and
stays small where x would overflow.
"""

import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, as_floats, is_double
from jaxscore.core.derivatives import derivative, is_zero, value_and_derivative
from jaxscore.special import normal
from jaxscore.special.ratios import exprel, log_complement, logrel, polynomial

_SHIFT = 10  # terms of the power series
# (sinh(t / 2) / (t / 2))^(−½) in powers of t².
_EXPANSION = (
    1.0,
    -1 / 48,
    1 / 2560,
    -61 / 7741440,
    1261 / 7431782400,
    -79 / 20761804800,
    66643 / 761775532277760,
)
_HUGE = 1e17  # beyond this, 1 + x² is x²


def as_df(df: Numbers) -> Array:
    """Return the degrees of freedom as an array, and check that concrete values are positive."""
    return as_floats(df, "df", lambda host: host > 0, "be positive")


def usable(df: Array, valid: Array) -> Array:
    """Return df with a placeholder where it is not valid, capped where the t is already normal."""
    return jnp.minimum(jnp.where(valid, df, 30.0), 1e20 if is_double(df) else 1e10)


class _Constants(NamedTuple):
    """The coefficients of the CDF's formula, which depend only on df."""

    peak: Array  # the density of x / √df at zero
    series: list[Array]
    remainder: list[Array]


@cache
def _remainder_matrix() -> np.ndarray:
    """Return a matrix whose row k is the coefficient of r^(2k) in powers of 1 / (df / 2 + 9¾)."""
    size = 2 * len(_EXPANSION) - 2
    rows = np.zeros((size + 1, size + 1))
    for k in range(size, 0, -1):
        rows[k - 1, 1:] = (k + 0.5) * rows[k, :-1]
        rows[k - 1, 1] += 0 if k % 2 else _EXPANSION[k // 2]
    return rows[:-1, 1:]


@jax.jit
def constants_of(df: Array) -> _Constants:
    """Return the coefficients for a scalar df. Matrix products keep them to a few small kernels."""
    shifted, doubled = df / 2 + (_SHIFT - 0.25), df + np.arange(0, 2 * _SHIFT, 2, dtype=df.dtype)
    matrix = _remainder_matrix().astype(df.dtype)
    powers = jnp.exp(-np.arange(1, len(matrix) + 1, dtype=df.dtype) * jnp.log(shifted))
    remainder = jnp.dot(matrix, powers, precision="highest")
    # 1 / B(df / 2 + j, ½), downwards from j = 10, where the CDF's value at zero fixes it.
    last = jnp.sqrt(shifted / math.pi) / (2 + remainder[0])
    falls = jnp.dot(np.tri(_SHIFT, dtype=df.dtype).T, jnp.log1p(1 / doubled), precision="highest")
    series = 2 * last / (doubled * jnp.exp(falls))
    return _Constants(df * series[0], list(series), list(last * remainder))


@jax.custom_jvp
def log_peak(df: Array) -> Array:
    """Return the log density at zero."""
    return jnp.log(constants_of(df).peak * lax.rsqrt(df))


@log_peak.defjvp
def _log_peak_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Use forward mode, which is far cheaper here than reverse mode."""
    value, in_df = value_and_derivative(log_peak.fun, *primals)
    return value, in_df * tangents[0]


def to_root(x: Array, df: Array) -> Array:
    """Return the root ±√log(1 + x² / df), with the sign of x."""
    t = x * lax.rsqrt(df)
    huge, small = jnp.abs(t) > _HUGE, jnp.abs(t) < 1
    moderate = jnp.where(huge, 1.0, t)
    ratio = logrel(jnp.where(huge, jnp.abs(t), moderate * moderate))
    inner = ratio * jnp.where(huge, 2 * jnp.abs(t), jnp.where(small, 1.0, moderate * moderate))
    return jnp.where(small, t, jnp.sign(t)) * jnp.sqrt(inner)


def sine(root: Array) -> Array:
    """Return x / √(df + x²), given the root of x."""
    return root * jnp.sqrt(exprel(-root * root))


def from_root(root: Array, df: Array) -> Array:
    """Return the x that has this root."""
    return jnp.sqrt(df) * sine(root) * jnp.exp(root * root / 2)


def log_kernel(x: Array, df: Array) -> Array:
    """Return log(1 + x² / df), without overflow."""
    t = x * lax.rsqrt(df)
    huge = jnp.abs(t) > _HUGE
    return jnp.where(huge, 2.0, 1.0) * jnp.log1p(t * jnp.where(huge, jnp.sign(t), t))


@jax.jit
def log_pdf(x: Array, df: Array) -> Array:
    """Return the log density at x."""
    return log_peak(df) - (df + 1) / 2 * log_kernel(x, df)


def _correction(root: Array, sine: Array, w: Array, constants: _Constants) -> Array:
    """Return the normal term minus the CDF, divided by w^(df / 2)."""
    square = root * root
    remainder = root * polynomial(constants.remainder, square) * jnp.exp((0.25 - _SHIFT) * square)
    return sine * polynomial(constants.series, w) + remainder


def _normal_score(root: Array, df: Array) -> Array:
    return root * jnp.sqrt(df + (2 * _SHIFT - 0.5))


@jax.jit
def _cdf(x: Array, df: Array) -> Array:
    root = to_root(x, df)
    t = jnp.clip(x * lax.rsqrt(df), -_HUGE, _HUGE)
    w = 1 / (1 + t * t)
    correction = _correction(root, t * jnp.sqrt(w), w, constants_of(df))
    return normal.cdf(_normal_score(root, df)) - jnp.exp(-df / 2 * root * root) * correction


@jax.custom_jvp
def cdf(x: Array, df: Array) -> Array:
    """Return P(X ≤ x), for finite x."""
    return _cdf(x, df)


def _cdf_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    x, df = primals
    value = cdf(x, df)
    tangent = jnp.zeros_like(value)
    if not is_zero(tangents[0]):
        tangent += jnp.exp(log_pdf(x, df)) * tangents[0]
    if not is_zero(tangents[1]):
        in_df = derivative(partial(_cdf, x), df)
        near, bounded = nearly_normal(x, df)
        expansion = -jnp.exp(log_pdf(x, df)) * quantile_derivative_in_df(bounded, df)
        tangent += jnp.where(near, expansion, in_df) * tangents[1]
    return value, tangent


cdf.defjvp(_cdf_jvp, symbolic_zeros=True)


def nearly_normal(x: Array, df: Array) -> tuple[Array, Array]:
    """Return a mask of where the derivative in df loses too many digits, and x masked by it."""
    near = df > (2e4 if is_double(df) else 50) * (1 + x * x)
    return near, jnp.where(near, x, 0.0)


def quantile_derivative_in_df(x: Array, df: Array) -> Array:
    """Return the derivative in df of the quantile that equals x, from Fisher's expansion."""
    square, inverse = x * x, 1 / df
    second = square * (1 - square) / 12
    return -x * inverse**2 * ((square + 1) / 4 + inverse * second)


@jax.jit
def log_tail(depth: Array, df: Array, constants: _Constants) -> tuple[Array, Array]:
    """Return the log probability beyond the root `depth` ≥ 0, and minus its derivative in depth."""
    square = depth * depth
    ratio = jnp.sqrt(exprel(-square))
    scaled = _correction(depth, depth * ratio, jnp.exp(-square), constants)
    scaled += normal.scaled_tail(_normal_score(depth, df)) * jnp.exp((0.25 - _SHIFT) * square)
    return jnp.log(scaled) - df / 2 * square, constants.peak / (ratio * scaled)


@jax.jit
def log_tails(x: Array, df: Array) -> tuple[Array, Array]:
    """Return log P(X ≤ x) and log P(X > x)."""
    root = to_root(x, df)
    smaller = log_tail(jnp.where(x < 0, -root, root), df, constants_of(df))[0]
    larger = log_complement(smaller)
    return jnp.where(x < 0, smaller, larger), jnp.where(x < 0, larger, smaller)
