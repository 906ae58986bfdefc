"""Tiered compilation: a small eager call is first compiled with few optimisations.

Generating machine code takes most of such a call's time. Measured on two cores, on the calls in
`bench/first_calls.py`:

- Level 0 compiles 3 to 5 times as fast as XLA's default, and its code takes up to 3 times as long.
- Level 1, for a job with more work, compiles 1.5 to 4 times as fast, and its code is about as fast.

A job that has run often enough for the difference to add up is compiled again with the defaults.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, TypeAlias

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxscore.core.arrays import TreeDef, flatten

_Program: TypeAlias = Callable[..., jax.Array]

# Work is counted in operations on one number. Unoptimised code takes about 1 ns for each.
_MOST_AT_LEVEL_0, _MOST_AT_LEVEL_1 = 3e8, 1e10  # in one call
_MOST_BEFORE_RECOMPILING = 4e9  # over all calls
_MOST_NUMBERS = 2**17  # in the input of a small job
_WHILE_STEPS = 8  # assumed for a loop whose length is not known

# JAX 0.10 has an older code generator, which takes half as long.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


@dataclass
class _Job:
    """The record of one program with one set of input shapes."""

    work: float  # in one call
    work_done: float = 0.0  # with few optimisations


def run_with_tiered_compilation(program: _Program, static: Hashable, *arrays: object) -> jax.Array:
    """Return `program(static, *arrays)`, for a jitted program whose first argument is static.

    The call must not be traced, because only an outermost `jit` takes compiler options.
    """
    leaves, structure = flatten(arrays)
    avals = tuple(map(jax.typeof, leaves))
    if sum(aval.size for aval in avals) <= _MOST_NUMBERS:
        job = _job(program, static, structure, avals)
        if job.work <= _MOST_AT_LEVEL_1 and job.work_done <= _MOST_BEFORE_RECOMPILING:
            job.work_done += job.work
            try:
                return _at_level(program, int(job.work > _MOST_AT_LEVEL_0))(static, *arrays)
            except jax.errors.JaxRuntimeError:
                # This XLA may lack an option, so use the defaults from here on. Any other error
                # is raised again below.
                job.work_done = math.inf
    return program(static, *arrays)


@lru_cache(maxsize=1024)
def _job(
    program: Any, static: Hashable, structure: TreeDef[Iterable[object]], avals: tuple[Any, ...]
) -> _Job:
    leaves = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    return _Job(_work(program.trace(static, *structure.unflatten(leaves)).jaxpr.eqns))


@cache
def _at_level(program: _Program, level: int) -> _Program:
    options: dict[str, Any] = {"xla_backend_optimization_level": level, **_OPTIONS}
    return jax.jit(program, static_argnums=0, compiler_options=options)


def _work(equations: Iterable[JaxprEqn]) -> float:
    """Estimate the work in a program as the number of values that it computes."""
    work = 0.0
    for step in equations:
        repeats = _WHILE_STEPS if step.primitive.name == "while" else step.params.get("length", 1)
        work += repeats * sum(_work(inner.eqns) for inner in jaxprs_in_params(step.params))
        work += sum(math.prod(getattr(out.aval, "shape", ())) for out in step.outvars)
    return work
