"""Quadrature rules that write a t distribution as a mixture of normal distributions.

A t variable is a normal variable divided by s = √(χ²_df / df), so a mean under the t is a mean over
s of means under normals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.special import student

NODES = 48


def _probabilities(log_square: Array, jacobian: Array, df: Array) -> Array:
    """Return the normalised density of log s² at the nodes, times their spacing `jacobian`."""
    return jax.nn.softmax(df / 2 * (log_square - jnp.expm1(log_square)) + jnp.log(jacobian))


def rule(df: Array, power: int = 0) -> tuple[Float[Array, " NODES"], Float[Array, " NODES"]]:
    """Return nodes s and weights for E[f(s) / s^power], where df > power.

    This is the trapezoid rule in log s², with steps that grow into the long left tail.
    """
    rest = df - power
    index = np.arange(NODES, dtype=df.dtype)
    growth = np.exp((index - 34) / 2.5)
    step = 0.45 * lax.rsqrt(1 + rest / 8)
    log_square = jnp.log1p(50 / rest + 10 * lax.rsqrt(rest)) - step * (index + 2.5 * growth)
    weights = _probabilities(log_square, 1 + growth, rest)
    for k in range(1, power + 1):
        weights *= _moment_ratio(df, k)
    return jnp.sqrt(rest / df) * jnp.exp(jnp.maximum(log_square, -40.0) / 2), weights


def _moment_ratio(df: Array, k: int) -> Array:
    """Return E[s^(−k)] / E[s^(1 − k)]."""
    return jnp.sqrt(df / (df - k) / (2 * np.pi)) * jnp.exp(-student.log_peak(df - k))


def weighted_draws(u: Float[Array, " n"], df: Array) -> tuple[Array, Array]:
    """Return draws of s with importance weights that average one. The proposal is log-logistic."""
    log_square = 1.1 * jnp.sqrt(4 / df**2 + 0.8 / df) * (jnp.log(u) - jnp.log1p(-u))
    log_square = jnp.minimum(log_square, 30.0)
    weights = len(u) * _probabilities(log_square, 1 / (u * (1 - u)), df)
    return jnp.exp(jnp.maximum(log_square, -40.0) / 2), weights
