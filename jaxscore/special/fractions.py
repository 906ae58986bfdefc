"""Continued fractions, summed until both their values and their derivatives have converged.

The tails of the gamma and beta distributions are each a factor, the "front", divided by such a
fraction.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import epsilon
from jaxscore.runtime.batches import batch_max
from jaxscore.special.ratios import log_one_minus_exp

Terms = Callable[[Array], tuple[Array, Array, Array]]
"""A function from n to a_n, b_n, and a bound on |a_n| that stays positive at a zero of a_n."""

_TERMS_PER_STEP = 2
_MOST_TERMS = 2**20


def continued_fraction(first: Array, terms: Terms) -> Array:
    """Return first + a₁ / (b₁ + a₂ / (b₂ + ...)) by Steed's method, or NaN if it does not converge.

    Only forward mode can differentiate it. A whole-number parameter can end the fraction before its
    derivative has converged, so the test of convergence uses the bounds on |a_n|. The number of
    terms grows as the square root of the parameters.
    """
    one = jnp.ones((), first.dtype)
    a, b, bound = terms(one)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, value, ratio, change, error = state
        for _ in range(_TERMS_PER_STEP):
            n += 1
            a, b, bound = terms(n)
            both, ratio = ratio, 1 / (b + a * ratio)
            both *= ratio
            change, error = -a * both * change, jnp.abs(bound * both) * error
            value += change
        return n, value, ratio, change, error

    def continues(state: tuple[Array, ...]) -> Array:
        n, value, *_, error = state
        unsettled = jnp.where(error > epsilon(value) * jnp.abs(value), one, 0.0)
        return (batch_max(lax.stop_gradient(unsettled)) > 0) & (n < _MOST_TERMS)

    start = jnp.broadcast_arrays(first + a / b, 1 / b, a / b, jnp.abs(bound / b))
    count, value, *_, error = lax.while_loop(continues, step, (one, *start))
    failed = (count >= _MOST_TERMS) & (error > epsilon(value) * jnp.abs(value))
    return jnp.where(failed, jnp.nan, value)


def log_tails_from(log_front: Array, fraction: Array, above: Array) -> tuple[Array, Array]:
    """Return both log tails, given that front / fraction is the lower, or if `above` the upper."""
    near = jnp.minimum(log_front - jnp.log(fraction), 0.0)
    far = log_one_minus_exp(near)
    return jnp.where(above, far, near), jnp.where(above, near, far)


def cdf_from(log_front: Array, fraction: Array, above: Array) -> tuple[Array, Array]:
    """Return the CDF and the front, from the same inputs as `log_tails_from`."""
    front = jnp.exp(log_front)
    return jnp.where(above, 1 - front / fraction, front / fraction), front
