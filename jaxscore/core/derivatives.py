"""Supplying a derivative that JAX would miss, and refusing one that would be wrong."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

T = TypeVar("T")


def is_zero(tangent: Any) -> bool:
    """Whether a custom rule's input is known not to move."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def moving_leaves(point: Any, tangent: Any) -> dict[int, Array]:
    """The tangents of a custom rule that are not known to be zero, by their leaf's place."""
    structure: Any = jax.tree.structure(point)
    return {i: t for i, t in enumerate(structure.flatten_up_to(tangent)) if not is_zero(t)}


def of_leaves(fn: Callable[[Any], Any], point: Any, places: Iterable[int]) -> tuple[Any, Any]:
    """`fn` as a function of some of the point's leaves alone, and those leaves."""
    structure: Any = jax.tree.structure(point)
    leaves = dict(enumerate(jax.tree.leaves(point)))
    chosen = {i: leaves[i] for i in places}
    return lambda changed: fn(structure.unflatten((leaves | changed).values())), chosen


def jvp_where_moving(fn: Callable[[Any], Array], point: Any, tangent: Any) -> tuple[Array, Array]:
    """`jax.jvp`, for a tangent of a custom rule, with no work for the leaves that do not move."""
    changes = moving_leaves(point, tangent)
    of_changed, changed = of_leaves(fn, point, changes)
    return jax.jvp(of_changed, (changed,), (changes,))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives_of(
    differentiated: Callable[[Any], Array], alone: Callable[[Any], Array], inputs: Any
) -> Array:
    """Two forms of one function: one for its value `alone`, and one that is `differentiated`."""
    return alone(inputs)


with_derivatives_of.defjvp(
    lambda fn, _, primals, tangents: jvp_where_moving(fn, primals[0], tangents[0]),
    symbolic_zeros=True,
)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_itself(fn: Callable[..., Array], point: Any, *rest: Any) -> Array:
    """`fn(point, point, *rest)` of a symmetric `fn`, differentiated in its first argument alone."""
    return fn(point, point, *rest)


def _with_itself_jvp(fn: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    twice = jax.tree.map(lambda t: t if is_zero(t) else 2 * t, tangents[0])
    return jvp_where_moving(lambda a: fn(a[0], primals[0], *a[1:]), primals, (twice, *tangents[1:]))


with_itself.defjvp(_with_itself_jvp, symbolic_zeros=True)


def _identity(name: str, jvp: Callable[..., Any]) -> Primitive:
    """A primitive, because inside a `scan` JAX drops a `custom_jvp` rule after one derivative."""
    primitive = Primitive(name)
    primitive.def_impl(lambda array, message: array)
    primitive.def_abstract_eval(lambda aval, message: aval)
    mlir.register_lowering(primitive, lambda context, array, message: [array])
    batching.defvectorized(primitive)
    ad.primitive_jvps[primitive] = jvp
    return primitive


def _refuse(primals: Any, tangents: Any, message: str) -> tuple[Array, Any]:
    if isinstance(tangents[0], ad.Zero):
        return _REFUSE.bind(*primals, message=message), tangents[0]
    raise TypeError(message)


def _refuse_the_next(primals: Any, tangents: Any, message: str) -> tuple[Array, Any]:
    guard = _ONCE if isinstance(tangents[0], ad.Zero) else _REFUSE
    return guard.bind(*primals, message=message), tangents[0]


_REFUSE = _identity("refuse_derivative", _refuse)
_ONCE = _identity("once_differentiable", _refuse_the_next)


def refuse_derivative(tree: T, message: str) -> T:
    """The tree unchanged; differentiating through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_REFUSE.bind, message=message), tree)


def once_differentiable(tree: T, message: str) -> T:
    """The tree unchanged; a second derivative through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_ONCE.bind, message=message), tree)


def with_slope_of(value: Array, fn: Callable[[Any, Any], Array], fixed: Any, moving: Any) -> Array:
    """`value`, whose derivative gains that of `fn(fixed, moving)` in `moving`.

    `fn` is traced only when a derivative is taken, and must not close over traced values.
    """
    return _with_slope(fn, value, jax.lax.stop_gradient(fixed), moving)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(fn: Callable[[Any, Any], Array], value: Array, fixed: Any, moving: Any) -> Array:
    return value


def _with_slope_jvp(fn: Callable[[Any, Any], Array], primals: Any, tangents: Any) -> Any:
    value, fixed, moving = primals
    if all(map(is_zero, jax.tree.leaves(tangents[2]))):
        return value, tangents[0]
    slope = jvp_where_moving(partial(fn, fixed), moving, tangents[2])[1]
    return value, slope if is_zero(tangents[0]) else slope + tangents[0]


_with_slope.defjvp(_with_slope_jvp, symbolic_zeros=True)


def not_below_zero(value: Array) -> Array:
    """Remove negative rounding error from a value that cannot be negative; keep its slope."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))
