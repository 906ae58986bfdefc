"""The GARCH(1,1) likelihood and its first two derivatives, for several series at once.

Series have mean 0 and variance 1, with time on the first axis. The variance is
h_t = ω + α e²_(t−1) + β h_(t−1), where e = z − μ and both e²_0 and h_0 are the mean of e².
"""

import math
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import product
from jaxscore.risk._newton import Reading
from jaxscore.special import student


class Parameters(NamedTuple):
    mu: Array
    omega: Array
    alpha: Array
    beta: Array
    df: Array  # infinite for normal errors

    @classmethod
    def at(cls, x: Float[Array, "... n"]) -> "Parameters":
        """From (μ, ω, α, β / (1 − α)) and, for t errors, 1 / df: the constraints form a box."""
        mu, omega, alpha, share, *inverse = jnp.unstack(x, axis=-1)
        df = 1 / inverse[0] if inverse else jnp.full_like(mu, jnp.inf)
        return cls(mu, omega, alpha, share * (1 - alpha), df)


def _filtered(beta: Array, forcing: Array, first: Array, *, reverse: bool = False) -> Array:
    """y_t = forcing_t + β y_(t−1), from `first`: each day's y before that day's forcing."""

    if on_accelerator():
        flip = partial(jnp.flip, axis=0) if reverse else lambda days: days
        return flip(_in_two_levels(beta, flip(forcing), first))

    def step(y: Array, force: Array) -> tuple[Array, Array]:
        return force + beta * y, y

    return lax.scan(step, first, forcing, reverse=reverse)[1]


def _in_two_levels(beta: Array, forcing: Array, first: Array) -> Array:
    """The recursion is linear, so it is a sum within runs of √days, and another over the runs."""
    days, width = len(forcing), math.isqrt(len(forcing)) + 1
    inputs = jnp.concatenate([first[None], forcing[:-1]])
    runs = jnp.pad(inputs, ((0, width**2 - days), (0, 0))).reshape(width, width, -1)
    steps = jnp.arange(width, dtype=beta.dtype)
    lags = (steps[:, None] - steps[None])[..., None]

    def powers(lags: Array) -> Array:
        return jnp.where(lags >= 0, beta[None, None] ** jnp.maximum(lags, 0), 0.0)

    within = jnp.einsum("ijs,rjs->ris", powers(lags), runs, precision="highest")
    before = (powers(width * (lags - 1)) * within[None, :, -1]).sum(1)
    return (within + before[:, None] * powers(steps[None, :, None] + 1)).reshape(width**2, -1)[
        :days
    ]


def variances(e: Float[Array, "days series"], p: Parameters) -> tuple[Array, Array]:
    """The variance of each day, given the residuals, and that of the next."""
    square = e * e
    forcing = p.omega[None] + p.alpha[None] * square
    h = _filtered(p.beta, forcing, p.omega + (p.alpha + p.beta) * square.mean(0))
    return h, forcing[-1] + p.beta * h[-1]


def _mean_log(values: Array) -> Array:
    """In float64 eight factors cannot overflow, and a log costs as much as ten products."""
    parts = 8 if is_double(values) else 1
    padded = jnp.pad(values, ((0, -len(values) % parts), (0, 0)), constant_values=1)
    return jnp.log(product(jnp.split(padded, parts))).sum(0) / len(values)


def _log_constant(df: Array) -> Array:
    """The log density at zero of a t with unit variance."""
    return student.log_peak(df) - jnp.log1p(-2 / df) / 2


def _with_two_slopes(df: Array) -> tuple[Array, Array, Array]:
    def with_slope(df: Array) -> tuple[Array, Array]:
        return jax.jvp(_log_constant, (df,), (jnp.ones_like(df),))

    (value, slope), (_, bend) = jax.jvp(with_slope, (df,), (jnp.ones_like(df),))
    return value, slope, bend


def mean_loss(e: Array, h: Array, df: Array | None) -> Array:
    """The mean of −log f over the days. `df` is None for normal errors."""
    if df is None:
        return (math.log(2 * math.pi) + _mean_log(h) + (e * e / h).mean(0)) / 2
    spread = _mean_log(1 + e * e / ((df - 2)[None] * h))
    return (_mean_log(h) + (df + 1) * spread) / 2 - jax.vmap(_log_constant)(df)


