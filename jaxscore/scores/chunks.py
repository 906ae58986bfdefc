"""Scoring more cases than memory holds."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxscore.core.arrays import flag, known, whole_number
from jaxscore.core.functions import require_callable
from jaxscore.core.host import aligned_copy
from jaxscore.core.labels import require_same_cases
from jaxscore.core.progress import progress_bar

_NUMBERS_A_DEVICE = 2**22


def score_in_chunks(
    score: Callable[[Any, Any], Any],
    make_forecast: Callable[..., Any],
    arrays: Any,
    y: Any,
    *,
    chunk: int | None = None,
    mean: bool = False,
    omit_nan: bool = False,
    progress: bool | None = None,
) -> Any:
    """`score(make_forecast(*arrays), y)` as a NumPy array, a chunk at a time, on all local devices.

    It compiles once, so a case with a bad value is NaN, as under `jit`.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        make_forecast: A family such as `js.Ensemble`, or a function that builds a forecast.
        arrays: One array, or a tuple or dict of them: NumPy, memory-mapped, or any that can be
            sliced. The cases run along the first axis of each.
        y: The observations.
        chunk: The cases to score at once; by default about four million numbers a device.
        mean: Keep only a running float64 mean over the first axis, and return that.
        omit_nan: Leave NaN scores out of the mean.
        progress: Whether to show a bar on standard error; by default, if that is a terminal.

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
        each = sum(math.prod(source.shape[1:]) for source in sources.values())
        chunk = len(devices) * max(1, _NUMBERS_A_DEVICE // max(each, 1))
    pieces = max(1, math.ceil(total / whole_number(chunk, "chunk", 1)))
    size = len(devices) * max(1, math.ceil(total / pieces / len(devices)))
    size += -size % (64 * len(devices)) if size >= 1024 * len(devices) else 0  # for even blocks
    mesh = Mesh(np.array(devices), ("cases",))
    sharding = NamedSharding(mesh, PartitionSpec("cases"))

    def launched(start: int) -> jax.Array:
        parts = [
            _filled(source[start : start + size], name, size) for name, source in sources.items()
        ]
        with jax.set_mesh(mesh):  # in place of any that the caller has set
            placed = jax.device_put(list(map(aligned_copy, parts)), sharding)
            return _score(score, make_forecast, names, sharding, placed)

    pending = launched(0)
    scores = np.empty((0 if mean else total, *pending.shape[1:]), pending.dtype)
    sums, counts = np.zeros((2, *pending.shape[1:]))
    with progress_bar("Scoring", total, progress) as advance:
        for start in range(0, total, size):  # the next chunk is read while this one is scored
            ready, pending = pending, launched(start + size) if start + size < total else pending
            values = np.asarray(ready)[: total - start]
            if mean:
                counted = ~(np.isnan(values) & omit_nan)
                sums = sums + values.sum(0, np.float64, where=counted)
                counts = counts + counted.sum(0)
            else:
                scores[start : start + size] = values
            advance(len(values))
    return sums / np.where(counts > 0, counts, np.nan) if mean else scores


def _sources(arrays: Any, y: Any) -> dict[str, Any]:
    several = isinstance(arrays, tuple) or (
        isinstance(arrays, list) and any(hasattr(a, "shape") and a.shape for a in arrays[:1])
    )
    given = (
        arrays if isinstance(arrays, Mapping) else dict(enumerate(arrays if several else [arrays]))
    )
    named = {f"arrays[{key!r}]": value for key, value in given.items()} | {"y": y}
    require_same_cases(**named)
    sources: dict[str, Any] = {
        name: value if _is_sliced_in_place(value) else known(value, name)
        for name, value in named.items()
    }
    shapes = {name: tuple(np.shape(source)) for name, source in sources.items()}
    if len({shape[:1] for shape in shapes.values()}) > 1 or not shapes["y"]:
        raise ValueError(
            f"Every array must have the cases on its first axis, but the shapes are {shapes}. Bind "
            "what all cases share into make_forecast, with functools.partial."
        )
    return sources


def _is_sliced_in_place(value: Any) -> bool:
    """A sharded array cannot be cut anywhere, and pandas would not cut by position."""
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return len(value.devices()) == 1
    return hasattr(value, "shape") and not hasattr(value, "iloc")


def _filled(part: Any, name: str, size: int) -> np.ndarray:
    """A chunk on the host, padded to the one shape that is compiled."""
    host = known(part, name)
    if host is None:
        raise TypeError("score_in_chunks reads from the host, so call it outside jit and grad.")
    if len(host) == size:
        return host
    padding = [(0, size - len(host))] + [(0, 0)] * (host.ndim - 1)
    return np.pad(host, padding, "edge") if len(host) else np.pad(host, padding)


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _score(
    score: Callable[[Any, Any], Any],
    make_forecast: Callable[..., Any],
    names: tuple[str, ...] | None,
    sharding: NamedSharding,
    parts: list[jax.Array],
) -> jax.Array:
    def local(*parts: jax.Array) -> jax.Array:
        *arrays, y = parts
        named = names and dict(zip(names, arrays, strict=True))
        values = score(make_forecast(**named) if named else make_forecast(*arrays), y)
        if values.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"score must give a value a case, but gave {values.shape} for {len(y)} cases. "
                "For their mean, pass mean=True."
            )
        return values

    mesh, spec = sharding.mesh, sharding.spec
    return jax.shard_map(local, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(*parts)
