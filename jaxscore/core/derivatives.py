"""Supplying a derivative that JAX would miss, and refusing one that would be wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def is_zero(tangent: Any) -> bool:
    """Whether a custom rule's input is known not to move."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def refuse_derivative(tree: T, message: str) -> T:
    """The tree unchanged; differentiating through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_identity, message), tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(message: str, array: Array) -> Array:
    return array


def _refuse(message: str, primals: Any, tangents: Any) -> tuple[Array, Any]:
    if is_zero(tangents[0]):
        return primals[0], tangents[0]
    raise TypeError(message)


_identity.defjvp(_refuse, symbolic_zeros=True)


def once_differentiable(tree: T, message: str) -> T:
    """The tree unchanged; a second derivative through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_once, message), tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _once(message: str, array: Array) -> Array:
    return array


def _once_jvp(message: str, primals: Any, tangents: Any) -> tuple[Array, Any]:
    still = is_zero(tangents[0])
    return (primals[0] if still else refuse_derivative(primals[0], message)), tangents[0]


_once.defjvp(_once_jvp, symbolic_zeros=True)


def with_slope_of(value: Array, fn: Callable[[Any, Any], Array], fixed: Any, moving: Any) -> Array:
    """`value`, whose derivative gains that of `fn(fixed, moving)` in `moving`.

    `fn` is traced only when a derivative is taken, and must not close over traced values.
    """
    return value + _slope_only(fn, jax.lax.stop_gradient((value, fixed)), moving)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slope_only(fn: Callable[[Any, Any], Array], held: Any, moving: Any) -> Array:
    return jnp.zeros_like(held[0])


def _slope_only_jvp(fn: Callable[[Any, Any], Array], primals: Any, tangents: Any) -> Any:
    (value, fixed), moving = primals
    structure: Any = jax.tree.structure(moving)
    leaves = dict(enumerate(jax.tree.leaves(moving)))
    changes = {i: t for i, t in enumerate(structure.flatten_up_to(tangents[1])) if not is_zero(t)}

    def of_changed(changed: dict[int, Array]) -> Array:
        return fn(fixed, structure.unflatten((leaves | changed).values()))

    zero = jnp.zeros_like(value)
    if not changes:
        return zero, zero
    return zero, jax.jvp(of_changed, ({i: leaves[i] for i in changes},), (changes,))[1]


_slope_only.defjvp(_slope_only_jvp, symbolic_zeros=True)


def not_below_zero(value: Array) -> Array:
    """Remove negative rounding error from a value that cannot be negative; keep its slope."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))
