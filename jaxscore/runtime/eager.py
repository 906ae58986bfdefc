"""Eager calls on a CPU: those made outside `jit`, on arrays in the host's memory.

Such calls often differ in batch length, and must not compile for every length. So the batch is
padded to one of a few lengths, and the result is cut back on the host. A large batch is scored in
chunks instead, which pads only the last chunk.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Shape, flatten, is_on_host, weakly_typed
from jaxscore.core.cases import Batched, Family, is_built_in, ranks_of
from jaxscore.core.host import aligned_empty
from jaxscore.runtime.effort import run_with_tiered_compilation
from jaxscore.runtime.precision import is_traced

_MOST_COPIED = 2**22  # bytes of a forecast, above which it is scored in chunks


class _Static(NamedTuple):
    """The static argument of `_program`."""

    fn: Callable[..., Array]
    options: tuple[Hashable, ...]
    weak: tuple[int, ...]  # the leaves whose weak type was lost in NumPy


def is_eager_on_cpu(inputs: object) -> bool:
    """Return whether a call on these inputs is eager, on a CPU, and outside any mesh."""
    on_cpu = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    return on_cpu and all(map(is_on_host, jax.tree.leaves(inputs))) and not is_traced(())


def _padded_length(count: int) -> int:
    """Round up to one of two lengths per doubling, or up to sixteen for a long batch."""
    parts = 2 if count <= 2**11 else 4 if count <= 2**14 else 8 if count <= 2**17 else 16
    step = max(1, _power_of_two_below(count) // parts)
    return count + -count % step


def _chunk_length(count: int) -> int:
    """Return a tenth to a fifth of `count`, but no power of two, whose rows share cache lines."""
    length = max(1, 25 * _power_of_two_below(count) // 128)
    return length if length < 16 else length - length % 16  # which keeps each chunk aligned


def _power_of_two_below(count: int) -> int:
    return 1 << max((count - 1).bit_length() - 1, 0)


def run_eagerly(
    fn: Callable[..., Array],
    cases: Sequence[Family | Batched],
    shared: Sequence[object],
    options: tuple[Hashable, ...],
) -> Array:
    """Return `fn(*cases, *shared, *options)`, as `over_devices` does, by padding or in chunks."""
    leaves, structure = flatten([a.tree if isinstance(a, Batched) else a for a in cases])
    axis, count, leaf_axes = _axis_to_pad(cases)
    weak = tuple(i for i in leaf_axes if jax.typeof(leaves[i]).weak_type)
    arrays = {i: np.asarray(leaves[i]) for i in leaf_axes}
    forecast_bytes = sum(arrays[i].nbytes for i in leaf_axes if i < len(jax.tree.leaves(cases[0])))
    size = _chunk_length(count) if forecast_bytes > _MOST_COPIED else _padded_length(count)

    def run(start: int) -> Array:
        for i, leaf_axis in leaf_axes.items():
            leaves[i] = _window(arrays[i], leaf_axis, start, size)
        static = _Static(fn, options, weak)
        return run_with_tiered_compilation(_program, static, structure.unflatten(leaves), shared)

    parts = [run(start) for start in range(0, count, size)]
    if size == count:
        return parts[0]
    if size > count:
        return jax.device_put(_window(np.asarray(parts[0]), axis, 0, count))
    shape = parts[0].shape
    result = aligned_empty((*shape[:axis], count, *shape[axis + 1 :]), parts[0].dtype)
    for start, part in zip(range(0, count, size), parts, strict=True):
        target = np.moveaxis(result, axis, 0)[start : start + size]
        target[...] = np.moveaxis(np.asarray(part), axis, 0)[: len(target)]
    return jax.device_put(result)


def _axis_to_pad(cases: Sequence[Family | Batched]) -> tuple[int, int, dict[int, int]]:
    """Return the batch axis to pad, its length, and its position in each leaf that varies along it.

    It is the first axis on which the observations vary, or else the first on which anything does.
    The positions are keyed by the leaf's index.
    """
    shapes: list[Shape] = []
    observed: list[Shape] = []
    fixed: list[Shape] = []
    for case in cases:
        leaves = jax.tree.leaves(case.tree if isinstance(case, Batched) else case)
        if isinstance(case, Batched) or is_built_in(case):
            own = [np.shape(a)[:rank] for a, rank in zip(leaves, ranks_of(case), strict=True)]
            observed += own if isinstance(case, Batched) else []
        else:  # a user's family may hold its batch shape outside its arrays, so it is not padded
            own, fixed = [()] * len(leaves), [*fixed, case.batch_shape]
        shapes += own
    batch = np.broadcast_shapes(*shapes, *fixed)

    def varying(shapes: list[Shape]) -> list[int]:
        return sorted({k - len(shape) for shape in shapes for k, n in enumerate(shape) if n > 1})

    axis = next(iter(varying(observed) or varying(shapes)), None)
    if axis is None or axis in varying(fixed) or 0 in batch:
        return 0, 1, {}
    leaf_axes = {i: len(shape) + axis for i, shape in enumerate(shapes) if axis in varying([shape])}
    return len(batch) + axis, batch[axis], leaf_axes


def _window(array: np.ndarray, axis: int, start: int, size: int) -> np.ndarray:
    """Return `size` entries along an axis, repeating the last entry if there are too few."""
    part = array[(slice(None),) * axis + (slice(start, start + size),)]
    if part.shape[axis] == size:
        return part
    padded = aligned_empty((*part.shape[:axis], size, *part.shape[axis + 1 :]), part.dtype)
    source, target = (np.moveaxis(a, axis, 0) for a in (part, padded))
    target[: len(source)], target[len(source) :] = source, source[-1]
    return padded


@partial(jax.jit, static_argnums=0)
def _program(static: _Static, cases: Sequence[object], shared: Sequence[object]) -> Array:
    leaves, structure = flatten(cases)
    leaves = [weakly_typed(leaf) if i in static.weak else leaf for i, leaf in enumerate(leaves)]
    return static.fn(*structure.unflatten(leaves), *shared, *static.options)
