"""Choosing between a CPU's program and an accelerator's by the platform that it is lowered for.

Code asks `on_accelerator()` while it is traced. `for_each_platform` traces it for the default
backend at once, and for the other kind only if it is lowered for that, as an export may be.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

_ACCELERATOR = jax.make_user_context(None)  # a part of the key of every trace that JAX keeps


def on_accelerator() -> bool:
    chosen = _ACCELERATOR.value
    return jax.default_backend() != "cpu" if chosen is None else chosen


def tracing_for(*, accelerator: bool) -> AbstractContextManager[None]:
    """Within it, programs take one kind of device's form wherever they run."""
    return _ACCELERATOR(accelerator)


def for_each_platform(fn: Callable[..., Any], *inputs: Any) -> Any:
    """`fn(*inputs)`, in the form that suits the device. It must not close over traced values."""
    if _ACCELERATOR.value is not None:
        return fn(*inputs)
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    accelerator = on_accelerator()
    here = jax.jit(lambda *leaves: fn(*structure.unflatten(leaves)), inline=True)
    traced: Any = here.trace(*leaves)

    def flat(*leaves: Any) -> list[Any]:
        return jax.tree.leaves(fn(*structure.unflatten(leaves)))

    def elsewhere(*leaves: Any) -> Any:
        forms = tuple(traced.jaxpr.out_avals)
        results = _DEFERRED.bind(*leaves, fn=flat, forms=forms, accelerator=not accelerator)
        return traced.out_tree.unflatten(results)

    cpu, default = (elsewhere, here) if accelerator else (here, elsewhere)
    return lax.platform_dependent(*leaves, cpu=cpu, default=default)


# A call that is traced only when it is lowered. Each transformation wraps its function, and the
# shapes of its results are known from the other platform's trace. Reverse mode keeps its inputs.
_DEFERRED = Primitive("deferred_call")
_DEFERRED.multiple_results = True
_DEFERRED.def_abstract_eval(lambda *inputs, fn, forms, accelerator: forms)


def _call(*inputs: Any, fn: Callable[..., Any], forms: Any, accelerator: bool) -> Any:
    with tracing_for(accelerator=accelerator):
        return fn(*inputs)


def _with(fn: Callable[..., Any], inputs: Sequence[Any], places: list[int], *changed: Any) -> Any:
    return fn(*(dict(enumerate(inputs)) | dict(zip(places, changed, strict=True))).values())


def _jvp(primals: Any, tangents: Any, *, fn: Any, forms: Any, accelerator: bool) -> Any:
    moving, count = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero], len(primals)

    def linear(*inputs: Any) -> Any:
        of_moving = partial(_with, fn, inputs[:count], moving)
        return jax.jvp(of_moving, tuple(inputs[i] for i in moving), inputs[count:])[1]

    bind = partial(_DEFERRED.bind, forms=forms, accelerator=accelerator)
    return bind(*primals, fn=fn), bind(*primals, *(tangents[i] for i in moving), fn=linear)


def _transpose(cotangents: Any, *inputs: Any, fn: Any, forms: Any, accelerator: bool) -> Any:
    linear = [i for i, value in enumerate(inputs) if ad.is_undefined_primal(value)]
    fixed = [i for i in range(len(inputs)) if i not in linear]
    wanted, count = tuple(inputs[i].aval for i in linear), len(inputs)

    def transposed(*given: Any) -> Any:
        known = dict(zip(fixed, given, strict=False))
        of_linear = partial(_with, fn, [known.get(i) for i in range(count)], linear)
        zeros = (jnp.zeros(form.shape, form.dtype) for form in wanted)
        return jax.linear_transpose(of_linear, *zeros)(list(given[len(fixed) :]))

    given = *(inputs[i] for i in fixed), *map(ad.instantiate_zeros, cotangents)
    results = _DEFERRED.bind(*given, fn=transposed, forms=wanted, accelerator=accelerator)
    return list(map(dict(zip(linear, results, strict=True)).get, range(count)))


def _batch(inputs: Any, axes: Any, *, fn: Any, forms: Any, accelerator: bool) -> Any:
    size = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)
    fn, forms = jax.vmap(fn, tuple(axes)), tuple(unmapped_aval(size, 0, form) for form in forms)
    return _DEFERRED.bind(*inputs, fn=fn, forms=forms, accelerator=accelerator), [0] * len(forms)


_DEFERRED.def_impl(_call)
mlir.register_lowering(_DEFERRED, mlir.lower_fun(_call, multiple_results=True))
ad.primitive_jvps[_DEFERRED] = _jvp
ad.primitive_transposes[_DEFERRED] = _transpose
batching.primitive_batchers[_DEFERRED] = _batch
