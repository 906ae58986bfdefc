"""The circular block bootstrap of Politis and Romano (1992), for the standard errors of a fit."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float


def counts(key: Array, length: int, block: int, dtype: DTypeLike) -> Float[Array, " T"]:
    """Return how often each of `length` periods is drawn in one resample.

    Periods are drawn in runs of `block`, and a run that passes the end continues at the start.
    """
    starts = jax.random.randint(key, (-(-length // block), 1), 0, length, jnp.int32)
    drawn = (starts + jnp.arange(block, dtype=jnp.int32)[None]).ravel()[:length] % length
    return jnp.zeros(length, dtype).at[drawn].add(1)


def standard_error(values: Array, converged: Array) -> Array:
    """Return the standard deviation over the first axis, counting only refits that converged."""
    kept = jnp.expand_dims(converged, range(1, values.ndim))
    return jnp.nanstd(jnp.where(kept, values, jnp.nan), 0, ddof=1)
