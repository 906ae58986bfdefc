"""Computing in float64 for a caller who works in float32, without changing JAX's settings."""

import gc
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxscore.core.arrays import float_types

T = TypeVar("T")


def is_traced(inputs: Any) -> bool:
    """Whether any input is traced, or the call is inside a function that is."""
    leaves = [jax.device_put(0), *jax.tree.leaves(inputs)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def can_widen(inputs: Any) -> bool:
    """Whether nothing is being traced, and the device has float64."""
    return not is_traced(inputs) and jax.default_backend() != "tpu"


def widened(
    fn: Callable[..., T], arrays: Any, options: tuple[Hashable, ...], result_type: Any
) -> T:
    """`fn(*arrays, *options, dtype)`, compiled, in float64 where possible and then narrowed."""
    dtype, result = float_types(np.zeros((), result_type))[1], None
    if can_widen(arrays):
        if jax.enable_x64.value:
            dtype = np.dtype("float64")
        else:
            result = _in_float64(fn, arrays, (*options, np.dtype("float64")))
    if result is None:
        result = _jitted(fn, (*options, dtype), arrays)
    return narrowed(result, result_type)


@partial(jax.jit, static_argnums=(0, 1))
def _jitted(fn: Callable[..., T], options: tuple[Hashable, ...], arrays: Any) -> T:
    return fn(*arrays, *options)


def _in_float64(fn: Callable[..., Any], arrays: Any, options: tuple[Hashable, ...]) -> Any:
    """`fn(*arrays, *options)` on float64 copies, or None if it cannot be compiled so.

    While a trace that met a NumPy array is alive, JAX gives that array the same precision in
    every other, even across `enable_x64`. A user's function may close over such arrays, so only
    the executable is kept here; and one that a float32 trace already holds may fail to compile.
    """
    leaves, structure = jax.tree.flatten(arrays)
    leaves = [
        np.array(a, np.float64) if jnp.issubdtype(jnp.result_type(a), jnp.floating) else a
        for a in leaves
    ]
    with jax.enable_x64(True):
        forms = tuple(jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype) for a in leaves)
        compiled = _compiled(fn, options, structure, forms)
        return None if compiled is None else compiled(leaves)


@lru_cache(maxsize=64)
def _compiled(fn: Callable[..., Any], options: Any, structure: Any, forms: Any) -> Any:
    try:
        return jax.jit(lambda a: fn(*structure.unflatten(a), *options)).lower([*forms]).compile()
    except (TypeError, ValueError, jax.errors.UnexpectedTracerError):
        return None  # an error of the function's own is raised again in the caller's precision
    finally:
        gc.collect()


@contextmanager
def widest(inputs: Any) -> Iterator[Any]:
    """Enter float64 where that is possible, and give the type to compute in.

    For the library's own functions; a user's goes through `widened`.
    """
    if can_widen(inputs):
        with jax.enable_x64(True):
            yield np.dtype("float64")
    else:
        yield float_types(inputs)[1]


def narrowed(tree: T, dtype: Any) -> T:
    """The floating leaves in the caller's type. It is called outside `widest`."""

    def convert(leaf: Any) -> Any:
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(dtype) if floating else leaf
        return jnp.asarray(np.array(leaf, dtype if floating else None))

    return jax.tree.map(convert, tree)
