"""The variogram score of a block of ensembles, with a gradient that is derived by hand."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.engine.distances.variogram_terms import both_ways, excess_of
from jaxscore.engine.ensembles.blocks import Rows
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.runtime.operations import fused_sum
from jaxscore.special.powers import magnitude_derivative

# The members, their probabilities, y and the pair weights; or the gradient in each of these
_Inputs = tuple[Array, Array | None, Array, Array | None]
_Totals = tuple[Array, Array, Array | None, Array]  # the value, and gradients in x, p and y


def of_block(order: float, options: Options, cases: Cases, pair_weights: Array | None) -> Array:
    """Return the plain score of each case. This method cannot give the fair score."""
    rows, valid = Rows.of(cases, options)
    size, dim = rows.y.shape
    weights = None
    if pair_weights is not None:
        own = np.arange(dim)[None]
        partners = (own + np.arange(1, dim // 2 + 1)[:, None]) % dim
        weights = jnp.broadcast_to(both_ways(pair_weights, own, partners), (size, *partners.shape))
    inputs = rows.members, rows.probs, rows.y, weights
    return masked(with_gradient(partial(_value_and_gradients, order), inputs), valid)


def _value_and_gradients(order: float, inputs: _Inputs) -> tuple[Array, _Inputs]:
    """Return the scores and their gradients, pairing the variables with each cyclic shift of them.

    Variables and cases share the last axis, which is then long enough to vectorise at any shape.
    """
    members, probs, observed, pair_weights = inputs
    size, count, dim = members.shape
    length = dim * size
    x, y = members.transpose(1, 2, 0).reshape(count, length), observed.T.reshape(1, length)
    p = None if probs is None else jnp.tile(probs.T, (1, dim))

    def shifter(array: Array) -> Callable[[Array], Array]:
        twice = jnp.concatenate([array, array], 1)
        return lambda shift: lax.dynamic_slice_in_dim(
            twice, shift * size, length, 1, allow_negative_indices=False
        )

    x_at, y_at = shifter(x), shifter(y)

    def add(totals: _Totals, step: tuple[Array, Array]) -> tuple[_Totals, Array]:
        shift, weights = step
        excess = excess_of(order, x, x_at(shift), y, y_at(shift))
        share = jnp.full((1, count), 1 / count if p is None else 1.0, x.dtype)
        mean = jnp.matmul(share, excess if p is None else p * excess, precision="highest")
        # A shift by half the variables visits each of its pairs twice.
        times = jnp.where(2 * shift == dim, 0.5, 1.0).astype(x.dtype)
        # Each variable is in one pair with the variable ahead, and in one with the variable behind.
        ahead = times * weights * mean
        behind = shifter(ahead)(dim - shift)

        def gradient(own: Array, at: Callable[[Array], Array]) -> Array:
            slope = partial(magnitude_derivative, power=order)
            return ahead * slope(own - at(shift)) + behind * slope(own - at(dim - shift))

        terms = ahead * mean, gradient(x, x_at), None if p is None else ahead * excess
        return jax.tree.map(jnp.add, totals, (*terms, gradient(y, y_at))), times * mean**2

    shifts, zeros = jnp.arange(1, dim // 2 + 1), jnp.zeros_like(x)
    weights = jnp.full(len(shifts), 2.0, x.dtype)
    if pair_weights is not None:
        weights = pair_weights.transpose(1, 2, 0).reshape(-1, 1, length)
    start = zeros[:1], zeros, None if p is None else zeros, zeros[:1]
    (value, in_x, in_p, in_y), in_weights = lax.scan(add, start, (shifts, weights))

    def by_case(array: Array) -> Array:
        return array.reshape(len(array), dim, size).transpose(2, 0, 1)

    return fused_sum(by_case(value)[:, 0], 1), (
        by_case(in_x * (2 / count if p is None else 2 * p)),
        None if in_p is None else 2 * by_case(in_p).sum(2),
        -2 * by_case(in_y)[:, 0],
        None if pair_weights is None else by_case(in_weights),
    )
