"""Refusing a derivative that would be wrong."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def refuse_derivative(tree: T, message: str) -> T:
    """The tree unchanged; differentiating through it raises `TypeError(message)`."""
    return jax.tree.map(partial(_identity, message), tree)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(message: str, array: Array) -> Array:
    return array


def _refuse(message: str, primals: Any, tangents: Any) -> tuple[Array, Any]:
    if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        return primals[0], tangents[0]
    raise TypeError(message)


_identity.defjvp(_refuse, symbolic_zeros=True)


def not_below_zero(value: Array) -> Array:
    """Remove negative rounding error from a value that cannot be negative; keep its slope."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0.0))
