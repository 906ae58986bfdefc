"""The energy and variogram scores of an ensemble, written plainly.

The members `x` have shape (N, d) and probabilities `probs`, and `y` has shape (d,). The methods in
this folder compute the same numbers without storing a table of pairs, and are tested against these
functions. The paper discusses the energy score in its appendix.
"""

import jax.numpy as jnp
from jaxtyping import Array


def energy_score(x: Array, probs: Array, y: Array, exponent: float = 1.0) -> Array:
    """Return E‖X − y‖^β − E‖X − X′‖^β / 2, of Gneiting and Raftery (2007). β is `exponent`."""
    from_y = jnp.linalg.norm(x - y[None], axis=-1) ** exponent
    between = jnp.linalg.norm(x[:, None] - x[None], axis=-1) ** exponent
    return probs @ from_y - probs @ between @ probs / 2


def variogram_score(x: Array, probs: Array, y: Array, order: float) -> Array:
    """Return Σ_ij (E|X_i − X_j|^order − |y_i − y_j|^order)², of Scheuerer and Hamill (2015)."""
    expected = jnp.tensordot(probs, jnp.abs(x[:, :, None] - x[:, None]) ** order, 1)
    return ((expected - jnp.abs(y[:, None] - y[None]) ** order) ** 2).sum()
