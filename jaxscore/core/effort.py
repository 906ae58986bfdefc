"""Compiling a small job with less effort, since XLA's code generation is most of its time."""

import itertools
import math
from collections.abc import Hashable, Iterator
from functools import cache, lru_cache
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

# Work is counted in operations on one number. Unoptimised code takes about 1 ns for each.
_MOST_UNOPTIMISED, _MOST_LIGHTLY_OPTIMISED = 3e8, 1e10  # in one call
_MOST_BEFORE_REPAID = 4e9  # over all calls
_MOST_NUMBERS = 2**17  # in the input of a small job
_TURNS_OF_A_LOOP = 8  # of one whose length is not known


def run_with_due_effort(program: Any, static: Hashable, *arrays: Any) -> Any:
    """`program(static, *arrays)`, for a jitted program. Only an outermost `jit` takes options.

    A small job starts unoptimised, and is compiled again once it has run often enough to repay it.
    """
    leaves, structure = jax.tree.flatten(arrays)
    forms = tuple(map(jax.typeof, leaves))
    if sum(form.size for form in forms) <= _MOST_NUMBERS:
        work, calls = _record(program, static, structure, forms)
        if work <= _MOST_LIGHTLY_OPTIMISED and next(calls) * work <= _MOST_BEFORE_REPAID:
            program = _at_level(program, int(work > _MOST_UNOPTIMISED))
    return program(static, *arrays)


@lru_cache(maxsize=1024)
def _record(
    program: Any, static: Hashable, structure: Any, forms: tuple[Any, ...]
) -> tuple[float, Iterator[int]]:
    """The work in one call, and a counter of the calls."""
    leaves = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in forms)
    traced = program.trace(static, *structure.unflatten(leaves))
    return _operations(traced.jaxpr.jaxpr), itertools.count()


@cache
def _at_level(program: Any, level: int) -> Any:
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_llvm_disable_expensive_passes": True,
    }
    if jax.__version__.startswith("0.10."):  # its older code generator takes half as long
        options["xla_cpu_use_fusion_emitters"] = False
    return jax.jit(program, static_argnums=0, compiler_options=options)


def _operations(jaxpr: Jaxpr) -> float:
    """A rough count of the work in a program."""
    work = 0.0
    for step in jaxpr.eqns:
        turns = _TURNS_OF_A_LOOP if step.primitive.name == "while" else step.params.get("length", 1)
        work += turns * sum(map(_operations, jaxprs_in_params(step.params)))
        work += sum(math.prod(getattr(out.aval, "shape", ())) for out in step.outvars)
    return work
