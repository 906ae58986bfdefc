"""Supplying a derivative that JAX would miss, and refusing one that would be wrong."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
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


def unsplit(fn: Callable[[Any], Any], inputs: Any) -> Any:
    """Return `fn(inputs)` inside a derivative's rule, hidden from reverse mode's rewriting.

    Reverse mode moves each broadcast constant out of a loop, and XLA then stores it at the size of
    a table of pairs. It does not look inside a function that has a custom rule.
    """
    return with_derivatives_of(fn, fn, inputs)


def with_gradient(fn: Callable[[Any], tuple[Array, Any]], inputs: Any) -> Array:
    """Return one score per case, with gradients that were derived by hand.

    `fn(inputs)` returns the scores, and their gradients in a tree like `inputs`. Every array leads
    with the cases. A score that is not finite becomes NaN, with a gradient of zero.
    """
    return _with_gradient(jax.jit(fn, inline=True), inputs)  # traced once for value and rule


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(fn: Callable[[Any], Any], inputs: Any) -> Array:
    value = fn(inputs)[0]
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


def _with_gradient_jvp(fn: Callable[[Any], Any], primals: Any, tangents: Any) -> Any:
    value, gradients = unsplit(fn, primals[0])
    structure: Any = jax.tree.structure(primals[0])
    gradients, valid = structure.flatten_up_to(gradients), jnp.isfinite(value)
    change = jnp.zeros_like(value)
    for i, tangent in moving_leaves(primals[0], tangents[0]).items():
        own_axes = range(1, tangent.ndim)
        gradient = jnp.where(lax.expand_dims(valid, own_axes), gradients[i], 0.0)
        change += (gradient * tangent).sum(own_axes)
    return jnp.where(valid, value, jnp.nan), change


_with_gradient.defjvp(_with_gradient_jvp, symbolic_zeros=True)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_itself(fn: Callable[..., Array], point: Any, *rest: Any) -> Array:
    """`fn(point, point, *rest)` of a symmetric `fn`, differentiated in its first argument alone."""
    return fn(point, point, *rest)


def _with_itself_jvp(fn: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    twice = jax.tree.map(lambda t: t if is_zero(t) else 2 * t, tangents[0])
    return jvp_where_moving(lambda a: fn(a[0], primals[0], *a[1:]), primals, (twice, *tangents[1:]))


with_itself.defjvp(_with_itself_jvp, symbolic_zeros=True)


def by_forward_mode(fn: Callable[..., T]) -> Callable[..., T]:
    """An elementwise function of a few arrays, whose slope in each is taken in forward mode.

    That passes through loops of unknown length, and drops the NaN of a branch that is not taken.
    """
    traced = jax.jit(fn, inline=True)
    wrapped = jax.custom_jvp(traced)

    def rule(primals: Any, tangents: Any) -> Any:
        changes = moving_leaves(primals, tangents)
        if not changes:
            value = traced(*primals)
            return value, jax.tree.map(jnp.zeros_like, value)
        changed = []
        for i, change in changes.items():
            of_one, one = of_leaves(lambda a: traced(*a), primals, [i])
            value, slope = jax.jvp(of_one, (one,), ({i: jnp.ones_like(one[i])},))
            changed.append(
                jax.tree.map(lambda a, t=change: a * jnp.broadcast_to(t, a.shape), slope)
            )
        return value, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *changed)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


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


def refuse_derivative_of(value: Array, sources: Any, message: str) -> Array:
    """The value unchanged; it raises if any of the sources, which it ignores, is differentiated."""
    return lax.optimization_barrier((value, refuse_derivative(sources, message)))[0]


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
