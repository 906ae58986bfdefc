"""Adaptive quadrature in one variable, for integrands with kinks at unknown places.

A *panel* is an interval that is integrated by one Gauss-Lobatto rule. Its error is estimated from
the two highest coefficients of the polynomial through its nodes. The worst panels are halved until
the total error is small. This suits the length of a set's chords, which has a kink or a square root
wherever the outline turns. JAX needs fixed shapes, so the panels fill a table of fixed size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.special.gauss import gauss_lobatto

_NODES = 9
_SPLITS_AT_ONCE = 4
POINTS_AT_ONCE = 2 * _SPLITS_AT_ONCE * _NODES


class Panels(NamedTuple):
    """A table of panels in no order, with the integral over each. Unused panels have no width."""

    left: Array
    right: Array
    value: Array
    magnitude: Array  # the integral of the size of the terms, before they cancel
    error: Array


def refine(
    fn: Callable[[Array], tuple[Array, Array]],
    edges: Float[Array, " edges"],
    splits: int,
    tolerance: float,
) -> Panels:
    """Return the panels after halving each given one, and then up to about `splits` of the worst.

    `fn` gives the integrand and the magnitude of its terms, to which `tolerance` is relative.
    """
    nodes, to_coefficients = gauss_lobatto(_NODES, edges.dtype)
    given = len(edges) - 1
    spare = -(-(given + splits) // _SPLITS_AT_ONCE) * _SPLITS_AT_ONCE
    left, right = (jnp.pad(ends, (0, spare), mode="edge") for ends in (edges[:-1], edges[1:]))
    left = left.at[given:].set(edges[-1])
    zero = jnp.zeros_like(left)

    def integrated(left: Array, right: Array) -> Panels:
        width = right - left
        # The rule samples the panel's ends, but from just inside, since an end may be a jump.
        inset = jnp.minimum(1e-9 * width + 2 * epsilon(left) * jnp.abs(left + right), width / 2)
        low, high = (left + inset)[:, None], (right - inset)[:, None]
        x = jnp.clip(left[:, None] + jnp.outer(width, nodes), low, high)
        parts = (part.reshape(x.shape) for part in fn(x.ravel()))
        value, magnitude = (jnp.matmul(a, to_coefficients.T, precision="highest") for a in parts)
        error = jnp.abs(value[:, -2:]).sum(1) / _NODES
        return Panels(left, right, width * value[:, 0], width * magnitude[:, 0], width * error)

    def split_worst(state: tuple[Panels, Array]) -> tuple[Panels, Array]:
        panels, used = state
        worst = lax.top_k(panels.error, _SPLITS_AT_ONCE)[1]
        a, b = panels.left[worst], panels.right[worst]
        middle = a + (b - a) / 2
        halves = integrated(jnp.concatenate([a, middle]), jnp.concatenate([middle, b]))
        places = jnp.concatenate([worst, used + jnp.arange(_SPLITS_AT_ONCE, dtype=worst.dtype)])
        panels = jax.tree.map(lambda old, new: old.at[places].set(new), panels, halves)
        return panels, used + _SPLITS_AT_ONCE

    def unfinished(state: tuple[Panels, Array]) -> Array:
        panels, used = state
        return (used < given + spare) & (panels.error.sum() > tolerance * panels.magnitude.sum())

    start = Panels(left, right, zero, zero, jnp.where(right > left, jnp.inf, zero))
    return lax.while_loop(unfinished, split_worst, (start, jnp.int32(given)))[0]
