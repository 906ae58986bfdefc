"""The standard bivariate t CDF, for any df.

It is the value at ρ = ±1 less the integral of its slope in ρ (Genz, 2004), here taken over
τ = √((1 − |ρ|) / (1 + |ρ|)). Where a ≈ ±b it has a thin layer at τ = 0, so each point's nodes
are spaced geometrically from its own layer outwards.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.derivatives import is_zero
from jaxscore.special import student
from jaxscore.special.bivariate_normal import conditional_scale
from jaxscore.special.gauss import gauss_legendre

_AT_ONCE = 4


def bounded(x: Array) -> Array:
    """x, within the range where the formulas here cannot overflow."""
    limit = 1e100 if is_double(x) else 1e9
    return jnp.clip(x, -limit, limit)


@jax.jit
def _cdf(a: Array, b: Array, rho: Array, df: Array) -> Array:
    sign = jnp.where(rho < 0, -1.0, 1.0)
    nodes, weights = gauss_legendre(28 if is_double(a) else 16, a.dtype)
    end = jnp.sqrt((1 - sign * rho) / (1 + sign * rho))
    along, across = (a + sign * b) ** 2 / (4 * df), (a - sign * b) ** 2 / (4 * df)
    layer = jnp.sqrt(lax.stop_gradient(across * jnp.maximum(df, 1.0) / (1 + along)))
    layer = jnp.minimum(0.35 * layer / lax.stop_gradient(end), 30.0) + (
        1e-5 if is_double(a) else 1e-3
    )
    span, largest = jnp.log1p(1 / layer), jnp.finfo(a.dtype).max ** 0.9

    def add(total: Array, rows: Array) -> tuple[Array, None]:
        for k in range(_AT_ONCE):
            growth = layer * jnp.exp(span * rows[k, 0])
            square = jnp.maximum(end * (growth - layer), epsilon(a) ** 1.5) ** 2
            distance = (1 + square) * (along + across / square)
            distance = jnp.where(distance < largest, distance, largest)
            total += rows[k, 1] * growth / (1 + square) * jnp.exp(-df / 2 * jnp.log1p(distance))
        return total, None

    rows = jnp.stack([nodes**2, 2 * nodes * weights], 1).reshape(-1, _AT_ONCE, 2)
    integral = lax.scan(add, jnp.zeros_like(along), rows)[0] * (end * span / math.pi)
    first, second = student.cdf(a, df), student.cdf(b, df)
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return jnp.where(rho < 0, jnp.maximum(low - (1 - high), 0.0) + integral, low - integral)


@jax.custom_jvp
def cdf(a: Array, b: Array, rho: Array, df: Array) -> Array:
    """P(X ≤ a, Y ≤ b) for `bounded` a and b, and scalars |rho| < 1 and df."""
    return jnp.clip(_cdf(a, b, rho, df), 0.0, 1.0)


def _cdf_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    a, b, rho, df = primals
    residual = conditional_scale(rho)

    def in_first(a: Array, b: Array) -> Array:
        given = (b - rho * a) / residual * jnp.sqrt((df + 1) / (df + a * a))
        return jnp.exp(student.log_pdf(a, df)) * student.cdf(given, df + 1)

    def in_rho() -> Array:
        distance = (a * a + ((b - rho * a) / residual) ** 2) / df
        return jnp.exp(-df / 2 * jnp.log1p(distance)) / (2 * math.pi * residual)

    def in_df() -> Array:
        return jax.jvp(lambda df: _cdf(a, b, rho, df), (df,), (jnp.ones_like(df),))[1]

    value = cdf(a, b, rho, df)
    slopes = lambda: in_first(a, b), lambda: in_first(b, a), in_rho, in_df
    terms = [slope() * t for slope, t in zip(slopes, tangents, strict=True) if not is_zero(t)]
    return value, sum(terms, jnp.zeros_like(value))


cdf.defjvp(_cdf_jvp, symbolic_zeros=True)
