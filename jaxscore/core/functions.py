"""Calling a user's function of points."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.points import Point, stacked


class ByIdentity:
    """Any object as a static argument of `jit`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def require_callable(fn: Any, name: str) -> None:
    if not callable(fn):
        raise TypeError(f"{name} must be a function, not {type(fn).__name__}.")


def call_on_points(fn: Callable[[Array], Any], z: Point, elementwise: bool, name: str) -> Array:
    """`fn` of (..., d), or of plain numbers if `elementwise`, checked to give one value each."""
    points = stacked(z)
    value = jnp.asarray(fn(points[..., 0] if elementwise else points))
    if value.shape != points.shape[:-1]:
        duty = "be elementwise in one variable" if elementwise else "map (..., d) to (...)"
        raise ValueError(
            f"{name} must {duty}, but gave shape {value.shape} for points of shape "
            f"{points.shape[:-1]}. Index variables as z[..., 0], and reduce over axis=-1."
        )
    return value
