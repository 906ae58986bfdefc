"""Sobol points from SciPy, either fixed or randomised by a JAX key."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, UInt32

GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, fill the unit interval evenly
_LARGEST_TABLE = 2**19  # the most numbers that a program holds as a constant


def _engine(dim: int) -> Any:
    from scipy.stats import qmc  # slow to import

    if dim > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"This needs Sobol points in {dim:,} dimensions, but they exist for at most "
            f"{qmc.Sobol.MAXDIM:,}. Use rule=js.rules.MonteCarlo(key, size), or score fewer "
            "variables with js.marginal."
        )
    return qmc.Sobol(dim, bits=32, rng=0)


@lru_cache(maxsize=8)
def sobol_points(size: int, dim: int) -> np.ndarray:
    """Return the first `size` points of one fixed scrambling, in [0, 1), as a NumPy array."""
    return np.asarray(_engine(dim).random_base2((size - 1).bit_length())[:size])


def fixed_uniforms(size: int, dim: int, dtype: DTypeLike) -> Float[Array, "size dim"]:
    """Return `sobol_points` as a JAX array, strictly inside the unit cube."""
    if size * dim <= _LARGEST_TABLE:
        return jnp.asarray(np.clip(sobol_points(size, dim), 2.0**-24, 1 - 2.0**-24), dtype)
    return jnp.clip(_digits(size, dim).astype(dtype) * 2.0**-32, 2.0**-24, 1 - 2.0**-24)


def _digits(size: int, dim: int) -> UInt32[Array, "size dim"]:
    """Return the points' binary digits.

    The digits are linear in the bits of a point's index, so two short tables give all of them.
    """
    coarse, fine = lax.optimization_barrier(_digit_tables(size, dim))  # constant folding is slow
    return (coarse[:, None] ^ fine[None]).reshape(-1, dim)[:size]


@lru_cache(maxsize=8)
def _digit_tables(size: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    engine, stride = _engine(dim), 1 << (size - 1).bit_length() // 2
    fine = engine.random(stride)
    skips = ((stride - 1) * (k > 0) for k in range((size - 1) // stride))
    later = [engine.fast_forward(skip).random(1) for skip in skips]
    coarse, fine = ((a * 2.0**32).astype(np.uint32) for a in (np.vstack([fine[:1], *later]), fine))
    return coarse, fine ^ fine[:1]


def scrambled_sobol(key: Array, size: int, dim: int, dtype: DTypeLike) -> Float[Array, "size dim"]:
    """Return Sobol points with a random digital shift, which makes each uniform on (0, 1)^dim."""
    return from_digits(_digits(size, dim) ^ jax.random.bits(key, (1, dim), jnp.uint32), dtype)


def from_digits(digits: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """Return the binary fractions, strictly inside (0, 1) and equal to rounding in any dtype."""
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((digits >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept
