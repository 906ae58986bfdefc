"""Running a fit over every window of a series, a chunk of windows at a time.

Chunks have one shape, so a longer series needs no new compilation and no more working memory.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.precision import is_traced
from jaxscore.core.series import as_series
from jaxscore.special.tables import entries

FEWEST_DAYS = 20
_MOST_THREADS = 8

Progress: TypeAlias = Callable[[int], None]
"""Told how many more windows are finished."""


def as_returns(value: Numbers, name: str) -> Any:
    returns = as_series(value, name)
    if returns.ndim != 1:
        raise ValueError(f"{name} must be one series, of shape (n,), not {returns.shape}.")
    if len(returns) < FEWEST_DAYS:
        raise ValueError(f"{name} has {len(returns)} returns; a fit needs at least {FEWEST_DAYS}.")
    if not isinstance(returns, np.ndarray):
        return refuse_derivative(
            returns, f"A fit has no derivative. Wrap {name} in jax.lax.stop_gradient."
        )
    require(np.isfinite(returns), f"{name} must be finite: drop the days that are missing")
    require(np.ptp(returns) > 0, f"{name} is constant, so it has no variance to model")
    return returns


def checked_window(window: int, days: int) -> int:
    if whole_number(window, "window", FEWEST_DAYS) > days:
        raise ValueError(
            f"A window of {window} days needs that many returns, but there are {days}."
        )
    return int(window)


def columns(segment: Array, starts: Array, window: int) -> Float[Array, "window starts"]:
    """The windows that begin at `starts`, with time on the first axis."""
    return entries(segment, jnp.arange(window, dtype=starts.dtype)[:, None] + starts[None])


def over_windows(
    fn: Callable[[Any, Any, Array], Any],
    series: Any,
    known: Any,
    window: int,
    size: int,
    progress: Progress | None = None,
) -> Any:
    """Join `fn(segments, known, wanted)` over the chunks; it returns arrays of `size` entries.

    `series` holds arrays of days, and `known` arrays with an entry for each window. The last
    chunk is filled up with windows that are not `wanted`.
    """
    count = len(jax.tree.leaves(series)[0]) - window + 1
    starts = np.arange(0, count, size)
    traced = is_traced((series, known))

    def chunk(start: Any) -> Any:
        def cut(tree: Any, length: int) -> Any:
            take: Any = jnp.take if traced else np.take
            return jax.tree.map(lambda a: take(a, start + np.arange(length), 0, mode="clip"), tree)

        return fn(cut(series, size + window - 1), cut(known, size), start + np.arange(size) < count)

    if traced:
        chunks = lax.map(chunk, starts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], chunks)
    parts = []
    for start, part in zip(starts, _in_threads(chunk, starts), strict=True):
        parts.append(part)
        if progress is not None:
            progress(min(size, count - int(start)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def _in_threads(fn: Callable[[Any], Any], items: Any) -> Any:
    """A chunk's kernels are too small for XLA to share out, so chunks run side by side."""
    wide, device = jax.enable_x64.value, jax.default_device.value  # each thread has its own

    def run(item: Any) -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return jax.device_get(fn(item))

    if on_accelerator():  # which one chunk fills
        yield from (jax.device_get(fn(item)) for item in items)
        return
    yield jax.device_get(fn(items[0]))  # alone, so that it is compiled once
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        yield from pool.map(run, items[1:])
    finally:
        pool.shutdown(cancel_futures=True)
