"""Computing in float64 for a caller who works in float32, without changing JAX's settings.

This is possible only for concrete input, and on a device that has float64.
"""

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxscore.core.arrays import TreeDef, flatten, float_types
from jaxscore.core.warn import warn
from jaxscore.runtime.platforms import widest_float

T = TypeVar("T")
_Options: TypeAlias = tuple[Hashable, ...]

_FALLBACK = (
    "This was computed in float32, because it could not be compiled in float64, so the result may "
    "be less accurate. The usual cause is a function of yours that uses a NumPy array which a "
    "float32 jax.jit has already traced. Give that function its own copy of the array, or call "
    'jax.config.update("jax_enable_x64", True) at the start of your program.'
)


def is_traced(inputs: object) -> bool:
    """Return whether any input is traced, or the call is inside a function that is being traced."""
    leaves = [jax.device_put(0), *jax.tree.leaves(inputs)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _working_type(inputs: object, least: np.dtype) -> np.dtype:
    """Return the dtype to compute in: `least` under a trace, and otherwise the widest possible."""
    return least if is_traced(inputs) else np.promote_types(least, widest_float())


def widened(
    fn: Callable[..., T], arrays: Sequence[object], options: _Options, result_type: DTypeLike
) -> T:
    """Return `fn(*arrays, *options, dtype)`, computed in float64 if possible, as `result_type`.

    `fn` is compiled, and may call a user's function. If it compiles only in float32, this warns.
    """
    usual = float_types(np.zeros((), result_type))[1]
    dtype = _working_type(arrays, usual)
    if dtype == usual or jax.enable_x64.value:
        result = _jitted(fn, (*options, dtype), arrays)
    elif (result := _in_float64(fn, arrays, (*options, dtype))) is None:
        result = _jitted(fn, (*options, usual), arrays)
        warn(_FALLBACK)
    return narrowed(result, result_type)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(fn: Callable[..., T], options: _Options, arrays: Sequence[object]) -> T:
    return fn(*arrays, *options)


def _in_float64(fn: Callable[..., T], arrays: Sequence[object], options: _Options) -> T | None:
    """Return `fn(*arrays, *options)` on float64 copies, or None if that does not compile.

    While a trace that has met a NumPy array is alive, JAX gives that array the same precision in
    every other trace, even across `enable_x64`. A user's function may close over such arrays. So
    only the executable is kept here, and not its trace. For the same reason, compilation may fail
    if a float32 trace already holds one of the arrays.
    """
    leaves, structure = flatten(arrays)
    floating = [jnp.issubdtype(jnp.result_type(leaf), jnp.floating) for leaf in leaves]
    leaves = [np.array(a, np.float64) if floating[i] else a for i, a in enumerate(leaves)]
    with jax.enable_x64(True):
        avals = tuple(jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype) for a in leaves)
        compiled = _executable(fn, options, structure, avals)
        return None if compiled is None else compiled(leaves)


@lru_cache(maxsize=64)
def _executable(
    fn: Callable[..., object],
    options: _Options,
    structure: TreeDef[Sequence[object]],
    avals: tuple[jax.ShapeDtypeStruct, ...],
) -> jax.stages.Compiled | None:
    try:
        return jax.jit(lambda a: fn(*structure.unflatten(a), *options)).lower([*avals]).compile()
    except (TypeError, ValueError, jax.errors.UnexpectedTracerError):
        return None  # an error in the function itself is raised again by the float32 attempt
    finally:
        gc.collect()  # frees the trace


@contextmanager
def widest(inputs: object) -> Iterator[Any]:
    """Enable float64 within the block if that is possible, and yield the dtype to compute in.

    This serves the library's own functions. A user's function must go through `widened`.
    """
    dtype = _working_type(inputs, float_types(inputs)[1])
    with jax.enable_x64(True) if dtype == np.float64 else nullcontext():
        yield dtype


def narrowed(tree: T, dtype: DTypeLike) -> T:
    """Return the tree with its floating-point leaves in `dtype`. Call it outside `widest`."""

    def convert(leaf: jax.Array) -> jax.Array:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(dtype) if floating else leaf
        return jnp.asarray(np.array(leaf, dtype if floating else None))

    return jax.tree.map(convert, tree)
