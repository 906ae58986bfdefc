"""Tools for custom derivatives, and guards that raise an error in place of a wrong derivative.

Inside a custom rule, a leaf is "moving" if it is being differentiated, so that its tangent is not a
symbolic zero.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxscore.core.arrays import flatten

T = TypeVar("T")
S = TypeVar("S")
R = TypeVar("R")
_Dual: TypeAlias = tuple[Array, Array]  # a value and its tangent


def is_zero(tangent: object) -> bool:
    """Return whether a tangent in a custom rule is a symbolic zero."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def moving_leaves(point: object, tangent: object) -> dict[int, Array]:
    """Return the tangents that are not symbolic zeros, keyed by the index of their leaf."""
    structure: Any = jax.tree.structure(point)
    return {i: t for i, t in enumerate(structure.flatten_up_to(tangent)) if not is_zero(t)}


def of_leaves(
    fn: Callable[[T], R], point: T, indices: Iterable[int]
) -> tuple[Callable[[dict[int, Array]], R], dict[int, Array]]:
    """Return `fn` as a function of only the leaves of `point` at `indices`, and those leaves."""
    flat, structure = flatten(point)
    leaves = dict(enumerate(flat))
    chosen = {i: leaves[i] for i in indices}
    return lambda changed: fn(structure.unflatten((leaves | changed).values())), chosen


def jvp_where_moving(fn: Callable[[T], Array], point: T, tangent: object) -> _Dual:
    """Return `jax.jvp` of `fn` inside a custom rule, doing no work for leaves that do not move."""
    changes = moving_leaves(point, tangent)
    of_changed, changed = of_leaves(fn, point, changes)
    return jax.jvp(of_changed, (changed,), (changes,))


def value_and_derivative(fn: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """Return `fn(x)` and its derivative by forward mode. `fn` is elementwise, or x is a scalar."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))


def derivative(fn: Callable[[Array], T], x: Array) -> T:
    """Return the second part of `value_and_derivative`."""
    return value_and_derivative(fn, x)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_derivatives_of(differentiated: Callable[[T], R], alone: Callable[[T], R], inputs: T) -> R:
    """Return `alone(inputs)`, or under a derivative the equal `differentiated(inputs)`."""
    return alone(inputs)


with_derivatives_of.defjvp(
    lambda fn, _, primals, tangents: jvp_where_moving(fn, primals[0], tangents[0]),
    symbolic_zeros=True,
)


def unsplit(fn: Callable[[T], R], inputs: T) -> R:
    """Return `fn(inputs)` inside a derivative's rule, hidden from reverse mode's rewriting.

    Reverse mode moves each broadcast constant out of a loop, and XLA then stores it at the size of
    a table of pairs. It does not look inside a function that has a custom rule.
    """
    return with_derivatives_of(fn, fn, inputs)


def with_gradient(fn: Callable[[T], tuple[Array, object]], inputs: T) -> Array:
    """Return one score per case, with gradients that were derived by hand.

    `fn(inputs)` returns the scores, and their gradients in a tree like `inputs`. Every array leads
    with the cases. A score that is not finite becomes NaN, with a gradient of zero.
    """
    return _with_gradient(jax.jit(fn, inline=True), inputs)  # traced once for value and rule


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(fn: Callable[[T], tuple[Array, object]], inputs: T) -> Array:
    value = fn(inputs)[0]
    return jnp.where(jnp.isfinite(value), value, jnp.nan)


def _with_gradient_jvp(fn: Callable[[T], _Dual], primals: tuple[T], tangents: tuple[T]) -> _Dual:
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
def with_itself(fn: Callable[..., Array], point: object, *rest: object) -> Array:
    """Return `fn(point, point, *rest)`, using the symmetry of `fn` to halve its JVP's work."""
    return fn(point, point, *rest)


def _with_itself_jvp(
    fn: Callable[..., Array], primals: list[object], tangents: list[object]
) -> _Dual:
    twice = jax.tree.map(lambda t: t if is_zero(t) else 2 * t, tangents[0])
    return jvp_where_moving(lambda a: fn(a[0], primals[0], *a[1:]), primals, (twice, *tangents[1:]))


with_itself.defjvp(_with_itself_jvp, symbolic_zeros=True)


def by_forward_mode(fn: Callable[..., T]) -> Callable[..., T]:
    """Make an elementwise function of a few arrays take each partial derivative in forward mode.

    Reverse mode then works through loops of unknown length, and ignores a NaN in a branch of
    `jnp.where` that is not taken.
    """
    traced = jax.jit(fn, inline=True)
    wrapped = jax.custom_jvp(traced)

    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[T, T]:
        changes = moving_leaves(primals, tangents)
        if not changes:
            value = traced(*primals)
            return value, jax.tree.map(jnp.zeros_like, value)
        changed = []
        for i, change in changes.items():
            of_one, one = of_leaves(lambda a: traced(*a), primals, [i])
            value, rate = jax.jvp(of_one, (one,), ({i: jnp.ones_like(one[i])},))
            changed.append(jax.tree.map(lambda a, t=change: a * jnp.broadcast_to(t, a.shape), rate))
        return value, jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *changed)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _guard_jvp(
    primals: list[Array], tangents: list[object], message: str, allowed: int
) -> tuple[Array, object]:
    if not isinstance(tangents[0], ad.Zero):
        allowed -= 1
    if allowed < 0:
        raise TypeError(message)
    return _GUARD.bind(*primals, message=message, allowed=allowed), tangents[0]


