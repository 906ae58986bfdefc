"""The hooks that each copula family defines, and the form in which they take probabilities."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.points import Point, coordinates
from jaxscore.special.ratios import log_tails_of
from jaxscore.special.roots import find_root, implicit_root


class LogTails(NamedTuple):
    """A probability u, held as log u and log(1 − u) so that both tails stay accurate."""

    lower: Array
    upper: Array

    @classmethod
    def of(cls, u: Array) -> Self:
        """Return the log tails of u. The values 0 and 1 are moved just inside the interval."""
        return cls(*log_tails_of(u))

    @classmethod
    def of_odds(cls, odds: Array) -> Self:
        """Return the log tails of the probability that has these log odds."""
        return cls(-jax.nn.softplus(-odds), -jax.nn.softplus(odds))

    def flipped(self, flip: bool = True) -> "LogTails":
        """Return the log tails of 1 − u if `flip` is true, and otherwise those of u."""
        return LogTails(self.upper, self.lower) if flip else self


CubePoint: TypeAlias = tuple[LogTails, ...]
"""A point of the unit cube, with one `LogTails` per variable.

Like a `Point`, a point with many variables is stacked instead: it is one `LogTails` whose arrays
lead with the variables. A copula of more than two variables must read it with `map_variables`.
"""

CubeBox: TypeAlias = tuple[LogTails, LogTails]
"""The lower and upper corners of a box in the unit cube, each with one value per variable."""


class Dependence(ABC):
    """The formulas of a copula whose parameters are valid.

    Every leaf leads with the batch shape, and the methods are written for one case. They start with
    an underscore because public copulas inherit them. Other packages call them through `CopulaLaw`.
    """

    @abstractmethod
    def _cdf(self, u: CubePoint) -> Array:
        """Return the CDF C(u)."""

    def _tail_cdf(self, u: CubePoint) -> Array:
        """Return C(u) with a small relative error, which may cost more than a score needs."""
        return self._cdf(u)

    @abstractmethod
    def _log_density(self, u: CubePoint) -> Array:
        """Return the logarithm of the density at u."""

    def _from_uniform(self, u: Float[Array, "n d"]) -> Float[Array, "n d"]:
        """Turn independent uniform numbers into draws from the copula.

        This default serves two variables. It keeps the first, and inverts the conditional CDF ∂C/∂u
        of the second by a search over its log odds.
        """

        def excess(law: Dependence, u: Array, odds: Array) -> Array:
            second = LogTails.of_odds(odds)
            first = u[:, 0]
            cdf = jax.jvp(lambda a: law._cdf((LogTails.of(a), second)), (first,), (0 * first + 1,))
            return cdf[1] - u[:, 1]

        end = jnp.full_like(u[:, 0], -1.5 * math.log(epsilon(u)))
        odds = find_root(partial(excess, *lax.stop_gradient((self, u))), -end, end, xtol=epsilon(u))
        return jnp.stack(
            [u[:, 0], jax.nn.sigmoid(implicit_root(partial(excess, self, u), odds))], 1
        )

    @abstractmethod
    def _ridge(self) -> Array:
        """Return the width of the density's ridge between normal margins, in standard deviations.

        It is 1 for independence and falls as the dependence grows. Quadrature sizes its panels by
        it.
        """

    @abstractmethod
    def _reflected(self, first: bool, second: bool) -> "Dependence":
        """Return the copula with 1 − U in place of the chosen variables, for a case or a batch.

        More than two variables are reflected all together, so the two flags are then equal.
        """

    def _weighted_draws(
        self, u: Float[Array, "n columns"], box: CubeBox | None
    ) -> tuple[Point, Array]:
        """Return points and weights for the mean of a function that is zero outside `box`.

        A family may keep its points inside the box, but need not.
        """
        return coordinates(self._from_uniform(u[:, 1:])), jnp.full(len(u), 1 / len(u), u.dtype)

    def _has_square(self) -> Array | bool:
        """Return whether quadrature can integrate the squared density, or raise if it diverges."""
        raise ValueError(
            "Between two bounded margins, such as histograms, this copula's squared density has "
            "an infinite integral, and so has the quadratic score. Use js.mcrps or js.log_score."
        )

    def _work(self) -> int:
        """Return how many numbers an intermediate array holds per value of the CDF."""
        return 1

    def _setup_work(self) -> int:
        """Return how many numbers `_from_uniform` holds per case, however few the draws."""
        return 0

    def _coarse(self) -> Self:
        """Return the copula with a cheaper CDF, if its CDF is estimated from sampled points."""
        return self
