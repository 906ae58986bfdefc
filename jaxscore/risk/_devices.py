"""Everything in the rolling fits that depends on the kind of device.

A CPU is fastest on small batches that stay in its cache, with several chunks of windows running in
threads. An accelerator is fastest on one large batch, with few sequential steps. The other modules
of this package call `device_settings()` and use what it returns, whichever device they are on.
"""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.runtime.platforms import for_each_platform, on_accelerator
from jaxscore.runtime.precision import is_traced

T = TypeVar("T")
Series: TypeAlias = np.ndarray | Array


class DeviceSettings(NamedTuple):
    """The loop forms and batch sizes that suit one kind of device."""

    recursion: Callable[..., Array]  # a form of `_recursion_by_scan`
    rank_and_sort: Callable[[Series], tuple[Series, Series]]  # a form of `_sort_with_jax`
    threads: int  # the most chunks to run side by side
    chunk_days: int  # a chunk may grow until its windows hold this many days in all
    searches_per_window: int  # how Newton's batch grows with the number of windows in a chunk

    def chunk_size(self, count: int, window: int, least: int) -> int:
        """Return how many of `count` windows to fit at once, as a multiple of `least`."""
        return least * max(1, min(-(-count // least), self.chunk_days // (least * window)))

    def search_width(self, count: int, least: int) -> int:
        """Return how many searches a Newton iteration advances, in a chunk of `count` windows."""
        return max(count * self.searches_per_window, least)

    def map_chunks(self, fn: Callable[..., T], starts: np.ndarray) -> Iterator[T]:
        """Yield `fn(start)` for each start in order, with its arrays copied to the host."""
        x64, device = jax.enable_x64.value, jax.default_device.value  # threads do not inherit these

        def run(start: int) -> T:
            with jax.enable_x64(x64), jax.default_device(device):
                return jax.device_get(fn(start))

        alone = 1 if self.threads > 1 else len(starts)  # the first chunk compiles `fn` for the rest
        yield from (jax.device_get(fn(start)) for start in starts[:alone])
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, self.threads))
        try:
            yield from pool.map(run, starts[alone:])
        finally:
            pool.shutdown(cancel_futures=True)


def _recursion_by_scan(beta: Array, forcing: Array, first: Array, reverse: bool = False) -> Array:
    """Return y, where y_0 = `first` and y_(t+1) = forcing_t + β y_t.

    `forcing` and y have shape (days, series). With `reverse`, time runs from the last row upwards.
    """
    return lax.scan(lambda y, force: (force + beta * y, y), first, forcing, reverse=reverse)[1]


def _recursion_by_sums(beta: Array, forcing: Array, first: Array, reverse: bool = False) -> Array:
    """Return the same as `_recursion_by_scan`, without a sequential loop.

    The recursion is linear, so it is one weighted sum within runs of about √days days, and another
    across the runs.
    """
    flip = partial(jnp.flip, axis=0) if reverse else lambda days: days
    days, width, forcing = len(forcing), math.isqrt(len(forcing)) + 1, flip(forcing)
    inputs = jnp.concatenate([first[None], forcing[:-1]])
    runs = jnp.pad(inputs, ((0, width**2 - days), (0, 0))).reshape(width, width, -1)
    steps = jnp.arange(width, dtype=beta.dtype)
    lags = (steps[:, None] - steps[None])[..., None]

    def powers(lags: Array) -> Array:
        return jnp.where(lags >= 0, beta[None, None] ** jnp.maximum(lags, 0), 0.0)

    within = jnp.einsum("ijs,rjs->ris", powers(lags), runs, precision="highest")
    before = (powers(width * (lags - 1)) * within[None, :, -1]).sum(1)
    carried = before[:, None] * powers(steps[None, :, None] + 1)
    return flip((within + carried).reshape(width**2, -1)[:days])


def _sort_with_jax(rows: Series) -> tuple[Series, Series]:
    """Return each entry's rank within its row, counted from 0, and the sorted rows."""
    return jnp.argsort(jnp.argsort(rows)).astype(jnp.int32), jnp.sort(rows)


def _sort_with_numpy(rows: Series) -> tuple[Series, Series]:
    """Return the same as `_sort_with_jax`. On a CPU, NumPy sorts far faster than XLA."""
    if is_traced(rows):
        return _sort_with_jax(rows)
    rows, ranks = np.asarray(rows), np.empty(rows.shape, np.int32)
    np.put_along_axis(ranks, rows.argsort(), np.arange(rows.shape[1])[None], 1)
    return ranks, np.sort(rows)


# A CPU needs threads because a chunk's kernels are too small for XLA to spread over the cores.
_CPU = DeviceSettings(
    _recursion_by_scan, _sort_with_numpy, threads=8, chunk_days=0, searches_per_window=0
)
_ACCELERATOR = DeviceSettings(
    _recursion_by_sums, _sort_with_jax, threads=1, chunk_days=2**23, searches_per_window=1
)


def device_settings() -> DeviceSettings:
    """Return the settings for the device that the current code is being traced for."""
    return _ACCELERATOR if on_accelerator() else _CPU


def for_any_device(fn: Callable[[Series], T], series: Series) -> T:
    """Return `fn(series)`. A traced call gets the settings of the device it is lowered for."""
    return for_each_platform(fn, series) if is_traced(series) else fn(series)
