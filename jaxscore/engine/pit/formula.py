"""The probability integral transform (PIT) of a smoothed forecast g, written plainly.

For X drawn from the forecast, the PIT lies between P(g(X) < g(y)) and P(g(X) ≤ g(y)). The two ends
differ only where g(X) has a point mass. With the CDF as g, this is F(y) in one variable, and the
copula PIT of Ziegel and Gneiting (2014) in several. The methods in this folder are tested against
this function.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array


def pit_ends(g: Callable[[Array], Array], x: Array, probs: Array, y: Array) -> Array:
    """Return the two ends, given points x, of shape (N, d), that stand for the forecast."""
    drawn, observed = g(x), g(y[None])
    return jnp.stack(
        [jnp.sum(probs, where=drawn < observed), jnp.sum(probs, where=drawn <= observed)]
    )
