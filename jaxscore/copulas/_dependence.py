"""The hooks that each copula family defines, and the form in which they take probabilities."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, open_interval
from jaxscore.core.derivatives import derivative
from jaxscore.core.points import Point, coordinates
from jaxscore.special.ratios import log_tails_of
from jaxscore.special.roots import find_root, implicit_root

_TAU_NODES = 80  # per variable, in the integral for Kendall's τ
TAU_WORK = _TAU_NODES**2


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
            return derivative(lambda a: law._cdf((LogTails.of(a), second)), u[:, 0]) - u[:, 1]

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

    def _conditional_cdf(self, first: Array, second: Array) -> Array:
        """Return ∂C/∂v at (u, v), for two variables."""
        return derivative(
            lambda v: self._tail_cdf((LogTails.of(first), LogTails.of(v))), open_interval(second)
        )

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        """Return Kendall's τ.

        This default is 4 E C(U, V) − 1, by the trapezoid rule in the log odds of the uniform
        numbers that make a draw. The integrand is smooth in them however strong the dependence.
        """
        reach = 20.0 if jnp.finfo(dtype).bits == 64 else 14.0
        p = jax.nn.sigmoid(jnp.linspace(-reach, reach, _TAU_NODES, dtype=dtype))
        u = jnp.stack(jnp.meshgrid(p, p), -1).reshape(-1, 2)
        draws, weights = open_interval(self._from_uniform(u)), (u * (1 - u)).prod(1)
        # Subtracting the integrand of independence keeps a small τ accurate.
        gain = self._cdf(tuple(map(LogTails.of, draws.T))) - u.prod(1)
        return 4 * (weights * gain).sum() / weights.sum()

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        """Return the coefficient of lower tail dependence, the limit of dC(q, q)/dq as q → 0.

        This default applies Aitken's extrapolation to three values of q in geometric progression,
        which is exact if the error is a power of q. It takes the smallest three at which the CDF's
        formula does not overflow.
        """

        def slopes(law: Dependence, q: Array) -> Array:
            return derivative(lambda q: law._cdf((LogTails.of(q),) * 2), q)

        depths = jnp.array([[0.16], [0.1], [0.05], [0.02], [0.005]], dtype)
        q = float(jnp.finfo(dtype).eps) ** (depths * jnp.array([[2, 3, 4]], dtype))
        usable = jnp.isfinite(slopes(lax.stop_gradient(self), q)).all(1)
        values = slopes(self, q[usable.argmax()])
        before, last = jnp.diff(values)
        converging = jnp.abs(last) < 0.95 * jnp.abs(before) - epsilon(q) ** 0.5
        rest = last**2 / jnp.where(converging, before - last, 1.0)
        return jnp.clip(values[2] + jnp.where(converging, rest, 0.0), 0.0, 1.0)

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
