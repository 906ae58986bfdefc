"""How distress changes the distribution of U, the value of variable 0's own CDF."""

import math
from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._elliptical import EllipticalDependence
from jaxscore.copulas._generator import Survival
from jaxscore.copulas._law import CopulaLaw
from jaxscore.copulas._users import UsersDependence
from jaxscore.core.arrays import epsilon, open_interval
from jaxscore.core.points import as_point
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.risk._tilted_draws import Draws, draws_below
from jaxscore.special import normal
from jaxscore.special.correlated import margin_quantile
from jaxscore.special.roots import find_root, implicit_root


def least_chance(like: Array) -> float:
    """Return the smallest probability that can be divided by with finite derivatives."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


@pytree
class Link(ABC):
    """The distribution of U given distress, for one case."""

    chance: Array  # the probability of distress

    @abstractmethod
    def cdf(self, u: LogTails) -> Array:
        """Return P(U ≤ u | distress)."""

    @abstractmethod
    def mirrored(self) -> "Link":
        """Return the distribution of 1 − U."""

    def deepest(self, millionth: Array) -> Array:
        """Return the least log u at which `cdf` has a small relative error.

        `millionth` is the log u at which the CDF is a millionth of the greatest value in use.
        """
        if self._cancels():
            return jnp.full_like(millionth, 0.75 * math.log(epsilon(millionth)))
        return jnp.full_like(millionth, math.log(least_chance(millionth)))

    def _cancels(self) -> bool:
        """Return whether the formula for `cdf` may subtract numbers that are nearly equal."""
        return False

    def bracket(self, level: Array) -> tuple[Array, Array]:
        """Return the Fréchet bounds on the `level` quantile."""
        return level * self.chance, 1 - self.chance * (1 - level)

    def quantile(self, level: Array) -> Array:
        """Return the `level` quantile, with implicit derivatives."""

        def excess(link: Link, p: Array, u: Array) -> Array:
            return link.cdf(LogTails.of(u)) / p - 1

        fixed, p = lax.stop_gradient((self, level))
        u = find_root(lambda u: excess(fixed, p, u), *fixed.bracket(p))
        return open_interval(implicit_root(lambda u: excess(self, level, u), u))


@pytree
class Unlinked(Link):
    """U stays uniform. This serves a margin that is already conditional on distress."""

    def cdf(self, u: LogTails) -> Array:
        return jnp.exp(u.lower)

    def mirrored(self) -> Link:
        return self

    def quantile(self, level: Array) -> Array:
        return level


@pytree
class _Pair(Link):
    """A copula C of two variables, for which the CDF is C(u, v) / v."""

    copula: CopulaLaw
    v: LogTails

    def cdf(self, u: LogTails) -> Array:
        v = LogTails(*(jnp.broadcast_to(a, u.lower.shape) for a in self.v))
        return self.copula.tail_cdf((u, v)) / self.chance

    def mirrored(self) -> Link:
        return with_fields(self, copula=self.copula.reflected(True, False))

    def _cancels(self) -> bool:
        return isinstance(self.copula.dependence, UsersDependence)


@pytree
class _Many(Link):
    """A copula C of more variables that has a formula. The CDF is C(u, v) / C(1, v)."""

    copula: CopulaLaw
    v: LogTails
    flipped: bool = static(default=False)

    def joint(self, u: LogTails) -> Array:
        """Return C(u, v)."""

        def beside(first: Array, rest: Array) -> Array:
            rest = lax.broadcast_in_dim(rest, rest.shape + first.shape, (0,))
            return jnp.concatenate([jnp.maximum(first, -1e8)[None], rest])

        return self.copula.tail_cdf(as_point(LogTails(*map(beside, u, self.v))))

    def cdf(self, u: LogTails) -> Array:
        value = self.joint(u.flipped(self.flipped)) / jnp.maximum(self.chance, least_chance(u[0]))
        return 1 - value if self.flipped else value

    def mirrored(self) -> Link:
        return with_fields(self, flipped=not self.flipped)

    def _cancels(self) -> bool:
        return self.flipped or isinstance(self.copula.dependence, Survival)


@pytree
class Sampled(Link):
    """A Gaussian or t copula of more than two variables, given draws of the others in distress.

    The CDF is a mean of normal CDFs over the draws, so it is smooth and rises from 0 to exactly 1.
    """

    draws: Draws
    df: Array | None

    @property
    def weights(self) -> Array:
        return jax.nn.softmax(self.draws.log_weights)

    def cdf(self, u: LogTails) -> Array:
        x, (_, mean, scale, divisor) = _standard_quantile(u, self.df).ravel(), self.draws
        terms = normal.cdf(normal.standardise(jnp.outer(x, divisor) - mean[None], scale))
        return jnp.dot(terms, self.weights, precision="highest").reshape(u.lower.shape)

    def mirrored(self) -> Link:
        return with_fields(self, draws=self.draws._replace(mean=-self.draws.mean))

    def deepest(self, millionth: Array) -> Array:
        """Return the log u below which the draws are too sparse.

        For a normal, the draws that matter at x have means near x (1 − `scale`²).
        """
        if self.df is not None:
            return millionth
        reach = 0.7 * self.draws.mean.min() / jnp.maximum(1 - self.draws.scale**2, 1e-6)
        return jnp.clip(normal.log_tails(reach)[0], super().deepest(millionth), millionth)


def _standard_quantile(u: LogTails, df: Array | None) -> Array:
    """Return the quantile of a standard t, or of a normal if `df` is None. It is always finite."""
    return margin_quantile(jnp.maximum(u.lower, -1e8), jnp.maximum(u.upper, -1e8), df)


def link_of(copula: CopulaLaw, v: LogTails) -> Link:
    """Return the link of a copula whose variables 1 onwards are at or below `v`."""
    if len(v.lower) == 1:
        return _Pair(jnp.exp(v.lower[0]), copula, LogTails(v.lower[0], v.upper[0]))
    if isinstance(inner := copula.dependence, EllipticalDependence):
        draws = draws_below(_standard_quantile(v, inner.df), inner.correlation, inner.df)
        return Sampled(jnp.exp(jax.nn.logsumexp(draws.log_weights)), draws, inner.df)
    link = _Many(one := jnp.ones_like(v.lower[0]), copula, v)
    return with_fields(link, chance=link.joint(LogTails.of_odds(50 * one)))
