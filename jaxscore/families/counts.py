"""What the families of counts share."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double


def crps(y: Array, mean: Array, below: Array, shortfall: Array, spread: Array) -> Array:
    """E|X − y| − `spread`, where `below` is F(y) and `shortfall` is E (mean − X) 1{X ≤ y}."""
    return (y - mean) * (2 * below - 1) + 2 * shortfall - spread


def spread(variance: Array, r: Array) -> Array:
    """E|X − X′| / 2 of a count whose characteristic function has |φ(2θ)|² = (1 + c sin² θ)^−r.

    That is the negative binomial, and with r = −trials the binomial. By Fourier inversion it is
    (r c / π) ∫ cos² θ (1 + c sin² θ)^(−r − 1) dθ up to π / 2, with r c = 4 × variance. The
    trapezoid rule runs over a double exponential stretch of tan θ.
    """
    step, count = (0.15, 56) if is_double(variance) else (0.3, 24)
    t = step * np.arange(count)
    stretched = 3 * np.sinh(t / 3)
    weights = step * np.cosh(stretched) * np.cosh(t / 3) * np.where(t > 0, 1, 0.5)
    nodes = (a.astype(variance.dtype).reshape(-1, 8) for a in (np.sinh(stretched), weights))
    c = 4 * variance / r
    unit = lax.stop_gradient(lax.rsqrt(1 + (r + 1) * c))

    def add(total: Array, row: Any) -> tuple[Array, None]:
        for node, weight in zip(*row, strict=True):
            tangent = (unit * node) ** 2
            cosine = 1 / (1 + tangent)
            fall = jnp.log1p(jnp.maximum(c * tangent * cosine, -1 + 1e-7))
            total += weight * cosine**2 * jnp.exp(-(r + 1) * fall)
        return total, None

    return 4 / math.pi * variance * unit * lax.scan(add, jnp.zeros_like(c), tuple(nodes))[0]
