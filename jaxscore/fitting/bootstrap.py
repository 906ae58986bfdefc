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


def ranked(x: Float[Array, "T d"], counts: Float[Array, " T"]) -> Float[Array, "T d"]:
    """Return the pseudo-observations of the resample that holds each row `counts` times.

    The copies of a value share their mean rank. A row that was not drawn gets a value between its
    neighbours, so that its score stays finite. A NaN stays NaN.
    """

    def of_column(column: Array) -> Array:
        ordered, weights = jax.lax.sort((column, counts), num_keys=1)
        reached = jnp.cumulative_sum(
            jnp.where(jnp.isnan(ordered), 0.0, weights), include_initial=True
        )
        below, up_to = (
            reached[jnp.searchsorted(ordered, column, side)] for side in ("left", "right")
        )
        return jnp.where(jnp.isnan(column), jnp.nan, (below + up_to + 1) / (2 * reached[-1] + 2))

    return jax.vmap(of_column, 1, 1)(x)
