"""The univariate normal distribution, accurate in the tails and on short intervals."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Point, is_double, product
from jaxscore.special.gauss import gauss_legendre

FAR = 40.0  # standard deviations beyond which the density underflows


def pdf(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def cdf(x: Array) -> Array:
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)  # several times faster than ndtr


def standardise(x: Array, scale: Array) -> Array:
    """x / scale, kept finite, and with finite derivatives, however large x is."""
    reach = lax.stop_gradient(FAR * scale)
    return jnp.clip(x, -reach, reach) * (1 / scale)


def product_pdf(x: Point, scale: Array) -> Array:
    """The density of independent centred variables."""
    return product(pdf(standardise(u, scale[j])) / scale[j] for j, u in enumerate(x))


def mass(a: Array, b: Array, loc: Array, scale: Array) -> Array:
    """The probability between a and b, negative if b < a, without cancellation."""
    start, stop = standardise(a - loc, scale), standardise(b - loc, scale)
    side = jnp.where(start + stop > 0, -1.0, 1.0)
    difference = side * (cdf(side * stop) - cdf(side * start))
    short = jnp.abs(b - a) < scale * (1e-3 if is_double(start) else 0.25)
    width = jnp.where(short, b - a, 0.0) / scale
    nodes, weights = gauss_legendre(3, start.dtype)
    direct = width * sum(w * pdf(start + t * width) for t, w in zip(nodes, weights, strict=True))
    return jnp.where(short, direct, difference)


def lower_moments(x: Array, scale: Array, order: int) -> list[Array]:
    """E (x − scale·Z)₊^k / k! for k = 0, ..., order."""
    standard = standardise(x, scale)
    moments = [pdf(standard) / scale, cdf(standard)]
    for k in range(1, order + 1):
        moments.append((x * moments[-1] + scale**2 * moments[-2]) / k)
    if is_double(standard) or order == 0:
        return moments[1:]
    # In the lower tail that recurrence cancels more digits than float32 has to spare.
    in_tail = standard < -1.5
    tail = moments[1]
    for k, ratio in enumerate(_tail_ratios(jnp.where(in_tail, -standard, 2.0), order), start=1):
        tail = tail * scale * ratio
        moments[k + 1] = jnp.where(in_tail, tail, moments[k + 1])
    return moments[1:]


def _tail_ratios(depth: Array, order: int) -> list[Array]:
    """Ratios of successive moments at −depth, by running their recurrence backwards."""
    last = order + 12
    ratios = [2 / (depth + jnp.sqrt(depth**2 + 4 * last + 2))]
    for k in range(last, 1, -1):
        ratios.append(1 / (depth + k * ratios[-1]))
    return ratios[::-1][:order]


def mean_distance(x: Array, scale: Array) -> Array:
    """E |x − scale·Z|."""
    standard = standardise(x, scale)
    return x * lax.erf(math.sqrt(0.5) * standard) + 2 * scale * pdf(standard)
