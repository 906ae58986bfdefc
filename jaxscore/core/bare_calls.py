"""Calls made outside `jit`, on arrays in the CPU's memory, which must not keep compiling.

The batch is padded to one of a few lengths, and the result is cut back on the host. A large batch
is scored in chunks instead, which copies nothing.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Shape, is_on_host, weakly_typed
from jaxscore.core.cases import Batched, Family, is_built_in, ranks_of
from jaxscore.core.effort import run_with_due_effort
from jaxscore.core.host import aligned_empty
from jaxscore.core.precision import is_traced

_MOST_COPIED = 2**22  # bytes of a forecast


class _Static(NamedTuple):
    fn: Callable[..., Array]
    options: tuple[Hashable, ...]
    weak: tuple[int, ...]  # the leaves whose weak type was lost in NumPy


def is_bare(inputs: Any) -> bool:
    on_cpu = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    return on_cpu and all(map(is_on_host, jax.tree.leaves(inputs))) and not is_traced(())


def padded_length(count: int) -> int:
    """One of two lengths in each doubling; or of up to sixteen, where the waste would be felt."""
    parts = 2 if count <= 2**11 else 4 if count <= 2**14 else 8 if count <= 2**17 else 16
    step = max(1, _power_of_two_below(count) // parts)
    return count + -count % step


def _chunk_length(count: int) -> int:
    """A fifth to a tenth. Rows as long as a power of two would compete for the same cache lines."""
    length = max(1, 25 * _power_of_two_below(count) // 128)
    return length if length < 16 else length - length % 16  # which keeps each chunk aligned


def _power_of_two_below(count: int) -> int:
    return 1 << max((count - 1).bit_length() - 1, 0)


def on_host(
    fn: Callable[..., Array],
    cases: Sequence[Family | Batched],
    shared: Sequence[Any],
    options: tuple[Hashable, ...],
) -> Array:
    """`fn(*cases, *shared, *options)`, whose result leads with the cases' broadcast batch."""
    structure: Any
    leaves, structure = jax.tree.flatten([a.tree if isinstance(a, Batched) else a for a in cases])
    axis, count, places = _axis_to_pad(cases)
    weak = tuple(i for i in places if jax.typeof(leaves[i]).weak_type)
    arrays = {i: np.asarray(leaves[i]) for i in places}
    large = sum(arrays[i].nbytes for i in places if i < len(jax.tree.leaves(cases[0])))
    size = _chunk_length(count) if large > _MOST_COPIED else padded_length(count)

    def run(start: int) -> Array:
        for i, place in places.items():
            leaves[i] = _window(arrays[i], place, start, size)
        static = _Static(fn, options, weak)
        return run_with_due_effort(_program, static, structure.unflatten(leaves), shared)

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
    """The batch's axis, its length, and by each leaf that varies along it, its place there.

    It is the first on which the observations vary, or else the first on which anything does.
    """
    shapes: list[Shape] = []
    observed: list[Shape] = []
    fixed: list[Shape] = []
    for case in cases:
        leaves = jax.tree.leaves(case.tree if isinstance(case, Batched) else case)
        if isinstance(case, Batched) or is_built_in(case):
            own = [np.shape(a)[:rank] for a, rank in zip(leaves, ranks_of(case), strict=True)]
            observed += own if isinstance(case, Batched) else []
        else:  # a user's family may keep its batch in more than its arrays
            own, fixed = [()] * len(leaves), [*fixed, case.batch_shape]
        shapes += own
    batch = np.broadcast_shapes(*shapes, *fixed)

    def varying(shapes: list[Shape]) -> list[int]:
        return sorted({k - len(shape) for shape in shapes for k, n in enumerate(shape) if n > 1})

    axis = next(iter(varying(observed) or varying(shapes)), None)
    if axis is None or axis in varying(fixed) or 0 in batch:
        return 0, 1, {}
    places = {i: len(shape) + axis for i, shape in enumerate(shapes) if axis in varying([shape])}
    return len(batch) + axis, batch[axis], places


def _window(array: np.ndarray, axis: int, start: int, size: int) -> np.ndarray:
    """`size` entries along an axis, with the last repeated if there are too few."""
    part = array[(slice(None),) * axis + (slice(start, start + size),)]
    if part.shape[axis] == size:
        return part
    padded = aligned_empty((*part.shape[:axis], size, *part.shape[axis + 1 :]), part.dtype)
    source, target = (np.moveaxis(a, axis, 0) for a in (part, padded))
    target[: len(source)], target[len(source) :] = source, source[-1]
    return padded


@partial(jax.jit, static_argnums=0)
def _program(static: _Static, cases: Any, shared: Any) -> Array:
    structure: Any
    leaves, structure = jax.tree.flatten(cases)
    leaves = [weakly_typed(leaf) if i in static.weak else leaf for i, leaf in enumerate(leaves)]
    return static.fn(*structure.unflatten(leaves), *shared, *static.options)
