"""SciPy's Sobol points, randomised by a JAX key."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, fill the unit interval evenly
_LARGEST_TABLE = 2**19  # numbers that a program holds as a constant


def _engine(dim: int) -> Any:
    from scipy.stats import qmc  # slow to import

    if dim > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"This needs Sobol points in {dim:,} dimensions, and they end at {qmc.Sobol.MAXDIM:,}. "
            "Use rule=js.rules.MonteCarlo(key, size), or score fewer variables with js.marginal."
        )
    return qmc.Sobol(dim, bits=32, rng=0)


@lru_cache(maxsize=8)
def sobol_points(size: int, dim: int) -> np.ndarray:
    """The first points of one fixed scrambling, in [0, 1)."""
    return np.asarray(_engine(dim).random_base2((size - 1).bit_length())[:size])


def fixed_uniforms(size: int, dim: int, dtype: Any) -> Float[Array, "size dim"]:
    """The same points, strictly inside the cube."""
    if size * dim <= _LARGEST_TABLE:
        return jnp.asarray(np.clip(sobol_points(size, dim), 2.0**-24, 1 - 2.0**-24), dtype)
    return jnp.clip(_digits(size, dim).astype(dtype) * 2.0**-32, 2.0**-24, 1 - 2.0**-24)


def _digits(size: int, dim: int) -> UInt32[Array, "size dim"]:
    """The points' binary digits, from two short tables, since they are linear in the index's."""
    coarse, fine = lax.optimization_barrier(_digit_tables(size, dim))  # folding them is slow
    return (coarse[:, None] ^ fine[None]).reshape(-1, dim)[:size]


@lru_cache(maxsize=8)
def _digit_tables(size: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    engine, stride = _engine(dim), 1 << (size - 1).bit_length() // 2
    fine = engine.random(stride)
    later = [
        engine.fast_forward((stride - 1) * (k > 0)).random(1) for k in range((size - 1) // stride)
    ]
    coarse, fine = ((a * 2.0**32).astype(np.uint32) for a in (np.vstack([fine[:1], *later]), fine))
    return coarse, fine ^ fine[:1]


def scrambled_sobol(key: Array, size: int, dim: int, dtype: Any) -> Float[Array, "size dim"]:
    """A random digital shift makes every point uniform on (0, 1) and keeps their balance."""
    return from_digits(_digits(size, dim) ^ jax.random.bits(key, (1, dim), jnp.uint32), dtype)


def from_digits(digits: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Binary fractions strictly inside (0, 1), the same to rounding error in every precision."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((digits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
