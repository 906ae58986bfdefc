"""Choosing between the CPU's and an accelerator's form of a program.

Code calls `on_accelerator()` while it is being traced. But the platform is certain only when the
program is lowered, and `jax.export` may lower it for any platform. So `for_each_platform` traces a
function for the default backend at once, and for the other kind of device only if the program is
lowered for that kind.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxscore.core.arrays import flatten
from jaxscore.core.derivatives import of_leaves

T = TypeVar("T")
_Arrays: TypeAlias = Sequence[Array]

_ACCELERATOR = jax.make_user_context(None)  # JAX includes it in the key of every cached trace
_CPU_BLOCK = 2**16  # a few arrays of this many numbers fit the cache
_ACCELERATOR_BLOCK = 2**23  # enough numbers to fill a device


def on_accelerator() -> bool:
    """Return whether the code being traced should take an accelerator's form."""
    chosen = _ACCELERATOR.value
    return jax.default_backend() != "cpu" if chosen is None else chosen


def block_capacity() -> int:
    """Return how many numbers one intermediate array of a block of cases should hold."""
    return _ACCELERATOR_BLOCK if on_accelerator() else _CPU_BLOCK


def widest_float() -> np.dtype:
    """Return the widest floating-point dtype that the default device computes in natively."""
    return np.dtype("float32" if jax.default_backend() == "tpu" else "float64")


def tracing_for(*, accelerator: bool) -> AbstractContextManager[None]:
    """Return a context in which programs take one kind of device's form, wherever they run."""
    return _ACCELERATOR(accelerator)


def for_each_platform(fn: Callable[..., T], *inputs: object) -> T:
    """Return `fn(*inputs)` in the form that suits the device. `fn` must not close over tracers."""
    if _ACCELERATOR.value is not None:
        return fn(*inputs)
    leaves, structure = flatten(inputs)
    accelerator = on_accelerator()
    here = jax.jit(lambda *leaves: fn(*structure.unflatten(leaves)), inline=True)
    traced: Any = here.trace(*leaves)

    def flat(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(fn(*structure.unflatten(leaves)))

    def elsewhere(*leaves: Array) -> T:
        call = _Call(flat, tuple(traced.jaxpr.out_avals), not accelerator)
        return traced.out_tree.unflatten(_DEFERRED.bind(*leaves, call=call))

    cpu, default = (elsewhere, here) if accelerator else (here, elsewhere)
    return lax.platform_dependent(*leaves, cpu=cpu, default=default)


class _Call(NamedTuple):
    """A call that is traced only when it is lowered: the parameter of the primitive below.

    Each transformation wraps `fn` and defers the call again, so reverse mode stores only inputs.
    """

    fn: Callable[..., _Arrays]
    avals: tuple[jax.core.AbstractValue, ...]  # of the results, from the other platform's trace
    accelerator: bool


def _run(*inputs: Array, call: _Call) -> _Arrays:
    with tracing_for(accelerator=call.accelerator):
        return call.fn(*inputs)


def _jvp(primals: _Arrays, tangents: _Arrays, call: _Call) -> tuple[_Arrays, _Arrays]:
    moving, count = [i for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)], len(primals)

    def linear(*inputs: Array) -> _Arrays:
        of_moving, point = of_leaves(lambda a: call.fn(*a), inputs[:count], moving)
        return jax.jvp(of_moving, (point,), (dict(zip(moving, inputs[count:], strict=True)),))[1]

    values, given = _DEFERRED.bind(*primals, call=call), (tangents[i] for i in moving)
    return values, _DEFERRED.bind(*primals, *given, call=call._replace(fn=linear))


def _transpose(cotangents: _Arrays, *inputs: Any, call: _Call) -> list[Array | None]:
    linear = {i: value.aval for i, value in enumerate(inputs) if ad.is_undefined_primal(value)}
    fixed, count = [i for i in range(len(inputs)) if i not in linear], len(inputs)

    def transposed(*given: Array) -> _Arrays:
        def of_linear(*changed: Array) -> _Arrays:
            arrays = dict(zip([*linear, *fixed], changed + given, strict=False))
            return call.fn(*(arrays[i] for i in range(count)))

        zeros = (jnp.zeros(aval.shape, aval.dtype) for aval in linear.values())
        return jax.linear_transpose(of_linear, *zeros)(list(given[len(fixed) :]))

    given = *(inputs[i] for i in fixed), *map(ad.instantiate_zeros, cotangents)
    results = _DEFERRED.bind(*given, call=call._replace(fn=transposed, avals=(*linear.values(),)))
    return list(map(dict(zip(linear, results, strict=True)).get, range(count)))


def _batch(inputs: _Arrays, axes: Sequence[int | None], call: _Call) -> tuple[_Arrays, list[int]]:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    avals = tuple(unmapped_aval(size, 0, aval) for aval in call.avals)
    call = call._replace(fn=jax.vmap(call.fn, tuple(axes)), avals=avals)
    return _DEFERRED.bind(*inputs, call=call), [0] * len(avals)


_DEFERRED = Primitive("deferred_call")
_DEFERRED.multiple_results = True
_DEFERRED.def_abstract_eval(lambda *inputs, call: call.avals)
_DEFERRED.def_impl(_run)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_DEFERRED] = _jvp
ad.primitive_transposes[_DEFERRED] = _transpose
batching.primitive_batchers[_DEFERRED] = _batch