def reading(z: Float[Array, "days series"], x: Float[Array, "series n"]) -> Reading:
    """The mean loss and its derivatives in the coordinates of `Parameters.at`.

    They are written out because one backward recursion then gives every second derivative of h.
    """
    p, heavy = Parameters.at(x), x.shape[1] == 5
    e = z - p.mu[None]
    square, start, persistence = e * e, 1 + p.mu**2, p.alpha + p.beta
    h = _filtered(p.beta, p.omega[None] + p.alpha[None] * square, p.omega + persistence * start)
    slopes = (  # of h in μ, ω, α and β
        _filtered(p.beta, -2 * p.alpha[None] * e, 2 * persistence * p.mu),
        _filtered(p.beta, jnp.ones_like(e), jnp.ones_like(start)),
        _filtered(p.beta, square, start),
        _filtered(p.beta, h, start),
    )
    inverse = 1 / h
    # A day counts with this `precision`; a t discounts it by the share `outlying`.
    damped = 1 / ((p.df - 2)[None] * h + square) if heavy else jnp.zeros_like(h)
    precision, outlying = (p.df + 1)[None] * damped if heavy else inverse, square * damped
    in_h = (1 - precision * square) * inverse / 2
    in_h_h = (precision * square * (2 - outlying) - 1) * inverse**2 / 2
    in_h_mu = precision * e * (1 - outlying) * inverse
    later = _filtered(p.beta, in_h, jnp.zeros_like(start), reverse=True)
    whole = (in_h[0] + p.beta * later[0]) / len(z)  # the slope in the first day's h

    gradient = [in_h * slope for slope in slopes]
    gradient[0] -= precision * e
    pairs = combinations_with_replacement(range(4), 2)
    hessian = {(i, j): in_h_h * slopes[i] * slopes[j] for i, j in pairs}
    for j in range(4):
        hessian[0, j] += in_h_mu * slopes[j]
        hessian[j, 3] += later * slopes[j] * (2 if j == 3 else 1)
    hessian[0, 0] += in_h_mu * slopes[0] + precision * (1 - 2 * outlying)
    hessian[0, 0] += 2 * p.alpha[None] * later
    hessian[0, 2] -= 2 * later * e
    if heavy:
        precision_in_df = damped * (1 - precision * h)
        for j in range(4):
            hessian[j, 4] = -precision_in_df * (
                square * inverse * slopes[j] / 2 + (e if j == 0 else 0)
            )
    gradient = [term.mean(0) for term in gradient]
    hessian = {pair: term.mean(0) for pair, term in hessian.items()}
    hessian[0, 0] += 2 * persistence * whole
    for j in (2, 3):
        hessian[0, j] += 2 * p.mu * whole
    if heavy:
        _, slope, bend = jax.vmap(_with_two_slopes)(p.df)
        excess, share, squared = p.df - 2, outlying.mean(0), (outlying**2).mean(0)
        spread = _mean_log(1 + square / (excess[None] * h))
        gradient.append((spread - (p.df + 1) * share / excess) / 2 - slope)
        hessian[4, 4] = (p.df + 1) * (share - squared / 2) / excess**2 - share / excess - bend
    size = range(len(gradient))
    matrix = jnp.stack(
        [jnp.stack([hessian[min(i, j), max(i, j)] for j in size], 1) for i in size], 1
    )
    in_box = jax.vmap(_in_coordinates)(x, jnp.stack(gradient, 1), matrix)
    return Reading(in_box[0], mean_loss(e, h, p.df if heavy else None), in_box[1])


def _in_coordinates(x: Array, gradient: Array, hessian: Array) -> tuple[Array, Array]:
    def natural(x: Array) -> Array:
        return jnp.stack(Parameters.at(x)[: len(x)])

    jacobian, bends = jax.jacfwd(natural)(x), jax.jacfwd(jax.jacfwd(natural))(x)
    outer = jnp.einsum("ai,ab,bj->ij", jacobian, hessian, jacobian, precision="highest")
    return (gradient[:, None] * jacobian).sum(0), outer + (gradient[:, None, None] * bends).sum(0)
