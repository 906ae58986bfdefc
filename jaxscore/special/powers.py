"""Powers divided by factorials, the currency of partial moments."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.points import Point, map_variables, product


def scaled_power(x: Array, order: int) -> Array:
    """x^order / order!"""
    return x**order / math.factorial(order)


def shifted_moment(moments: list[Array], distance: Array) -> Array:
    """∫ (t + distance)^k / k!, from the moments ∫ t^i / i! for i = 0, ..., k."""
    total = moments[0]
    for remaining, moment in zip(range(len(moments) - 1, 0, -1), moments[1:], strict=True):
        total = total * distance / remaining + moment
    return total


def ramp(x: Array, order: int) -> Array:
    """x^order / order! from zero on, and 0 below. Order 0 is the Heaviside step."""
    return (x >= 0).astype(x.dtype) if order == 0 else scaled_power(jnp.maximum(x, 0.0), order)


def product_ramp(x: Point, order: int) -> Array:
    return product(map_variables(lambda one: ramp(one, order), x))


@jax.custom_jvp
def square_root(x: Array) -> Array:
    """With a slope of zero at zero, the mean of a distance's slopes on either side."""
    return jnp.sqrt(x)


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    positive = primals[0] > 0
    root = jnp.sqrt(jnp.where(positive, primals[0], 1.0))
    # Dividing by the bare root would become a reciprocal square root, which is slow on a CPU.
    return jnp.where(positive, root, 0.0), 0.5 / jnp.where(positive, root, jnp.inf) * tangents[0]


def magnitude_to(x: Array, power: float) -> Array:
    """|x|^power, with a slope of zero at zero."""
    if power == 2:
        return x * x
    if power == 0.5:
        return square_root(jnp.abs(x))
    return jnp.where(
        x == 0, 0.0, jnp.abs(x) if power == 1 else jnp.abs(jnp.where(x == 0, 1.0, x)) ** power
    )


def slope_of_magnitude(x: Array, power: float) -> Array:
    """Return the derivative of `magnitude_to`."""
    if power == 0.5:
        size = 0.5 * inverse_root(jnp.abs(x))
    else:
        size = power * jnp.where(x == 0, 1.0, jnp.abs(x)) ** (power - 1)
    return 2 * x if power == 2 else jnp.where(x > 0, size, jnp.where(x < 0, -size, 0.0))


def inverse_root(x: Array) -> Array:
    """Return 1 / √x, or zero where x is zero or subnormal. NaN stays NaN."""
    return jax.lax.rsqrt(jnp.where(x < jnp.finfo(x.dtype).tiny, jnp.inf, x))


def magnitude(x: Array) -> Array:
    """|x|, with the slope of the side x ≤ 0 at zero, for a formula whose kinks there cancel."""
    return jnp.where(x > 0, x, -x)
