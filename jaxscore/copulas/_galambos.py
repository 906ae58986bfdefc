"""The Galambos copula, an extreme-value copula with dependence in the upper tail."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneTailed, log_minus_log, ordered, root_of_half
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.special.ratios import log_failure, logrel

_SMALLEST_THETA = 5e-4  # below this, 2^(−1/θ) underflows and the copula is independence


@pytree
class Galambos(OneTailed):
    """The Galambos copula, an extreme-value copula that is dependent in the upper tail.

    C(u, v) = u v exp(((−log u)^−θ + (−log v)^−θ)^(−1/θ))

    See Joe (2014).

    Args:
        theta: The strength of the dependence, θ ≥ 0. θ = 0 gives independence.

    >>> print(f"{js.copulas.Galambos(2).cdf([0.5, 0.9]):.5f}")
    0.49940
    """

    _least = 0.0
    _names = ("galambos",)
    _search_range = SearchRange(
        (math.log(0.1),),
        (math.log(100),),
        lambda x: [jnp.exp(x[..., 0])],
        lambda tau: [jnp.log(1 / (1 - jnp.maximum(tau, 0.0)) - 0.7)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array, Array]:
        """Return θ, log y, log(y / x) and log(log(y / lift)).

        Here x ≥ y are the values of −log u for the two variables, and the lift is log(C / uv).
        """
        theta = jnp.maximum(self.theta, _SMALLEST_THETA)
        larger, smaller = map(log_minus_log, ordered(u))
        power = theta * (smaller - larger)
        return theta, smaller, smaller - larger, power + jnp.log(logrel(jnp.exp(power)) / theta)

    def _shortfall(self, u: CubePoint) -> Array:
        _, smaller, _, fall = self._logs(u)
        return -jnp.exp(smaller) * jnp.expm1(-jnp.exp(fall))

    def _small_lift(self, u: CubePoint) -> Array:
        _, smaller, _, fall = self._logs(u)
        return jnp.exp(smaller - jnp.exp(fall))

    def _upper_tail(self) -> Array:
        return root_of_half(self.theta)

    def _log_density(self, u: CubePoint) -> Array:
        theta, smaller, ratio, log_fall = self._logs(u)
        fall, rise = jnp.exp(log_fall), jnp.log1p(theta)
        apart = log_failure(rise + jnp.log(fall - ratio)) + log_failure(rise + log_fall)
        together = rise + (1 + theta) * (ratio - 2 * fall) - (smaller - fall)
        return jnp.exp(smaller - fall) + jnp.logaddexp(apart, together)
