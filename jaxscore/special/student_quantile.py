"""The quantile of Student's t, differentiable in df too.

It runs inside the t copula's innermost loop, so it takes Halley steps from a close start, where
`find_root` would need a bracket and several times as many values.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, safe_divide
from jaxscore.core.derivatives import is_zero
from jaxscore.special.ratios import exprel, polynomial
from jaxscore.special.student import (
    constants_of,
    from_root,
    log_pdf,
    log_tail,
    log_tails,
    nearly_normal,
    quantile_slope_in_df,
    with_slope,
)


@jax.custom_jvp
@jax.jit
def depth_of(log_p: Array, df: Array) -> Array:
    """The root beyond which the probability is p ≤ ½."""
    constants, tolerance = constants_of(df), epsilon(log_p) ** (1 / 3)
    # A rough normal quantile (Abramowitz and Stegun, 26.2.23) and Hill's correction, under a bound.
    t, a = jnp.sqrt(-2 * log_p), jnp.maximum(df - 0.5, 1e-3)
    top = polynomial([2.515517, 0.802853, 0.010328], t)
    z = t - top / polynomial([1.0, 1.432788, 0.189269, 0.001308], t)
    near = (
        jnp.abs(z)
        * lax.rsqrt(a)
        / (1 + (z * z + 3) / (48 * a * a + (1 + 4 * a) * jnp.maximum(z * z - 2 * a, 0.0) + 24))
    )
    start = jnp.minimum(near, jnp.sqrt(jnp.maximum(-2 * (log_p + math.log(2)) / df, 0.0)))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depth, _, steps = state
        value, rate = log_tail(depth, df, constants)
        step, square = (value - log_p) / rate, depth * depth
        bend = rate - df * depth + safe_divide(1 - 1 / exprel(jnp.minimum(square, 60.0)), depth)
        step /= 1 + jnp.clip(step * bend / 2, -0.5, 0.5)
        moving = jnp.abs(step) > tolerance * jnp.minimum(depth + 1 / rate, 1.0)
        return jnp.maximum(depth + step, 0.0), moving.any(), steps + 1

    first = start, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < 30), improve, first)[0]


def _depth_of_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    log_p, df = primals
    depth = depth_of(log_p, df)
    if is_zero(tangents[1]):
        return depth, -tangents[0] / log_tail(depth, df, constants_of(df))[1]
    (_, rate), (in_df, _) = with_slope(lambda df: log_tail(depth, df, constants_of(df)), df)
    slope = in_df / rate * tangents[1]
    return depth, slope if is_zero(tangents[0]) else slope - tangents[0] / rate


depth_of.defjvp(_depth_of_jvp, symbolic_zeros=True)


def root_of_tails(lower: Array, upper: Array, df: Array) -> Array:
    """The inverse of `log_tails`, as a root."""
    below = lower < upper
    return jnp.where(below, -1.0, 1.0) * depth_of(jnp.where(below, lower, upper), df)


@jax.custom_jvp
def quantile(p: Array, df: Array) -> Array:
    """For 0 < p < 1."""
    return from_root(root_of_tails(jnp.log(p), jnp.log1p(-p), df), df)


def _quantile_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    p, df = primals
    x = quantile(p, df)
    slope = jnp.zeros_like(x)
    if not is_zero(tangents[0]):
        slope += jnp.exp(-log_pdf(x, df)) * tangents[0]
    if not is_zero(tangents[1]):
        side = jnp.where(x < 0, -1.0, 1.0)
        tail, in_df = with_slope(lambda df: log_tails(side * x, df)[1], df)
        near, bounded = nearly_normal(x, df)
        shape_derivative = side * in_df * jnp.exp(tail - log_pdf(x, df))
        slope += jnp.where(near, quantile_slope_in_df(bounded, df), shape_derivative) * tangents[1]
    return x, slope


quantile.defjvp(_quantile_jvp, symbolic_zeros=True)
