"""The scores that need no integral, written plainly. Each is for one forecast and one y.

The methods in this folder are tested against these functions. The paper uses the quantile score
in its equation (10), and the quantile scores of projections in its appendix.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array


def log_score(density: Callable[[Array], Array], y: Array) -> Array:
    """Return −log f(y)."""
    return -jnp.log(density(y))


def quantile_score(quantile: Array, y: Array, level: Array) -> Array:
    """Return (level − 1{y < quantile}) (y − quantile), which is also called the pinball loss."""
    return jnp.where(y < quantile, level - 1, level) * (y - quantile)


def dawid_sebastiani_score(mean: Array, cov: Array, y: Array) -> Array:
    """Return log det Σ + (y − μ)′ Σ⁻¹ (y − μ)."""
    return jnp.linalg.slogdet(cov)[1] + (y - mean) @ jnp.linalg.solve(cov, y - mean)


def brier_score(cdf: Callable[[Array], Array], y: Array, threshold: Array) -> Array:
    """Return (F(t) − 1{y ≤ t})² at the threshold t."""
    return (cdf(threshold) - jnp.where((y <= threshold).all(), 1.0, 0.0)) ** 2
