"""Checking and calling the functions that users pass in."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.points import Point, stacked


class ByIdentity:
    """A wrapper that hashes any object by identity, so that it can be static under `jit`."""

    def __init__(self, value: object) -> None:
        self.value: Any = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def require_callable(fn: object, name: str) -> None:
    """Raise `TypeError` unless `fn` can be called."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {type(fn).__name__}.")


def call_on_points(fn: Callable[[Array], Array], z: Point, elementwise: bool, name: str) -> Array:
    """Call a user's function on the points z, and check that it returns one value per point.

    `fn` gets shape (..., d), or with `elementwise` the single variable's values, of shape (...).
    """
    points = stacked(z)
    value = jnp.asarray(fn(points[..., 0] if elementwise else points))
    if value.shape != points.shape[:-1]:
        requirement = "be elementwise in one variable" if elementwise else "map (..., d) to (...)"
        raise ValueError(
            f"{name} must {requirement}, but gave shape {value.shape} for points of shape "
            f"{points.shape[:-1]}. Index variables as z[..., 0], and reduce over axis=-1."
        )
    return value
