"""The standard bivariate normal CDF and its lower partial moments.

Up to |ρ| = 0.71 the CDF is Φ(a)Φ(b) plus the integral of the density over the correlation
(Plackett's identity). Beyond, the quadrant is cut along X − Y = a − b into two quadrants
whose correlation is −√((1 − |ρ|) / 2), which is small, so the same integral serves.
"""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.runtime.batches import batch_any
from jaxscore.runtime.operations import materialised, pinned, with_shortcut
from jaxscore.special import normal
from jaxscore.special.gauss import gauss_legendre

_MODERATE = 0.71  # the largest |ρ| for which the quadrant is not cut


def conditional_scale(rho: Array) -> Array:
    """Return √(1 − ρ²), the standard deviation of one variable given the other."""
    return jnp.sqrt((1 - rho) * (1 + rho))


@jax.custom_jvp
def cdf(a: Array, b: Array, rho: Array) -> Array:
    """Return P(X ≤ a, Y ≤ b), for finite a and b and a scalar |rho| < 1."""
    zeros = jnp.zeros(jnp.broadcast_shapes(a.shape, b.shape), a.dtype)
    return materialised(zeros, lambda _: _cdf(a, b, rho))


@partial(jax.jit, inline=True)
def _cdf(a: Array, b: Array, rho: Array) -> Array:
    strong, sign = jnp.abs(rho) > _MODERATE, jnp.where(rho < 0, -1.0, 1.0)
    small = jnp.sqrt((1 - jnp.abs(rho)) / 2)
    cut = (b - sign * a) * (0.5 / small)
    below_a = normal.cdf(a)
    below_b, above_b = normal.both_tails(b)

    def in_two_quadrants() -> Array:
        below_cut, above_cut = normal.both_tails(cut)
        second = jnp.where(rho < 0, above_b * below_cut, below_b * above_cut)
        second += _dependence(sign * b, -sign * cut, -small, 7 if is_double(a) else 4)
        return jnp.where(strong, below_a * below_cut + sign * second, below_a * below_b)

    others = with_shortcut(strong, in_two_quadrants, lambda: below_a * below_b)
    first = jnp.where(strong, cut, b), jnp.where(strong, -sign * small, rho)
    return jnp.clip(others + _dependence(a, *first, 10 if is_double(a) else 6), 0.0, 1.0)


@cdf.defjvp
def _cdf_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    a, b, rho = primals
    da, db, drho = tangents
    inverse = 1 / conditional_scale(rho)
    a_given_b, b_given_a = (a - rho * b) * inverse, (b - rho * a) * inverse
    tangent = (
        normal.pdf(a) * (normal.cdf(b_given_a) * da + normal.pdf(b_given_a) * inverse * drho)
        + normal.pdf(b) * normal.cdf(a_given_b) * db
    )
    return cdf(a, b, rho), tangent


def _dependence(a: Array, b: Array, rho: Array, size: int) -> Array:
    """Return the CDF minus Φ(a)Φ(b), integrating over t = tan(arcsin(r) / 2) on `size` nodes."""
    nodes, weights = gauss_legendre(size, a.dtype)
    end = rho / (1 + conditional_scale(rho))
    t = end * nodes
    plus, minus = 1 + t * t, 1 - t * t
    # One division makes one small kernel, which `pinned` keeps out of the loop over points.
    factors = jnp.stack([2 * t * plus, plus**2 / 2, weights * end])
    factors /= jnp.stack([minus**2, minus**2, math.pi * plus])
    cross, square, height = pinned(factors)
    product, squares = a * b, a * a + b * b
    nodes = zip(*map(jnp.unstack, (height, cross, square)), strict=True)
    terms = [h * jnp.exp(c * product - s * squares) for h, c, s in nodes]
    return sum(terms[1:], terms[0])


@jax.custom_jvp
def tail_cdf(a: Array, b: Array, rho: Array) -> Array:
    """Return `cdf`, with a small relative error even where the probability is tiny."""
    value = cdf(a, b, rho)
    low, high, residual = jnp.minimum(a, b), jnp.maximum(a, b), conditional_scale(rho)
    given = (high - rho * low) / residual
    small = (value < 1e-4) & ((rho > 0) | (given < 4))

    def refined() -> Array:
        """Return ∫ φ(x) P(Y ≤ high | x) dx over x < low, by a double-exponential rule."""
        slope = jnp.abs(rho) / residual
        length = 1 / (1 + jnp.abs(low) + jnp.where(rho < 0, slope * (1 + jnp.abs(given)), 0.0))

        def add(total: Array, t: Array) -> tuple[Array, None]:
            depth = length * jnp.exp(t - jnp.exp(-t))
            inner = normal.pdf(low - depth) * normal.cdf(given + rho / residual * depth)
            return total + inner * depth * (1 + jnp.exp(-t)) / 12, None

        steps = jnp.arange(-42, 58, dtype=a.dtype) / 12
        return jnp.where(small, lax.scan(add, jnp.zeros_like(value), steps)[0], value)

    return lax.cond(batch_any(small), refined, lambda: value)


@tail_cdf.defjvp
def _tail_cdf_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    return tail_cdf(*primals), _cdf_jvp(primals, tangents)[1]


def lower_moment(x: Array, y: Array, scale: Array, rho: Array, order: int) -> Array:
    """Return E[(x − X)₊^k (y − Y)₊^k] / k!², for k = `order` and centred normal X and Y.

    Stein's identity gives a recurrence. Entry (m, n) of its table is the moment with powers m and
    n, and a power of −1 stands for a derivative.
    """
    sx, sy = scale
    a, b = normal.standardise(x, sx), normal.standardise(y, sy)
    residual, covariance = conditional_scale(rho), rho * sx * sy
    table = {(0, 0): cdf(a, b, rho)}
    for n, moment in enumerate(normal.lower_moments(y - rho * sy * a, sy * residual, order)):
        table[-1, n] = normal.pdf(a) / sx * moment
    table[0, -1] = normal.pdf(b) / sy * normal.cdf((a - rho * b) / residual)
    for n in range(order):
        table[0, n + 1] = (
            y * table[0, n] + sy**2 * table[0, n - 1] + covariance * table[-1, n]
        ) / (n + 1)
    for m in range(order):
        for n in range(m + 1, order + 1):
            table[m + 1, n] = (
                x * table[m, n] + sx**2 * table[m - 1, n] + covariance * table[m, n - 1]
            ) / (m + 1)
    return table[order, order]
