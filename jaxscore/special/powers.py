"""Powers and ramps divided by factorials, as partial moments use them, and powers of |x|."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.points import Point, map_variables, product


def scaled_power(x: Array, order: int) -> Array:
    """Return x^order / order!."""
    return x**order / math.factorial(order)


def shifted_moment(moments: list[Array], distance: Array) -> Array:
    """Return ∫ (t + distance)^k / k!, given the moments ∫ t^i / i! for i = 0, ..., k."""
    total = moments[0]
    for remaining, moment in zip(range(len(moments) - 1, 0, -1), moments[1:], strict=True):
        total = total * distance / remaining + moment
    return total


def ramp(x: Array, order: int) -> Array:
    """Return x^order / order! for x ≥ 0, and 0 below. Order 0 is the Heaviside step."""
    return (x >= 0).astype(x.dtype) if order == 0 else scaled_power(jnp.maximum(x, 0.0), order)


def product_ramp(x: Point, order: int) -> Array:
    """Return the product of `ramp` over the variables."""
    return product(map_variables(lambda one: ramp(one, order), x))


@jax.custom_jvp
def square_root(x: Array) -> Array:
    """Return √x, with derivative zero at zero: the mean of a distance's one-sided derivatives."""
    return jnp.sqrt(x)


@square_root.defjvp
def _square_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    positive = primals[0] > 0
    root = jnp.sqrt(jnp.where(positive, primals[0], 1.0))
    # Dividing by the root itself would become a reciprocal square root, which is slow on a CPU.
    return jnp.where(positive, root, 0.0), 0.5 / jnp.where(positive, root, jnp.inf) * tangents[0]


def magnitude_to(x: Array, power: float) -> Array:
    """Return |x|^power, with derivative zero at zero."""
    if power == 2:
        return x * x
    if power == 0.5:
        return square_root(jnp.abs(x))
    size = jnp.abs(x) if power == 1 else jnp.abs(jnp.where(x == 0, 1.0, x)) ** power
    return jnp.where(x == 0, 0.0, size)


def magnitude_derivative(x: Array, power: float) -> Array:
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
    """Return |x|, with derivative −1 at zero, for a formula whose kinks at zero cancel."""
    return jnp.where(x > 0, x, -x)
