"""Powers divided by factorials, the currency of partial moments."""

import math

import jax.numpy as jnp
from jaxtyping import Array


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
