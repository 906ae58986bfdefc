"""The quantile function of Student's t distribution, differentiable in the degrees of freedom.

It runs inside the t copula's innermost loop, so it takes Halley steps from a close start, where
`find_root` would need a bracket and several times as many evaluations. See `special.student` for
what the root of a point is.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon, safe_divide
from jaxscore.core.derivatives import is_zero, value_and_derivative
from jaxscore.special import student
from jaxscore.special.ratios import exprel, polynomial


@jax.custom_jvp
@jax.jit
def depth_of(log_p: Array, df: Array) -> Array:
    """Return the root beyond which the probability is p, given log p for p ≤ ½."""
    constants, tolerance = student.constants_of(df), epsilon(log_p) ** (1 / 3)
    # Start from a rough normal quantile (Abramowitz and Stegun, 26.2.23) with Hill's correction.
    t, a = jnp.sqrt(-2 * log_p), jnp.maximum(df - 0.5, 1e-3)
    top = polynomial([2.515517, 0.802853, 0.010328], t)
    z = t - top / polynomial([1.0, 1.432788, 0.189269, 0.001308], t)
    correction = (z * z + 3) / (48 * a * a + (1 + 4 * a) * jnp.maximum(z * z - 2 * a, 0.0) + 24)
    near = jnp.abs(z) * lax.rsqrt(a) / (1 + correction)
    start = jnp.minimum(near, jnp.sqrt(jnp.maximum(-2 * (log_p + math.log(2)) / df, 0.0)))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        depth, _, steps = state
        value, rate = student.log_tail(depth, df, constants)
        step, square = (value - log_p) / rate, depth * depth
        bend = rate - df * depth + safe_divide(1 - 1 / exprel(jnp.minimum(square, 60.0)), depth)
        step /= 1 + jnp.clip(step * bend / 2, -0.5, 0.5)
        moving = jnp.abs(step) > tolerance * jnp.minimum(depth + 1 / rate, 1.0)
        return jnp.maximum(depth + step, 0.0), moving.any(), steps + 1

    first = start, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda state: state[1] & (state[2] < 30), improve, first)[0]


def _depth_of_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    log_p, df = primals
    depth = depth_of(log_p, df)

    def log_tail(df: Array) -> tuple[Array, Array]:
        return student.log_tail(depth, df, student.constants_of(df))

    if is_zero(tangents[1]):
        return depth, -tangents[0] / log_tail(df)[1]
    (_, rate), (in_df, _) = value_and_derivative(log_tail, df)
    tangent = in_df / rate * tangents[1]
    return depth, tangent if is_zero(tangents[0]) else tangent - tangents[0] / rate


depth_of.defjvp(_depth_of_jvp, symbolic_zeros=True)


def root_of_tails(lower: Array, upper: Array, df: Array) -> Array:
    """Return the root of the point whose `student.log_tails` are `lower` and `upper`."""
    below = lower < upper
    return jnp.where(below, -1.0, 1.0) * depth_of(jnp.where(below, lower, upper), df)


@jax.custom_jvp
def quantile(p: Array, df: Array) -> Array:
    """Return the quantile at level p, for 0 < p < 1."""
    return student.from_root(root_of_tails(jnp.log(p), jnp.log1p(-p), df), df)


def _quantile_jvp(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    p, df = primals
    x = quantile(p, df)
    tangent = jnp.zeros_like(x)
    if not is_zero(tangents[0]):
        tangent += jnp.exp(-student.log_pdf(x, df)) * tangents[0]
    if not is_zero(tangents[1]):
        side = jnp.where(x < 0, -1.0, 1.0)
        tail, in_df = value_and_derivative(lambda df: student.log_tails(side * x, df)[1], df)
        near, bounded = student.nearly_normal(x, df)
        implicit = side * in_df * jnp.exp(tail - student.log_pdf(x, df))
        expansion = student.quantile_derivative_in_df(bounded, df)
        tangent += jnp.where(near, expansion, implicit) * tangents[1]
    return x, tangent


quantile.defjvp(_quantile_jvp, symbolic_zeros=True)