# The identity, which can be differentiated only `allowed` more times. A `custom_jvp` would not do,
# because inside a `scan` JAX drops its rule after one derivative.
_GUARD = Primitive("derivative_guard")
_GUARD.def_impl(lambda array, **_: array)
_GUARD.def_abstract_eval(lambda aval, **_: aval)
mlir.register_lowering(_GUARD, lambda context, array, **_: [array])
batching.defvectorized(_GUARD)
ad.primitive_jvps[_GUARD] = _guard_jvp


def forbid_derivative(tree: T, message: str) -> T:
    """Return the tree unchanged. Differentiating through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_GUARD.bind, message=message, allowed=0), tree)


def forbid_derivative_of(value: Array, sources: object, message: str) -> Array:
    """Return the value unchanged. Differentiating any of `sources` raises `TypeError(message)`."""
    return lax.optimization_barrier((value, forbid_derivative(sources, message)))[0]


def once_differentiable(tree: T, message: str) -> T:
    """Return the tree unchanged. A second derivative through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_GUARD.bind, message=message, allowed=1), tree)


def with_added_derivative(value: Array, fn: Callable[[S, T], Array], fixed: S, moving: T) -> Array:
    """Return `value`, and add to its derivative the derivative of `fn(fixed, moving)` in `moving`.

    `fn` is traced only when a derivative is taken, and must not close over traced values.
    """
    return _with_added_derivative(fn, value, jax.lax.stop_gradient(fixed), moving)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_added_derivative(fn: Callable[[S, T], Array], value: Array, fixed: S, moving: T) -> Array:
    return value


def _with_added_derivative_jvp(
    fn: Callable[[S, T], Array], primals: tuple[Array, S, T], tangents: tuple[Array, S, T]
) -> _Dual:
    value, fixed, moving = primals
    if all(map(is_zero, jax.tree.leaves(tangents[2]))):
        return value, tangents[0]
    added = jvp_where_moving(partial(fn, fixed), moving, tangents[2])[1]
    return value, added if is_zero(tangents[0]) else added + tangents[0]


_with_added_derivative.defjvp(_with_added_derivative_jvp, symbolic_zeros=True)


def not_below_zero(value: Array) -> Array:
    """Remove negative rounding error from a value that cannot be negative, keeping its gradient."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))


def corrected(value: Array, exact: Array) -> Array:
    """Return `exact`, which is the value without its rounding error, with the value's gradient."""
    return value + lax.stop_gradient(exact - value)
