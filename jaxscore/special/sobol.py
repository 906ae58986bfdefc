"""SciPy's Sobol points, randomised by a JAX key."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32


@lru_cache(maxsize=8)
def sobol_points(size: int, dim: int) -> np.ndarray:
    """The first points of one fixed scrambling, in [0, 1)."""
    from scipy.stats import qmc  # slow to import

    engine = qmc.Sobol(dim, bits=32, rng=0)
    return np.asarray(engine.random_base2((size - 1).bit_length())[:size])


def fixed_uniforms(size: int, dim: int, dtype: Any) -> Float[Array, "size dim"]:
    """The same points, strictly inside the cube."""
    return jnp.asarray(np.clip(sobol_points(size, dim), 2.0**-24, 1 - 2.0**-24), dtype)


def scrambled_sobol(key: Array, size: int, dim: int, dtype: Any) -> Float[Array, "size dim"]:
    """A random digital shift makes every point uniform on (0, 1) and keeps their balance."""
    digits = (sobol_points(size, dim) * 2.0**32).astype(np.uint32)
    return from_digits(digits ^ jax.random.bits(key, (1, dim), jnp.uint32), dtype)


def from_digits(digits: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Binary fractions strictly inside (0, 1), the same to rounding error in every precision."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((digits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
