"""Running a GPU's float32 program with its subnormal numbers, which a CPU would flush to zero.

Each operation is done in float64, and NumPy rounds the result to float32.
"""

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxscore.runtime.platforms import tracing_for


def as_on_a_gpu(fn, *inputs):
    with tracing_for(accelerator=True):
        program, results = jax.make_jaxpr(fn, return_shape=True)(*inputs)
    with np.errstate(all="ignore"):
        return jax.tree.structure(results).unflatten(_run(program, jax.tree.leaves(inputs)))


def _run(program, inputs):
    jaxpr = getattr(program, "jaxpr", program)
    given = [*getattr(program, "consts", ()), *inputs]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(name):
        return np.asarray(name.val if isinstance(name, Literal) else values[name], name.aval.dtype)

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _apply(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(step, operands):
    name, parameters = step.primitive.name, dict(step.params)
    if name in ("jit", "custom_jvp_call", "custom_vmap_call", "remat2", "checkpoint"):
        return _run(
            parameters.get("jaxpr") or parameters.get("call_jaxpr") or parameters["call"], operands
        )
    if name == "cond":
        return _run(parameters["branches"][int(operands[0])], operands[1:])
    assert name == "scatter-add" or not list(jaxprs_in_params(parameters)), (
        f"{name} is not emulated"
    )
    for key in ("new_dtype", "preferred_element_type", "dtype"):
        if parameters.get(key) == np.float32:
            parameters[key] = np.dtype(np.float64)
    operands = [a.astype(np.float64) if a.dtype == np.float32 else a for a in operands]
    results = step.primitive.bind(*operands, **parameters)
    return results if step.primitive.multiple_results else [results]
