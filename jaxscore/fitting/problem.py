"""What the optimisers are given, and what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double


class Sample(NamedTuple):
    """The loss and its gradient at a point."""

    x: Float[Array, " n"]
    loss: Array
    gradient: Float[Array, " n"]
    noise: Array  # how far the loss may be from what its gradients imply

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.loss) & jnp.isfinite(self.gradient).all()


class Problem(NamedTuple):
    """Points are unit-free steps from a base forecast."""

    loss: Callable[[Any, Array], tuple[Array, Array]]  # with the mean size of the scores
    forecast: Callable[[Any, Array], Any]
    values: Callable[[Any], Any]  # a forecast's free arrays, in the order of a point's entries
    start: Any
    origin: Float[Array, " n"]

    def sample(self, base: Any, x: Array) -> Sample:
        (loss, size), gradient = jax.value_and_grad(self.loss, 1, has_aux=True)(base, x)
        return Sample(x, loss, gradient, size * (1e-5 if is_double(x) else 1e-4))

    @property
    def unknown(self) -> Sample:
        nan = jnp.full((), jnp.nan, self.origin.dtype)
        return Sample(self.origin, nan, self.origin, nan)


class Outcome(NamedTuple):
    forecast: Any
    loss: Array
    converged: Array
    steps: Array


def length(step: Array) -> Array:
    return jnp.abs(step).max()


def downhill(gradient: Array) -> Array:
    """The steepest direction, of length one; any direction where the gradient is zero."""
    size = length(gradient)
    return jnp.where(size > 0, -gradient / jnp.where(size > 0, size, 1.0), 1.0)


def choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def with_standard_promotion(update: Callable[..., Any]) -> Callable[..., Any]:
    """An optax update, which mixes integers and floats even if the caller forbids that."""

    def lenient(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            return update(*arguments, **options)

    return lenient
