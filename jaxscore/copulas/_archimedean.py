"""Base classes for the bivariate families with a parameter θ, and their reflections."""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, as_floats
from jaxscore.core.pytree import pytree, set_fields, static, with_fields


@pytree
class OneParameter(Copula, Dependence):
    """A bivariate copula with a finite parameter θ that is at least `_least`."""

    _least: ClassVar[float]

    theta: Float[Array, "..."]

    def __init__(self, theta: Numbers) -> None:
        demand = "be finite" + (f" and at least {self._least:g}" if self._least > -math.inf else "")
        set_fields(self, theta=as_floats(theta, "theta", self._allows, demand))

    @classmethod
    def _allows(cls, theta: Array | np.ndarray) -> Array | np.ndarray:
        return (theta >= cls._least) & (theta > -math.inf) & (theta < math.inf)

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.theta)

    def _checked(self) -> tuple[Self, Array]:
        valid = jnp.asarray(self._allows(self.theta))
        return with_fields(self, theta=jnp.where(valid, self.theta, 2.0)), valid


class OneTailed(OneParameter):
    """A family with positive dependence, written as C(u, v) = min(u, v) exp(−shortfall).

    The shortfall measures the distance from perfect dependence, and the lift, log(C / uv), measures
    the distance from independence. With both, every reflection of the copula can be computed
    without cancellation.
    """

    @abstractmethod
    def _shortfall(self, u: CubePoint) -> Array:
        """Return log(min(u, v) / C(u, v)), which is never negative."""

    def _small_lift(self, u: CubePoint) -> Array:
        """Return the lift log(C / uv), for use where it is smaller than the shortfall.

        This default cancels as the lift nears 0, so a family may override it with a better form.
        """
        return -ordered(u)[1].lower - self._shortfall(u)

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return jnp.zeros_like(self.theta)

    def _upper_tail(self) -> Array:
        """Return the coefficient of upper tail dependence."""
        return jnp.zeros_like(self.theta)

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"theta": bijectors.at_least(self.theta, self._least)}

    def _cdf(self, u: CubePoint) -> Array:
        return jnp.exp(ordered(u)[0].lower - self._shortfall(u))

    def _ridge(self) -> Array:
        """Return the width that suits the families with a dependent upper tail."""
        return 1 / (1 + 1.6 * (self.theta - self._least))

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return Reflected(self, (first, second)) if first or second else self


def log_minus_log(u: LogTails) -> Array:
    """Return log(−log u), accurately even where u rounds to one."""
    near_one = u.upper < -40
    return jnp.where(near_one, u.upper, jnp.log(-jnp.where(near_one, -1.0, u.lower)))


def root_of_half(power: Array) -> Array:
    """Return 2^(−1 / power), whose value and derivatives are zero at a power of zero."""
    vanishes = power < 1e-4
    return jnp.where(vanishes, 0.0, jnp.exp2(-1 / jnp.where(vanishes, 1.0, power)))


def two_minus_root(power: Array) -> Array:
    """Return 2 − 2^(1 / power), accurately near a power of one."""
    return -2 * jnp.expm1(math.log(2) * (1 - power) / power)


def ordered(u: CubePoint) -> tuple[LogTails, LogTails]:
    """Return the smaller and the larger of two probabilities.

    Selecting them, unlike taking a minimum and a maximum, keeps every derivative right at a tie.
    """
    first, second = u
    swap = first.lower - first.upper > second.lower - second.upper
    smaller = LogTails(*(jnp.where(swap, b, a) for a, b in zip(first, second, strict=True)))
    larger = LogTails(*(jnp.where(swap, a, b) for a, b in zip(first, second, strict=True)))
    return smaller, larger


@pytree
class Reflected(Dependence):
    """A `OneTailed` copula with 1 − U in place of each variable that `flips` marks."""

    copula: OneTailed
    flips: tuple[bool, bool] = static()

    def _original(self, u: CubePoint) -> CubePoint:
        return tuple(map(LogTails.flipped, u, self.flips))

    def _cdf(self, u: CubePoint) -> Array:
        """Return the CDF in a form that does not cancel, so small probabilities stay accurate."""
        original = self._original(u)
        (least, most), shortfall = ordered(original), self.copula._shortfall(original)
        if all(self.flips):  # (1 − u)(1 − v) + C − uv
            lift = -most.lower - shortfall
            lift = jnp.where(lift < shortfall, self.copula._small_lift(original), lift)
            covariance = -jnp.exp(least.lower - shortfall) * jnp.expm1(-lift)
            return jnp.exp(u[0].lower + u[1].lower) + covariance
        kept = original[self.flips.index(False)].lower
        return -jnp.exp(kept) * jnp.expm1((least.lower - kept) - shortfall)

    def _log_density(self, u: CubePoint) -> Array:
        return self.copula._log_density(self._original(u))

    def _from_uniform(self, u: Array) -> Array:
        draws = self.copula._from_uniform(u)
        return jnp.where(jnp.array([self.flips]), 1 - draws, draws)

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return self.copula._kendall_tau(dtype) * (1 if all(self.flips) else -1)

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return self.copula._upper_tail() if all(self.flips) else jnp.zeros((), dtype)

    def _ridge(self) -> Array:
        return self.copula._ridge()

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return self.copula._reflected(first != self.flips[0], second != self.flips[1])
