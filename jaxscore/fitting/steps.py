"""Small operations that the optimisers' steps have in common."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

T = TypeVar("T")


def max_norm(step: Array) -> Array:
    return jnp.abs(step).max()


def downhill(gradient: Array) -> Array:
    """Return the direction of steepest descent, scaled so that its `max_norm` is one.

    If the gradient is zero, the direction is a vector of ones.
    """
    size = max_norm(gradient)
    return jnp.where(size > 0, -gradient / jnp.where(size > 0, size, 1.0), 1.0)


def choose(condition: Array, first: T, second: T) -> T:
    """Return the tree `first` if the condition holds, and otherwise the tree `second`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def with_standard_promotion(update: Callable[..., T]) -> Callable[..., T]:
    """Wrap an optax update, which mixes integers and floats, to work under strict promotion."""

    def lenient(*arguments: object, **options: object) -> T:
        with jax.numpy_dtype_promotion("standard"):
            return update(*arguments, **options)

    return lenient
