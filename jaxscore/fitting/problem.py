"""The minimisation problem that `fit` gives to an optimiser, and the outcome that it gets back."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import is_double
from jaxscore.forecasts.base import Forecast

Fittable: TypeAlias = Forecast | Copula


class Evaluation(NamedTuple):
    """The loss and its gradient at the point `x`."""

    x: Float[Array, " n"]
    loss: Array
    gradient: Float[Array, " n"]
    noise: Array  # how far the loss may be from what its gradients imply

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.loss) & jnp.isfinite(self.gradient).all()


class Problem(NamedTuple):
    """A loss as a function of a base forecast and a point.

    A point is a vector of unconstrained, unit-free steps from the base forecast, one per free
    parameter. An optimiser starts with `start` as its base, and may move the base as it goes.
    """

    loss: Callable[[Fittable, Array], tuple[Array, Array]]  # the mean score and mean absolute score
    forecast: Callable[[Fittable, Array], Fittable]  # the forecast at a point
    free_arrays: Callable[[Fittable], dict[str, Array]]  # they ravel in the order of a point
    start: Fittable
    origin: Float[Array, " n"]  # the point of all zeros

    def evaluate(self, base: Fittable, x: Array) -> Evaluation:
        (loss, size), gradient = jax.value_and_grad(self.loss, 1, has_aux=True)(base, x)
        return Evaluation(x, loss, gradient, size * (1e-5 if is_double(x) else 1e-4))

    @property
    def placeholder(self) -> Evaluation:
        """Return an evaluation at the origin whose loss is NaN, to initialise a loop."""
        nan = jnp.full((), jnp.nan, self.origin.dtype)
        return Evaluation(self.origin, nan, self.origin, nan)


class Outcome(NamedTuple):
    """The forecast at which a search ended, its loss, and the number of gradients evaluated."""

    forecast: Fittable
    loss: Array
    converged: Array
    steps: Array
