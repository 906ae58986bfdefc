"""What the one-parameter families share."""

import math
from abc import abstractmethod
from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, Shape, as_floats
from jaxscore.core.pytree import pytree, set_fields, static, with_fields


@pytree
class OneParameter(Copula, Dependence):
    _least: ClassVar[float]

    theta: Float[Array, "..."]

    def __init__(self, theta: Numbers) -> None:
        demand = "be finite" + (f" and at least {self._least:g}" if self._least > -math.inf else "")
        set_fields(self, theta=as_floats(theta, "theta", self._allows, demand))

    @classmethod
    def _allows(cls, theta: Numbers) -> Numbers:
        return (theta >= cls._least) & (abs(theta) < math.inf)

    @property
    def batch_shape(self) -> Shape:
        return jnp.shape(self.theta)

    def _checked(self) -> tuple[Self, Array]:
        valid = self._allows(self.theta)
        return with_fields(self, theta=jnp.where(valid, self.theta, 2.0)), valid


class OneTailed(OneParameter):
    """A family of positive dependence, with C(u, v) = min(u, v) exp(−shortfall)."""

    @abstractmethod
    def _shortfall(self, u: CubePoint) -> Array: ...

    def _small_lift(self, u: CubePoint) -> Array:
        """log(C / uv) where it is below the shortfall. This plain form cancels as it nears 0."""
        return -ordered(u)[1].lower - self._shortfall(u)

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"theta": bijectors.at_least(self.theta, self._least)}

    def _cdf(self, u: CubePoint) -> Array:
        return jnp.exp(ordered(u)[0].lower - self._shortfall(u))

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return Reflected(self, (first, second)) if first or second else self


def log_depth(u: LogTails) -> Array:
    """log(−log u), even where u rounds to one."""
    near_one = u.upper < -40
    return jnp.where(near_one, u.upper, jnp.log(-jnp.where(near_one, -1.0, u.lower)))


def ordered(u: CubePoint) -> tuple[LogTails, LogTails]:
    """The smaller and the larger. A selection keeps every derivative right at a tie."""
    first, second = u
    swap = first.lower - first.upper > second.lower - second.upper
    return (
        LogTails(*(jnp.where(swap, b, a) for a, b in zip(first, second, strict=True))),
        LogTails(*(jnp.where(swap, a, b) for a, b in zip(first, second, strict=True))),
    )


@pytree
class Reflected(Dependence):
    """A one-tailed copula with 1 − U in place of some variables."""

    copula: OneTailed
    flips: tuple[bool, bool] = static()

    def _original(self, u: CubePoint) -> CubePoint:
        return tuple(map(LogTails.flipped, u, self.flips))

    def _cdf(self, u: CubePoint) -> Array:
        """Each form is a sum of positive terms, so a small probability keeps its digits."""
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

    def _ridge(self) -> Array:
        return self.copula._ridge()

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return self.copula._reflected(first != self.flips[0], second != self.flips[1])
