"""The parts of the CRPS that the Poisson, binomial and negative binomial families share."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double


def crps(y: Array, mean: Array, below: Array, shortfall: Array, spread: Array) -> Array:
    """Return the CRPS of a count, E|X − y| − E|X − X′| / 2, from its parts.

    Args:
        y: The observation.
        mean: The mean of X.
        below: The CDF F(y).
        shortfall: E[(mean − X) 1{X ≤ y}].
        spread: E|X − X′| / 2.

    Returns:
        The score, with the broadcast shape of the arguments.
    """
    return (y - mean) * (2 * below - 1) + 2 * shortfall - spread


def spread(variance: Array, r: Array) -> Array:
    """Return E|X − X′| / 2 for a negative binomial count, or with r = −trials for a binomial.

    The characteristic function φ of either has |φ(2θ)|² = (1 + c sin² θ)^−r, where r c is four
    times the variance. By Fourier inversion, the result is (r c / π) ∫ cos² θ (1 + c sin² θ)^(−r −
    1) dθ from 0 to π / 2. The integral is taken by the trapezoid rule, after a double exponential
    change of variable in tan θ.
    """
    step, count = (0.15, 56) if is_double(variance) else (0.3, 24)
    t = step * np.arange(count)
    stretched = 3 * np.sinh(t / 3)
    weights = step * np.cosh(stretched) * np.cosh(t / 3) * np.where(t > 0, 1, 0.5)
    nodes = (a.astype(variance.dtype).reshape(-1, 8) for a in (np.sinh(stretched), weights))
    c = 4 * variance / r
    unit = lax.stop_gradient(lax.rsqrt(1 + (r + 1) * c))

    def add(total: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        for node, weight in zip(*row, strict=True):
            tan_squared = (unit * node) ** 2
            cos_squared = 1 / (1 + tan_squared)
            log_base = jnp.log1p(jnp.maximum(c * tan_squared * cos_squared, -1 + 1e-7))
            total += weight * cos_squared**2 * jnp.exp(-(r + 1) * log_base)
        return total, None

    return 4 / math.pi * variance * unit * lax.scan(add, jnp.zeros_like(c), tuple(nodes))[0]
