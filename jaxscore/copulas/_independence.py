"""The independence copula, which joins margins that have no dependence."""

from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubeBox, CubePoint, Dependence
from jaxscore.core.arrays import Shape
from jaxscore.core.points import Point, coordinates, map_variables, product, total
from jaxscore.core.pytree import pytree


@pytree
class Independence(Copula, Dependence):
    """The copula of independent variables.

    C(u) = u₁ u₂ ... u_d

    It has no parameters and joins any number of margins.

    >>> print(f"{js.copulas.Independence().cdf([0.5, 0.9]):.2f}")
    0.45
    """

    _names = ("independence",)

    def __init__(self) -> None: ...

    @property
    def batch_shape(self) -> Shape:
        return ()

    def _joins(self, dim: int) -> bool:
        return dim >= 2

    def _checked(self) -> tuple[Self, Array]:
        return self, jnp.array(True)

    def _cdf(self, u: CubePoint) -> Array:
        return product(map_variables(lambda tails: jnp.exp(tails.lower), u))

    def _log_density(self, u: CubePoint) -> Array:
        return total(map_variables(lambda tails: jnp.zeros_like(tails.lower), u))

    def _from_uniform(self, u: Array) -> Array:
        return u

    def _weighted_draws(self, u: Array, box: CubeBox | None) -> tuple[Point, Array]:
        if box is None:
            return super()._weighted_draws(u, box)
        low, high = (jnp.exp(end.lower)[None] for end in box)
        weights = jnp.full(len(u), (high - low).prod() / len(u))
        return coordinates(low + u[:, 1:] * (high - low)), weights

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return jnp.zeros((), dtype)

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return jnp.zeros((), dtype)

    def _has_square(self) -> bool:
        return True

    def _ridge(self) -> Array:
        return jnp.asarray(1.0)

    def _reflected(self, first: bool, second: bool) -> Self:
        return self
