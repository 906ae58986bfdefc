"""The terms that all methods for the variogram score share."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxscore.core.arrays import is_double
from jaxscore.core.derivatives import jvp_where_moving
from jaxscore.special.powers import magnitude_to

_Points = tuple[Array, ...]  # the four array arguments of `excess_of`, or their tangents


def both_ways(pair_weights: Array | None, i: ArrayLike, j: ArrayLike) -> Array | float:
    """Return the weight of the pair (i, j) plus that of (j, i)."""
    return 2.0 if pair_weights is None else pair_weights[i, j] + pair_weights[j, i]


def products_of_pairs(terms: Array) -> Array:
    """Return Σ tᵢ tⱼ over i ≠ j, for terms on the second to last axis.

    The largest term is kept apart, since its square could dwarf the result.
    """
    places = lax.broadcasted_iota(jnp.int32, terms.shape, terms.ndim - 2)
    top = places == jnp.expand_dims(lax.argmax(jnp.abs(terms), terms.ndim - 2, jnp.int32), -2)
    largest, others = jnp.where(top, terms, 0.0).sum(-2), jnp.where(top, 0.0, terms)
    rest = others.sum(-2)
    return rest * (2 * largest + rest) - (others**2).sum(-2)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def excess_of(order: float, x: Array, other: Array, y: Array, y_other: Array) -> Array:
    """Return |x − other|^p − |y − y_other|^p, in a form that avoids cancellation in float32."""
    a, b = x - other, y - y_other
    own, observed = magnitude_to(a, order), magnitude_to(b, order)
    if is_double(a):
        return own - observed
    first, second = x - y, other - y_other
    # If the member is nearer to y than y's two variables are to each other, a has the sign of b,
    # and |a| − |b| has more digits when it is taken from the offsets.
    near = jnp.abs(first) + jnp.abs(second) < jnp.abs(b)
    from_offsets = jnp.where(b < 0, second - first, first - second)
    rise = jnp.where(near, from_offsets, jnp.abs(a) - jnp.abs(b))
    if order == 0.5:
        return rise / (own + jnp.maximum(observed, jnp.finfo(a.dtype).tiny))
    if order == 1:
        return rise
    near = jnp.abs(rise) < jnp.abs(b) / 2
    ratio = jnp.where(near, rise, 0.0) / jnp.where(near, jnp.abs(b), 1.0)
    return jnp.where(near, observed * jnp.expm1(order * jnp.log1p(ratio)), own - observed)


def _excess_jvp(order: float, primals: _Points, tangents: _Points) -> tuple[Array, Array]:
    """Differentiate the plain formula, whose derivatives do not cancel."""

    def plain(a: _Points) -> Array:
        return magnitude_to(a[0] - a[1], order) - magnitude_to(a[2] - a[3], order)

    return excess_of(order, *primals), jvp_where_moving(plain, primals, tangents)[1]


excess_of.defjvp(_excess_jvp, symbolic_zeros=True)
