"""Copying large NumPy arrays for JAX, on several threads and in pieces that fit the cache."""

import os
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_ALIGNMENT = 64  # bytes
_PIECE, _WORTH_A_THREAD = 2**18, 2**22  # bytes at a time, and the fewest that are worth a thread
_MOST_THREADS = 8

# Fresh pages cost more than filling them, so the last few buffers to fall out of use are kept.
_SPARE: deque[np.ndarray] = deque(maxlen=6)
_KEPT_SIZES = range(2**19, 3 * 2**24)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX adopts on a CPU, with no copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    space = _spare(size + _ALIGNMENT)
    start = -space.ctypes.data % _ALIGNMENT
    # Every view of the result refers to this array, and not to the space behind the memoryview.
    owner = np.frombuffer(space.data, np.uint8, size, start)
    if size in _KEPT_SIZES:
        weakref.finalize(owner, _SPARE.append, space)
    return owner.view(dtype).reshape(shape)


def _spare(size: int) -> np.ndarray:
    with suppress(IndexError):  # another thread may take the last one
        for _ in range(len(_SPARE) if size in _KEPT_SIZES else 0):
            if size <= len(space := _SPARE.popleft()) <= 2 * size:
                return space
            _SPARE.append(space)
    return np.empty(size, np.uint8)  # for which NumPy asks for huge pages


def aligned_copy(host: np.ndarray) -> np.ndarray:
    return _copied(host, lambda piece: True)[0]


def screened_copy(host: np.ndarray) -> tuple[np.ndarray, bool]:
    """`aligned_copy`, and whether all of it is finite."""
    return _copied(host, lambda piece: np.isfinite(piece).all())


def sorted_copy(array: Any) -> np.ndarray:
    """`aligned_copy`, sorted along its last axis."""
    rows = np.asarray(array).reshape(-1, array.shape[-1])
    return _copied(rows, np.ndarray.sort)[0].reshape(array.shape)


def _copied(host: np.ndarray, visit: Callable[[np.ndarray], Any]) -> tuple[np.ndarray, bool]:
    """The copy, and whether `visit` was true of every piece of it."""
    copy = aligned_empty(host.shape, jax.dtypes.canonicalize_dtype(host.dtype))
    source, target = np.atleast_1d(host, copy)
    step = max(1, len(source) * _PIECE // max(copy.nbytes, 1))

    def fill(start: int) -> bool:
        target[start : start + step] = source[start : start + step]
        return bool(visit(target[start : start + step]))

    return copy, all(_in_threads(fill, range(0, len(source), step), copy.nbytes // _WORTH_A_THREAD))


def _in_threads(fn: Callable[[Any], T], items: Sequence[Any], most: int) -> list[T]:
    """`map` on at most this many threads, each with a run of the items."""
    threads = min(os.cpu_count() or 1, most, _MOST_THREADS, len(items))
    if threads <= 1:
        return list(map(fn, items))
    first, *others = (
        items[k * len(items) // threads : (k + 1) * len(items) // threads] for k in range(threads)
    )
    with ThreadPoolExecutor(threads - 1) as pool:
        pending = pool.map(lambda some: list(map(fn, some)), others)
        return [*map(fn, first), *(result for some in pending for result in some)]
