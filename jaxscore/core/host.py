"""Copying NumPy arrays into memory that JAX can use on a CPU without copying them again.

An eager call must copy its NumPy input, which the user may change later, and for a cheap score
that copy is most of the time. Two measures speed it up. Each was timed on eager calls of the
ensemble CRPS, on two cores:

- Arrays of 8 MiB or more are copied on several threads, which makes a call 1.2 to 1.5 times as
  fast.
- Buffers of 0.5 to 48 MiB are reused, because a fresh buffer costs page faults. That makes a call
  up to 1.5 times as fast on 3 MB of members, and 1.1 to 1.25 times as fast on 40 MB.
"""

import os
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import jax
import numpy as np
from jax.typing import DTypeLike

_ALIGNMENT = 64  # bytes
_PIECE = 2**22  # bytes that a thread copies at a time
_MOST_THREADS = 8

_SPARE: deque[np.ndarray] = deque(maxlen=6)  # the latest buffers to fall out of use
_REUSED_SIZES = range(2**19, 3 * 2**24)  # bytes


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialised array that `jax.device_put` uses on a CPU without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    buffer = _buffer(size + _ALIGNMENT)
    start = -buffer.ctypes.data % _ALIGNMENT
    # Every view of the result refers to `owner`, so the buffer is free once `owner` is collected.
    owner = np.frombuffer(buffer.data, np.uint8, size, start)
    if size in _REUSED_SIZES:
        weakref.finalize(owner, _SPARE.append, buffer)
    return owner.view(dtype).reshape(shape)


def _buffer(size: int) -> np.ndarray:
    """Return a spare buffer of at least `size` bytes and at most twice that, or else a new one."""
    with suppress(IndexError):  # another thread may take the last one
        for _ in range(len(_SPARE) if size in _REUSED_SIZES else 0):
            if size <= len(buffer := _SPARE.popleft()) <= 2 * size:
                return buffer
            _SPARE.append(buffer)
    return np.empty(size, np.uint8)


def aligned_copy(host: np.ndarray) -> np.ndarray:
    """Return a copy made by `aligned_empty`, in the dtype that JAX would give the array."""
    return _copy(host, lambda piece: True)[0]


def screened_copy(host: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return an `aligned_copy`, and whether all of its entries are finite."""
    return _copy(host, lambda piece: np.isfinite(piece).all())


def sorted_copy(array: jax.Array | np.ndarray) -> np.ndarray:
    """Return an `aligned_copy` that is sorted along its last axis."""
    rows = np.asarray(array).reshape(-1, array.shape[-1])
    return _copy(rows, np.ndarray.sort)[0].reshape(array.shape)


def _copy(host: np.ndarray, visit: Callable[[np.ndarray], object]) -> tuple[np.ndarray, bool]:
    """Copy the array in pieces, and return the copy and whether `visit` was true of every piece."""
    copy = aligned_empty(host.shape, jax.dtypes.canonicalize_dtype(host.dtype))
    source, target = np.atleast_1d(host, copy)
    step = max(1, len(source) * _PIECE // max(copy.nbytes, 1))
    starts = range(0, len(source), step)

    def fill(start: int) -> bool:
        target[start : start + step] = source[start : start + step]
        return bool(visit(target[start : start + step]))

    threads = min(os.cpu_count() or 1, copy.nbytes // _PIECE, _MOST_THREADS)
    if threads <= 1:
        return copy, False not in list(map(fill, starts))
    with ThreadPoolExecutor(threads) as pool:
        return copy, False not in list(pool.map(fill, starts))
