"""What the engine asks of a copula."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.points import Point, coordinates
from jaxscore.special.ratios import log_tails_of
from jaxscore.special.roots import find_root, moving_root


class LogTails(NamedTuple):
    """A probability u as log u and log(1 − u), which keeps the digits of both tails."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, u: Array) -> Self:
        return cls(*log_tails_of(u))

    def flipped(self, really: bool = True) -> "LogTails":
        return LogTails(self.upper, self.lower) if really else self


CubePoint: TypeAlias = Any
"""A point of the unit cube: `LogTails` for each variable, in either form of a `Point`."""


class Dependence(ABC):
    """A copula with valid parameters. Leaves lead with the batch; methods are for one case."""

    @abstractmethod
    def _cdf(self, u: CubePoint) -> Array: ...

    def _tail_cdf(self, u: CubePoint) -> Array:
        """The CDF to a small relative error, where that costs more than a score needs."""
        return self._cdf(u)

    @abstractmethod
    def _log_density(self, u: CubePoint) -> Array: ...

    def _from_uniform(self, u: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """For two variables: it inverts the law of the second given the first, by its log odds."""

        def excess(law: Dependence, u: Array, odds: Array) -> Array:
            second = LogTails(-jax.nn.softplus(-odds), -jax.nn.softplus(odds))
            first = u[:, 0]
            cdf = jax.jvp(lambda a: law._cdf((LogTails.of(a), second)), (first,), (0 * first + 1,))
            return cdf[1] - u[:, 1]

        end = jnp.full_like(u[:, 0], -1.5 * math.log(epsilon(u)))
        odds = find_root(partial(excess, *lax.stop_gradient((self, u))), -end, end, xtol=epsilon(u))
        return jnp.stack([u[:, 0], jax.nn.sigmoid(moving_root(partial(excess, self, u), odds))], 1)

    @abstractmethod
    def _ridge(self) -> Array:
        """How narrow its features are between normal margins, in standard deviations."""

    @abstractmethod
    def _reflected(self, first: bool, second: bool) -> "Dependence":
        """The copula with 1 − U in place of these variables. It also works on a batch."""

    def _weighted_draws(
        self, u: Float[Array, "n columns"], box: tuple[LogTails, LogTails] | None
    ) -> tuple[Point, Array]:
        """Points, and weights for a mean over them. They may or may not keep to the box."""
        return coordinates(self._from_uniform(u[:, 1:])), jnp.full(len(u), 1 / len(u), u.dtype)

    def _has_square(self) -> Array | bool:
        """Whether its squared density has an integral that quadrature can reach."""
        raise ValueError(
            "Between two bounded margins, such as histograms, this copula's squared density has "
            "an infinite integral, and so has the quadratic score. Use js.mcrps or js.log_score."
        )

    def _work(self) -> int:
        """The numbers held in an intermediate for each value of the CDF."""
        return 1

    def _coarse(self) -> Self:
        return self
