"""A check that a subclass of another library's distribution still has its parent's law."""

import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from jaxscore.core.arrays import Shape


class Distribution(Protocol):
    """A distribution of another library. Each family has its own parameters and methods."""

    batch_shape: Shape
    event_shape: Shape

    def __getattr__(self, name: str) -> Any: ...


_Use: TypeAlias = Callable[[Distribution, Array], object]


def changes_distribution(source: Distribution, parent: type) -> bool:
    """Return whether the methods that `source` overrides alter its density, CDF or draws.

    Each of the three is traced with and without the overrides, and the two programs are compared.
    That needs no concrete values, so the answer is the same under `jit`.
    """
    own, inherited = type(source), _methods(parent)
    overridden = [name for name, fn in inherited.items() if inspect.getattr_static(own, name) != fn]
    if not overridden:
        return False
    plain = object.__new__(own)
    vars(plain).update(vars(source))
    vars(plain).update({name: inherited[name].__get__(plain) for name in overridden})
    point = jax.ShapeDtypeStruct((*source.batch_shape, *source.event_shape), jnp.result_type(0.0))
    seed = "key" if parent.__module__.startswith("numpyro") else "seed"
    uses: list[_Use] = [
        lambda one, z: one.log_prob(z),
        lambda one, z: one.cdf(z),
        lambda one, _: one.sample(**{seed: jax.random.PRNGKey(0)}),
    ]
    return not all(_are_equal(_program(u, source, point), _program(u, plain, point)) for u in uses)


def _methods(cls: type) -> dict[str, FunctionType]:
    found = inspect.getmembers_static(cls, inspect.isfunction)
    return {name: fn for name, fn in found if not name.startswith("__")}


def _program(use: _Use, source: Distribution, point: jax.ShapeDtypeStruct) -> ClosedJaxpr | None:
    """Return the traced program of one method, or None if the distribution lacks that method."""
    # The libraries cache what they compute, and this trace must not stay in the user's object.
    before = dict(vars(source))
    try:
        return jax.make_jaxpr(lambda z: use(source, z))(point)
    except NotImplementedError:
        return None
    finally:
        vars(source).clear()
        vars(source).update(before)


def _are_equal(own: ClosedJaxpr | None, inherited: ClosedJaxpr | None) -> bool:
    """Return whether two programs agree. If either is missing, they cannot disagree."""
    if own is None or inherited is None:
        return True

    def is_same(a: Array, b: Array) -> bool:
        is_traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
        return a is b or (not is_traced and np.array_equal(a, b, equal_nan=True))

    return str(own) == str(inherited) and all(map(is_same, own.consts, inherited.consts))
