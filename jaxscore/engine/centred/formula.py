"""The centred MCRPS of an ensemble, written plainly. It is not in the paper.

Each variable has been replaced by a = H(x) − ½, where H is the CDF of that variable's weight. The
members `a` have shape (N, d) and probabilities `probs`, and the observation `a_y` has shape (d,).
The methods in this folder compute the same numbers without a table of every pair in every
variable, and are tested against these functions.
"""

import jax.numpy as jnp
from jaxtyping import Array


def kernel(a: Array, b: Array, interaction: float) -> Array:
    """Return k for each row of `a` with each row of `b`."""
    a, b = a[:, None], b[None]
    overlap = (jnp.abs(a) + jnp.abs(b) - jnp.abs(a - b)) / 2
    return (jnp.prod(1 + interaction * overlap, -1) - 1) / interaction


def centred_mcrps(a: Array, probs: Array, a_y: Array, interaction: float) -> Array:
    """Return E k(X, X′) − 2 E k(X, y) + k(y, y)."""
    points, weights = jnp.vstack([a, a_y]), jnp.append(probs, -1)
    return weights @ kernel(points, points, interaction) @ weights
