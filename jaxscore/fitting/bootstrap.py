"""Resampling a fit by the circular block bootstrap of Politis and Romano (1992)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def counts(key: Array, length: int, block: int, dtype: Any) -> Float[Array, " T"]:
    """How often each of `length` periods is drawn, in runs of `block` that wrap round the end."""
    starts = jax.random.randint(key, (-(-length // block), 1), 0, length, jnp.int32)
    drawn = (starts + jnp.arange(block, dtype=jnp.int32)[None]).ravel()[:length] % length
    return jnp.zeros(length, dtype).at[drawn].add(1)


def standard_error(values: Array, converged: Array) -> Array:
    """Over the first axis, of the refits that converged."""
    kept = jnp.expand_dims(converged, range(1, values.ndim))
    return jnp.nanstd(jnp.where(kept, values, jnp.nan), 0, ddof=1)
