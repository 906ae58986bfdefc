"""The univariate normal distribution, accurate in the tails and on short intervals."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.points import Point, map_variables, product
from jaxscore.runtime.operations import pinned
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.ratios import log_complement, polynomial

FAR = 40.0  # standard deviations beyond which the density underflows

# (x + 5) Φ(−x) exp(x² / 2) in powers of (5 − x) / (5 + x), by Chebyshev interpolation in mpmath.
_TAIL_IN_FLOAT64 = (
    0.769193049750063, 0.6653825028900577, 0.4953056159699768, 0.3135331566712138,
    0.16502036617034282, 0.06911863870881432, 0.020795066800941616, 0.00299337673822322,
    -0.0007978694094808063, -0.00054489883090093, -5.9375673286488655e-05, 4.976177118979218e-05,
    1.668109911586346e-05, -3.977912640593242e-06, -2.769337871043842e-06, 3.310698071526862e-07,
    4.3402625948296306e-07, -3.581840051543223e-08, -6.782555313290083e-08, 5.015649939857852e-09,
    9.446827519672871e-09, -5.037302126379835e-10, -8.166192624420847e-10,
)  # fmt: skip
_TAIL_IN_FLOAT32 = (
    0.769193045, 0.665382504, 0.49530598, 0.313533046, 0.165016065, 0.0691199391,
    0.0208138898, 0.00298776315, -0.000835972061, -0.000533827038, -2.18717725e-05, 3.94357336e-05,
)  # fmt: skip


def pdf(x: Array) -> Array:
    """Return the standard normal density φ(x)."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def scaled_tail(depth: Array) -> Array:
    """Return Φ(−depth) exp(depth² / 2), for depth ≥ 0 (after Shepherd and Laframboise, 1981)."""
    return _tail_polynomial(depth) / (depth + 5)


def _tail_polynomial(depth: Array) -> Array:
    terms = _TAIL_IN_FLOAT64 if is_double(depth) else _TAIL_IN_FLOAT32
    return polynomial(terms, 10 / (depth + 5) - 1)


@jax.custom_jvp
@partial(jax.jit, inline=True)
def both_tails(x: Array) -> tuple[Array, Array]:
    """Return Φ(x) and Φ(−x). One formula for every x compiles to a third of the code of `erfc`."""
    depth = jnp.abs(x)  # dividing last stops XLA from copying the polynomial into each use
    smaller = jnp.where(x == 0, 2.5, _tail_polynomial(depth) * jnp.exp(-0.5 * x * x)) / (depth + 5)
    return jnp.where(x < 0, smaller, 1 - smaller), jnp.where(x < 0, 1 - smaller, smaller)


@both_tails.defjvp
def _both_tails_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[object, object]:
    change = pdf(*primals) * tangents[0]
    return both_tails(*primals), (change, -change)


def cdf(x: Array) -> Array:
    """Return the standard normal CDF Φ(x)."""
    return both_tails(x)[0]


@jax.custom_jvp
def quantile(p: Array) -> Array:
    """Return Φ⁻¹(p), with a derivative that is far cheaper than that of `ndtri`'s polynomials."""
    return ndtri(p)


quantile.defjvps(lambda change, x, _: math.sqrt(2 * math.pi) * jnp.exp(x * x / 2) * change)


def _newton_depth(x: Array) -> float:
    """Return the depth beyond which two Newton steps give the quantile to rounding error."""
    return 25.0 if is_double(x) else 8.0


@jax.jit
def log_tails(x: Array) -> tuple[Array, Array]:
    """Return log Φ(x) and log Φ(−x)."""
    smaller = jnp.log(scaled_tail(jnp.where(x < 0, -x, x))) - x * x / 2
    larger = log_complement(smaller)
    return jnp.where(x < 0, smaller, larger), jnp.where(x < 0, larger, smaller)


