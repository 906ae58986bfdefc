"""Running a fit over every window of a series, one chunk of windows at a time.

All chunks have the same shape, so a longer series needs no new compilation and no more working
memory.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.series import as_series
from jaxscore.risk._devices import Series, device_settings
from jaxscore.runtime.operations import entries
from jaxscore.runtime.precision import is_traced

T = TypeVar("T")
S = TypeVar("S")
W = TypeVar("W")

FEWEST_DAYS = 20

Progress: TypeAlias = Callable[[int], None]
"""A function that is called with the number of windows that have just been finished."""


def as_returns(value: Numbers, name: str) -> Series:
    """Return a checked series of returns: a float64 NumPy array, or a tracer with no derivative."""
    returns = as_series(value, name)
    if returns.ndim != 1:
        raise ValueError(f"{name} must be one series, of shape (n,), not {returns.shape}.")
    if len(returns) < FEWEST_DAYS:
        raise ValueError(f"{name} has {len(returns)} returns; a fit needs at least {FEWEST_DAYS}.")
    if not isinstance(returns, np.ndarray):
        message = f"A fit has no derivative. Wrap {name} in jax.lax.stop_gradient."
        return forbid_derivative(returns, message)
    require(np.isfinite(returns), f"{name} must be finite: drop the days that are missing")
    require(np.ptp(returns) > 0, f"{name} is constant, so it has no variance to model")
    return returns


def checked_window(window: int, days: int) -> int:
    if whole_number(window, "window", FEWEST_DAYS) > days:
        raise ValueError(f"A window of {window} days is too long, as there are {days} returns.")
    return int(window)


def columns(segment: Array, starts: Array, window: int) -> Float[Array, "window starts"]:
    """Return the windows that begin at `starts`, with time on the first axis."""
    return entries(segment, jnp.arange(window, dtype=starts.dtype)[:, None] + starts[None])


def over_windows(
    fn: Callable[[S, W, Array], T],
    series: S,
    per_window: W,
    window: int,
    size: int,
    progress: Progress | None = None,
) -> T:
    """Apply `fn` to each chunk of `size` windows, and concatenate the results.

    `series` is a tree of arrays with one entry per day, and `per_window` is a tree of arrays with
    one entry per window. `fn` receives a chunk's part of both trees, and a mask of the windows that
    are wanted. The mask is false for the windows that pad the last chunk. `fn` returns a tree of
    arrays with `size` entries each.
    """
    count = len(jax.tree.leaves(series)[0]) - window + 1
    starts, span = np.arange(0, count, size), size + window - 1
    traced = is_traced((series, per_window))
    take: Callable[..., Series] = jnp.take if traced else np.take

    def chunk(start: Array) -> T:
        segments = jax.tree.map(lambda a: take(a, start + np.arange(span), 0, mode="clip"), series)
        own = jax.tree.map(lambda a: take(a, start + np.arange(size), 0, mode="clip"), per_window)
        return fn(segments, own, start + np.arange(size) < count)

    if traced:
        chunks = lax.map(chunk, starts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)
    parts = []
    for start, part in zip(starts, device_settings().map_chunks(chunk, starts), strict=True):
        parts.append(part)
        if progress is not None:
            progress(min(size, count - int(start)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
