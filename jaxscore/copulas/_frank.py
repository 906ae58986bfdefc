"""The Frank copula, which allows positive and negative dependence."""

import math
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneParameter
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.special.ratios import log_exprel, logrel


@pytree
class Frank(OneParameter):
    """The Frank copula, which allows dependence of either sign and has no tail dependence.

    C(u, v) = −log(1 + (exp(−θu) − 1) (exp(−θv) − 1) / (exp(−θ) − 1)) / θ

    See Nelsen (2006).

    Args:
        theta: Any real number θ, whose sign is the sign of the dependence. θ = 0 gives
            independence.

    >>> print(f"{js.copulas.Frank(80).cdf([0.5, 0.5]):.5f}")
    0.49134
    """

    _least = -math.inf
    _names = ("frank",)
    _search_range = SearchRange(
        (-math.asinh(80),),
        (math.asinh(80),),
        lambda x: [5 * jnp.sinh(x[..., 0])],
        lambda tau: [2 * jnp.arctanh(tau)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"theta": bijectors.real(self.theta, jnp.hypot(self.theta, 4.0))}

    def _log_rise(self, log_u: Array) -> Array:
        """Return log((1 − exp(−θu)) / θ), given log u."""
        return log_u + log_exprel(-self.theta * jnp.exp(log_u))

    def _log_rest(self, u: CubePoint) -> Array:
        """Return −θ C(u, v), computed as the logarithm of a sum of positive terms."""
        first, second = (-self.theta * jnp.exp(tails.lower) for tails in u)
        terms = first + self._log_rise(u[1].lower), second + self._log_rise(u[1].upper)
        return jnp.logaddexp(*terms) - log_exprel(-self.theta)

    def _from_logs(self, log_b: Array, log_rest: Array) -> Array:
        """Return −log(1 − θ b) / θ, given log b and `log_rest` = log(1 − θ b).

        It uses b where θ b is small, so that θ may be zero.
        """
        small = jnp.abs(log_rest) < 0.5
        b = jnp.exp(jnp.where(small, log_b, -jnp.inf))
        direct = -log_rest / jnp.where(small, 1.0, self.theta)
        return jnp.where(small, b * logrel(-self.theta * b), direct)

    def _cdf(self, u: CubePoint) -> Array:
        log_b = self._log_rise(u[0].lower) + self._log_rise(u[1].lower) - log_exprel(-self.theta)
        return self._from_logs(log_b, self._log_rest(u))

    def _log_density(self, u: CubePoint) -> Array:
        total = jnp.exp(u[0].lower) + jnp.exp(u[1].lower)
        return -self.theta * total - log_exprel(-self.theta) - 2 * self._log_rest(u)

    def _from_uniform(self, u: Array) -> Array:
        """Invert the conditional CDF of v given u in closed form."""
        own, other = jnp.log(u[:, 1]), jnp.log1p(-u[:, 1]) - self.theta * u[:, 0]
        total = jnp.logaddexp(own, other)
        log_rest = jnp.logaddexp(own - self.theta, other) - total
        v = self._from_logs(own + log_exprel(-self.theta) - total, log_rest)
        return jnp.stack([u[:, 0], v], 1)

    def _has_square(self) -> bool:
        return True

    def _ridge(self) -> Array:
        return 1 / (1 + jnp.abs(self.theta) / 4)

    def _reflected(self, first: bool, second: bool) -> Self:
        return with_fields(self, theta=-self.theta) if first != second else self
