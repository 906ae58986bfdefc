"""The CDF of the standard bivariate t distribution, for any degrees of freedom.

The CDF is its value at ρ = ±1 minus the integral of its derivative in ρ (Genz, 2004), here taken
over τ = √((1 − |ρ|) / (1 + |ρ|)). Where a ≈ ±b the integrand has a thin boundary layer at τ = 0, so
each point's nodes are spaced geometrically from its own layer outwards.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.derivatives import derivative, is_zero
from jaxscore.core.points import Point
from jaxscore.runtime.batches import batch_any
from jaxscore.special import student
from jaxscore.special.bivariate_normal import conditional_scale
from jaxscore.special.gauss import gauss_legendre

_NODES_PER_STEP = 4


def bounded(x: Array) -> Array:
    """Return x, clipped to the range in which the formulas here cannot overflow."""
    limit = 1e100 if is_double(x) else 1e9
    return jnp.clip(x, -limit, limit)


def _limit(u: Array, v: Array, rho: Array) -> Array:
    """Return the CDF at ρ = ±1, given the margins' CDFs u and v."""
    low, high = jnp.minimum(u, v), jnp.maximum(u, v)
    return jnp.where(rho < 0, jnp.maximum(low - (1 - high), 0.0), low)


@partial(jax.jit, static_argnums=4)
def _cdf(a: Array, b: Array, rho: Array, df: Array, refinement: int = 1) -> Array:
    sign = jnp.where(rho < 0, -1.0, 1.0)
    nodes, weights = gauss_legendre(refinement * (28 if is_double(a) else 16), a.dtype)
    end = jnp.sqrt((1 - sign * rho) / (1 + sign * rho))
    along, across = (a + sign * b) ** 2 / (4 * df), (a - sign * b) ** 2 / (4 * df)
    layer = jnp.sqrt(lax.stop_gradient(across * jnp.maximum(df, 1.0) / (1 + along)))
    thinnest = 1e-5 if is_double(a) else 1e-3
    layer = jnp.minimum(0.35 * layer / lax.stop_gradient(end), 30.0) + thinnest
    span, largest = jnp.log1p(1 / layer), jnp.finfo(a.dtype).max ** 0.9

    def add(total: Array, rows: Array) -> tuple[Array, None]:
        for k in range(_NODES_PER_STEP):
            growth = layer * jnp.exp(span * rows[k, 0])
            square = jnp.maximum(end * (growth - layer), epsilon(a) ** 1.5) ** 2
            distance = (1 + square) * (along + across / square)
            distance = jnp.where(distance < largest, distance, largest)
            total += rows[k, 1] * growth / (1 + square) * jnp.exp(-df / 2 * jnp.log1p(distance))
        return total, None

    rows = jnp.stack([nodes**2, 2 * nodes * weights], 1).reshape(-1, _NODES_PER_STEP, 2)
    integral = lax.scan(add, jnp.zeros_like(along), rows)[0] * (end * span / math.pi)
    return _limit(student.cdf(a, df), student.cdf(b, df), rho) - sign * integral


@jax.custom_jvp
def cdf(a: Array, b: Array, rho: Array, df: Array) -> Array:
    """Return P(X ≤ a, Y ≤ b), for `bounded` a and b, a scalar |rho| < 1 and a scalar df."""
    return jnp.clip(_cdf(a, b, rho, df), 0.0, 1.0)


@jax.custom_jvp
def tail_cdf(a: Array, b: Array, rho: Array, df: Array) -> Array:
    """Return `cdf`, with four times the nodes where the probability is tiny."""
    value = cdf(a, b, rho, df)
    small = value < 1e-7

    def refined() -> Array:
        return jnp.where(small, jnp.maximum(_cdf(a, b, rho, df, 4), 0.0), value)

    return lax.cond(batch_any(small), refined, lambda: value)


def from_roots(
    fn: Callable[..., Array], roots: Point, probs: Point, rho: Array, df: Array
) -> Array:
    """Return `fn`, which is `cdf` or `tail_cdf`, at a point that may be too far out for a float.

    The point is given by its `roots` (see `special.student`) and its margins' CDFs, `probs`. Far
    out, the CDF's distance from its value at ρ = ±1 is a power of the point's scale. So the point
    is moved inwards, and the distance is scaled back.
    """
    deepest = 400.0 if is_double(df) else 36.0
    excess = lax.stop_gradient(jnp.maximum(jnp.maximum(*(r * r for r in roots)) - deepest, 0.0))
    a, b = (jnp.sqrt(df) * student.sine(r) * jnp.exp((r * r - excess) / 2) for r in roots)
    value = fn(a, b, rho, df)

    def scaled_back() -> Array:
        distance = value - _limit(student.cdf(a, df), student.cdf(b, df), rho)
        far = _limit(probs[0], probs[1], rho) + jnp.exp(-df / 2 * excess) * distance
        return jnp.where(excess > 0, far, value)

    return lax.cond(batch_any(excess > 0), scaled_back, lambda: value)


def _cdf_jvp(
    fn: Callable[..., Array], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    a, b, rho, df = primals
    residual = conditional_scale(rho)

    def in_first(a: Array, b: Array) -> Array:
        given = (b - rho * a) / residual * jnp.sqrt((df + 1) / (df + a * a))
        return jnp.exp(student.log_pdf(a, df)) * student.cdf(given, df + 1)

    def in_rho() -> Array:
        distance = (a * a + ((b - rho * a) / residual) ** 2) / df
        return jnp.exp(-df / 2 * jnp.log1p(distance)) / (2 * math.pi * residual)

    def in_df() -> Array:
        return derivative(partial(_cdf, a, b, rho), df)

    value = fn(a, b, rho, df)
    partials = lambda: in_first(a, b), lambda: in_first(b, a), in_rho, in_df
    terms = [d() * t for d, t in zip(partials, tangents, strict=True) if not is_zero(t)]
    return value, sum(terms, jnp.zeros_like(value))


cdf.defjvp(partial(_cdf_jvp, cdf), symbolic_zeros=True)
tail_cdf.defjvp(partial(_cdf_jvp, tail_cdf), symbolic_zeros=True)
