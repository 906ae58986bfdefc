"""Scoring a data set that is too large for memory, one chunk of cases at a time."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, flag, known, whole_number
from jaxscore.core.functions import require_callable
from jaxscore.core.host import aligned_copy
from jaxscore.core.labels import require_same_cases
from jaxscore.core.progress import progress_bar
from jaxscore.forecasts.base import Forecast

_NUMBERS_PER_DEVICE = 2**22


def score_in_chunks(
    score: Callable[..., Array],
    make_forecast: Callable[..., Forecast],
    arrays: Numbers | Mapping[str, Numbers],
    y: Numbers,
    *,
    chunk: int | None = None,
    mean: bool = False,
    omit_nan: bool = False,
    progress: bool | None = None,
) -> np.ndarray:
    """Return `score(make_forecast(*arrays), y)`, computed in chunks on all local devices.

    Only a chunk or two of the data is in memory at once. The score is compiled once for all chunks,
    so a case with a bad value scores NaN, as it does under `jit`. Call this function outside `jit`
    and `grad`.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        make_forecast: A family such as `js.Ensemble`, or a function that builds a forecast.
        arrays: The arguments of `make_forecast`, as one array or as a tuple or dict of arrays. They
            may be NumPy arrays, memory-mapped arrays, or any others that can be sliced. The cases
            run along the first axis of each.
        y: The observations, with the cases on the first axis.
        chunk: The number of cases to score at once. By default, a chunk holds about four million
            numbers per device.
        mean: If True, keep only a running float64 mean over the first axis, and return that mean.
        omit_nan: If True, leave scores that are NaN out of the mean.
        progress: If True, show a progress bar on standard error. By default, the bar is shown if
            standard error is a terminal.

    Returns:
        A NumPy array of the scores, with one row per case and any further axes that `score`
        returns. With `mean=True`, the first axis is averaged away.

    >>> import numpy as np
    >>> print(js.score_in_chunks(js.crps, js.Ensemble, np.tile([1, 3], (9, 1)), [2] * 9, mean=True))
    0.5
    """
    require_callable(score, "score")
    require_callable(make_forecast, "make_forecast")
    mean, omit_nan = flag(mean, "mean"), flag(omit_nan, "omit_nan")
    names = tuple(arrays) if isinstance(arrays, Mapping) else None
    sources = _sources(arrays, y)
    total, devices = len(sources["y"]), jax.local_devices()
    if chunk is None:
        per_case = sum(math.prod(source.shape[1:]) for source in sources.values())
        chunk = len(devices) * max(1, _NUMBERS_PER_DEVICE // max(per_case, 1))
    pieces = max(1, math.ceil(total / whole_number(chunk, "chunk", 1)))
    size = len(devices) * max(1, math.ceil(total / pieces / len(devices)))
    size += -size % (64 * len(devices)) if size >= 1024 * len(devices) else 0  # for even blocks
    mesh = Mesh(np.array(devices), ("cases",))
    sharding = NamedSharding(mesh, PartitionSpec("cases"))

    def launch(start: int) -> Array:
        parts = [_padded(data[start : start + size], name, size) for name, data in sources.items()]
        with jax.set_mesh(mesh):  # in place of any that the caller has set
            placed = jax.device_put(list(map(aligned_copy, parts)), sharding)
            return _score(score, make_forecast, names, sharding, placed)

    pending = launch(0)
    scores = np.empty((0 if mean else total, *pending.shape[1:]), pending.dtype)
    sums, counts = np.zeros((2, *pending.shape[1:]))
    with progress_bar("Scoring", total, progress) as advance:
        for start in range(0, total, size):  # the next chunk is read while this one is scored
            ready, pending = pending, launch(start + size) if start + size < total else pending
            values = np.asarray(ready)[: total - start]
            if mean:
                counted = ~(np.isnan(values) & omit_nan)
                sums = sums + values.sum(0, np.float64, where=counted)
                counts = counts + counted.sum(0)
            else:
                scores[start : start + size] = values
            advance(len(values))
    return sums / np.where(counts > 0, counts, np.nan) if mean else scores


def _sources(arrays: Any, y: Numbers) -> dict[str, Any]:
    """Return the arrays and y, ready for slicing, under the names that error messages use."""
    if not isinstance(arrays, Mapping):
        # A list is one array of numbers, unless it holds arrays.
        is_several = isinstance(arrays, list) and any(getattr(a, "shape", ()) for a in arrays[:1])
        arrays = dict(enumerate(arrays if is_several or isinstance(arrays, tuple) else [arrays]))
    named = {f"arrays[{key!r}]": value for key, value in arrays.items()} | {"y": y}
    require_same_cases(**named)
    sources: dict[str, Any] = {name: _sliceable(value, name) for name, value in named.items()}
    shapes = {name: tuple(np.shape(source)) for name, source in sources.items()}
    if len({shape[:1] for shape in shapes.values()}) > 1 or not shapes["y"]:
        raise ValueError(
            f"Every array must have the cases on its first axis, but the shapes are {shapes}. Bind "
            "what all cases share into make_forecast, with functools.partial."
        )
    return sources


def _sliceable(value: Numbers, name: str) -> Numbers | None:
    """Return the value if it can be sliced by position where it is, and otherwise a NumPy copy.

    A sharded array cannot be cut at an arbitrary row, and pandas may slice by label.
    """
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return value if len(value.devices()) == 1 else known(value, name)
    return value if hasattr(value, "shape") and not hasattr(value, "iloc") else known(value, name)


def _padded(part: Numbers, name: str, size: int) -> np.ndarray:
    """Return a chunk on the host, padded to the one shape that is compiled."""
    host = known(part, name)
    if host is None:
        raise TypeError("score_in_chunks reads from the host, so call it outside jit and grad.")
    if len(host) == size:
        return host
    padding = [(0, size - len(host))] + [(0, 0)] * (host.ndim - 1)
    return np.pad(host, padding, "edge") if len(host) else np.pad(host, padding)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _score(
    score: Callable[..., Array],
    make_forecast: Callable[..., Forecast],
    names: tuple[str, ...] | None,
    sharding: NamedSharding,
    parts: list[Array],
) -> Array:
    """Score one chunk, with each device building and scoring its own share of the cases."""

    def local(*parts: Array) -> Array:
        *arrays, y = parts
        named = names and dict(zip(names, arrays, strict=True))
        values = score(make_forecast(**named) if named else make_forecast(*arrays), y)
        if values.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"score must give one value per case, but gave {values.shape} for {len(y)} "
                "cases. For their mean, pass mean=True."
            )
        return values

    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(*parts)
