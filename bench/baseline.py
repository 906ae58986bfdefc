"""The paper's estimator (its section 5.1), written plainly in jitted JAX.

It uses the library's bivariate normal CDF, without the library's checks.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.special import bivariate_normal


@jax.jit
def cdf(loc: Array, cov: Array, z: Array) -> Array:
    scale = jnp.sqrt(jnp.diag(cov))
    a, b = (z[:, 0] - loc[0]) / scale[0], (z[:, 1] - loc[1]) / scale[1]
    return bivariate_normal.cdf(a, b, (cov[0, 1] + cov[1, 0]) / (2 * scale[0] * scale[1]))


def _above(z: Array, y: Array) -> Array:
    return (z[:, 0] >= y[:, :1]) & (z[:, 1] >= y[:, 1:])


@jax.jit
def mcrps(g: Array, z: Array, y: Array) -> Array:
    """Return the reduced MCRPS, given the CDF g at the nodes."""
    return jnp.mean(g**2) - 2 * (_above(z, y) @ g) / len(z)


@jax.jit
def level_set_scores(inside: Array, levels: Array, z: Array, y: Array) -> Array:
    """Return the level-set scores. `inside` has shape (nodes, levels), and is 1 within a set."""
    return levels * inside.mean(0) - (_above(z, y) @ inside) / len(z)


@jax.jit
def mcrps_and_gradient(loc: Array, cov: Array, z: Array, y: Array) -> tuple[Array, Array]:
    """Return the MCRPS and its gradient, with one forecast per observation."""

    def score(loc: Array, cov: Array, y: Array) -> Array:
        return jnp.mean((cdf(loc, cov, z) - _above(z, y[None])[0]) ** 2)

    return jax.vmap(jax.value_and_grad(score, (0, 1)))(loc, cov, y)


@jax.jit
def mean_level_set_score(rho: Array, level: Array, z: Array, slices: Array) -> Array:
    """Return the mean score of a standard bivariate normal, with the observations in slices."""
    inside = (bivariate_normal.cdf(z[:, 0], z[:, 1], rho) >= level).astype(z.dtype)[:, None]
    return jax.lax.map(lambda y: level_set_scores(inside, level, z, y), slices).mean()