def logs_relative_to(x: Array, mode: Array, loc: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Return both log tails and the log density at x, taking the exponent at `mode` as zero.

    Far in a tail that exponent is huge, and would leave no digits for the change from `mode` to x.
    The larger tail, which contains `loc`, is returned without this shift.
    """
    step, depth = (standardise(gap, scale, reach=1e17) for gap in (x - mode, mode - loc))
    standard, exponent = depth + step, -step * (depth + step / 2)
    scaled = jnp.log(scaled_tail(jnp.where(standard < 0, -standard, standard)))
    smaller, larger = scaled + exponent, log_complement(scaled - standard**2 / 2)
    density = exponent - jnp.log(math.sqrt(2 * math.pi) * scale)
    below = standard < 0
    return jnp.where(below, smaller, larger), jnp.where(below, larger, smaller), density


@jax.custom_jvp
@jax.jit
def quantile_of_log(log_p: Array) -> Array:
    """Return Φ⁻¹(p) from log p, for p ≤ ½ however small."""
    log_p = pinned(log_p)  # XLA moves a broadcast past one operation per pass, and warns at fifty
    far = log_p < -(_newton_depth(log_p) ** 2) / 2
    twice = -2 * jnp.where(far, log_p, -50.0)
    depth = jnp.sqrt(twice - jnp.log(2 * math.pi * twice))
    for _ in range(2):
        scaled = scaled_tail(depth)
        depth += (jnp.log(scaled) + (twice - depth**2) / 2) * scaled * math.sqrt(2 * math.pi)
    return jnp.where(far, -depth, ndtri(jnp.exp(log_p)))


quantile_of_log.defjvps(lambda change, x, _: math.sqrt(2 * math.pi) * scaled_tail(-x) * change)


def quantile_of_tails(lower: Array, upper: Array) -> Array:
    """Return the x whose `log_tails` are `lower` and `upper`."""
    below = lower < upper
    return jnp.where(below, 1.0, -1.0) * quantile_of_log(jnp.where(below, lower, upper))


def standardise(x: Array, scale: Array, reach: float = FAR) -> Array:
    """Return x / scale, clipped to ±`reach` so that it and its derivatives stay finite."""
    limit = lax.stop_gradient(reach * scale)
    return jnp.clip(x, -limit, limit) * (1 / scale)


def product_pdf(x: Point, scale: Array) -> Array:
    """Return the joint density of independent centred normal variables."""
    return product(map_variables(lambda u, width: pdf(standardise(u, width)) / width, x, scale))


def mass(a: Array, b: Array, loc: Array, scale: Array) -> Array:
    """Return the probability between a and b, without cancellation. It is negative if b < a."""
    start, stop = standardise(a - loc, scale), standardise(b - loc, scale)
    side = jnp.where((start > 0) & (stop > 0), -1.0, 1.0)
    difference = side * (cdf(side * stop) - cdf(side * start))
    short = jnp.abs(b - a) < scale * (1e-3 if is_double(start) else 0.25)
    width = jnp.where(short, b - a, 0.0) / scale
    nodes, weights = gauss_legendre(3, start.dtype)
    direct = width * sum(w * pdf(start + t * width) for t, w in zip(nodes, weights, strict=True))
    return jnp.where(short, direct, difference)


def lower_moments(x: Array, scale: Array, order: int) -> list[Array]:
    """Return the lower partial moments E[(x − scale·Z)₊^k] / k! for k = 0, ..., order."""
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
    """Return the ratios of successive moments at −depth, by running their recurrence backwards."""
    last = order + 12
    ratios = [2 / (depth + jnp.sqrt(depth**2 + 4 * last + 2))]
    for k in range(last, 1, -1):
        ratios.append(1 / (depth + k * ratios[-1]))
    return ratios[::-1][:order]


@jax.custom_jvp
def mean_distance(x: Array, scale: Array) -> Array:
    """Return E |x − scale·Z|."""
    in_x, in_scale = mean_distance_gradient(standardise(x, scale))
    return x * in_x + scale * in_scale


@mean_distance.defjvp
def _mean_distance_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    x, scale = primals
    in_x, in_scale = mean_distance_gradient(standardise(x, scale))
    return x * in_x + scale * in_scale, in_x * tangents[0] + in_scale * tangents[1]


def mean_distance_gradient(standard: Array) -> tuple[Array, Array]:
    """Return the derivatives of `mean_distance` in x and in the scale, given x / scale."""
    return lax.erf(math.sqrt(0.5) * standard), 2 * pdf(standard)


def absolute_moment_excess(loc: Array, scale: Array, power: float) -> Array:
    """Return E |loc + scale·Z|^power − |loc|^power. Derivatives treat the last term as constant.

    Near zero this sums Kummer's series for ₁F₁ (Winkelbauer, 2012), and far out its asymptotic
    series.
    """
    switch, k = 8.0, np.arange(1.0, 101 + power)
    far, size = jnp.abs(loc) > switch * scale, jnp.abs(loc)
    fixed = lax.stop_gradient(size) ** power

    def series(ratios: np.ndarray, x: Array) -> Array:
        return x * jnp.polyval(np.cumprod(ratios)[::-1].astype(x.dtype), x, unroll=4)

    x = (jnp.where(far, 0.0, loc) / (switch * scale)) ** 2
    at_zero = 2 ** (power / 2) * math.gamma((1 + power) / 2) / math.sqrt(math.pi)
    kummer = 1 + series((k + (power - 1) / 2) / ((k - 0.5) * k) * switch**2 / 2, x)
    near = at_zero * scale**power * jnp.exp(-(switch**2) / 2 * x) * kummer - fixed

    size, k = jnp.where(far, size, switch * scale), k[: 16 + int(power)]
    ratios = (power - 2 * k + 2) * (power - 2 * k + 1) / (2 * k * switch**2)
    plain = size**power
    correction = series(ratios, (switch * scale / size) ** 2)
    beyond = (plain - lax.stop_gradient(plain)) + plain * correction
    return jnp.where(far, beyond, near)
