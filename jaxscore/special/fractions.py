"""Continued fractions, summed until they and their slopes have converged."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon
from jaxscore.core.batches import batch_max
from jaxscore.special.ratios import log_one_minus_exp

Terms = Callable[[Array], tuple[Array, Array, Array]]
"""From n to a_n, b_n, and a bound on |a_n| that does not vanish where only a_n does."""

_TERMS_A_TURN = 2
_MOST_TERMS = 2**20


def continued_fraction(first: Array, terms: Terms) -> Array:
    """first + a₁ / (b₁ + a₂ / (b₂ + ...)), by Steed's method. It has forward derivatives only.

    A whole-number parameter can end the fraction before its slope converges, so the test goes by
    the bounds. The number of terms grows as the square root of the parameters.
    """
    one = jnp.ones((), first.dtype)
    a, b, bound = terms(one)

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, value, ratio, change, error = state
        for _ in range(_TERMS_A_TURN):
            n += 1
            a, b, bound = terms(n)
            both, ratio = ratio, 1 / (b + a * ratio)
            both *= ratio
            change, error = -a * both * change, jnp.abs(bound * both) * error
            value += change
        return n, value, ratio, change, error

    def goes_on(state: tuple[Array, ...]) -> Array:
        n, value, *_, error = state
        unsettled = jnp.where(error > epsilon(value) * jnp.abs(value), one, 0.0)
        return (batch_max(lax.stop_gradient(unsettled)) > 0) & (n < _MOST_TERMS)

    start = jnp.broadcast_arrays(first + a / b, 1 / b, a / b, jnp.abs(bound / b))
    count, value, *_, error = lax.while_loop(goes_on, turn, (one, *start))
    failed = (count >= _MOST_TERMS) & (error > epsilon(value) * jnp.abs(value))
    return jnp.where(failed, jnp.nan, value)


def log_tails_from(log_front: Array, fraction: Array, above: Array) -> tuple[Array, Array]:
    """Where front / fraction is the lower tail, or if `above` the upper."""
    near = jnp.minimum(log_front - jnp.log(fraction), 0.0)
    far = log_one_minus_exp(near)
    return jnp.where(above, far, near), jnp.where(above, near, far)


def cdf_from(log_front: Array, fraction: Array, above: Array) -> tuple[Array, Array]:
    """The same as a CDF, which needs no logarithm; and the front."""
    front = jnp.exp(log_front)
    return jnp.where(above, 1 - front / fraction, front / fraction), front
