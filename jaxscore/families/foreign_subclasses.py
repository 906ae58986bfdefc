"""Deciding whether a subclass of another library's distribution is still that distribution."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def changes_distribution(source: Any, parent: type) -> bool:
    """Return whether the methods that `source` overrides alter its density, CDF or draws.

    Each is traced with and without the overrides, and the two programs are compared. That needs no
    concrete values, so the answer is the same under `jit`.
    """
    own, inherited = type(source), _methods(parent)
    overridden = [name for name, fn in inherited.items() if inspect.getattr_static(own, name) != fn]
    if not overridden:
        return False
    plain = object.__new__(own)
    vars(plain).update(vars(source))
    vars(plain).update({name: inherited[name].__get__(plain) for name in overridden})
    point = jax.ShapeDtypeStruct(
        (*source.batch_shape, *source.event_shape), jax.numpy.result_type(0.0)
    )
    seed = "key" if parent.__module__.startswith("numpyro") else "seed"
    uses: list[Callable[[Any, Any], Any]] = [
        lambda one, z: one.log_prob(z),
        lambda one, z: one.cdf(z),
        lambda one, _: one.sample(**{seed: jax.random.PRNGKey(0)}),
    ]
    return not all(
        _are_equal(*(_program(use, one, point) for one in (source, plain))) for use in uses
    )


def _methods(cls: type) -> dict[str, Any]:
    found = inspect.getmembers_static(cls, inspect.isfunction)
    return {name: fn for name, fn in found if not name.startswith("__")}


def _program(use: Callable[[Any, Any], Any], distribution: Any, point: Any) -> Any:
    """Return None if the distribution lacks the method."""
    # The libraries cache what they compute, and this trace must not stay in the user's object.
    before = dict(vars(distribution))
    try:
        return jax.make_jaxpr(lambda z: use(distribution, z))(point)
    except NotImplementedError:
        return None
    finally:
        vars(distribution).clear()
        vars(distribution).update(before)


def _are_equal(own: Any, inherited: Any) -> bool:
    """A method that only the subclass has cannot contradict the parent's."""
    if own is None or inherited is None:
        return True

    def is_same(a: Any, b: Any) -> bool:
        is_traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
        return a is b or (not is_traced and np.array_equal(a, b, equal_nan=True))

    return str(own) == str(inherited) and all(map(is_same, own.consts, inherited.consts))
