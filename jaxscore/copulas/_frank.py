"""The Frank copula, which allows positive and negative dependence."""

import math
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas import _frailty
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._generator import (
    AnyDimension,
    Generator,
    log_depth,
    log_partitions,
    log_series,
)
from jaxscore.core import bijectors
from jaxscore.core.arrays import Numbers, above_zero
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.special.ratios import exprel, log_exprel, log_failure, logrel


@pytree
class Frank(AnyDimension):
    """The Frank copula, which allows dependence of either sign and has no tail dependence.

    C(u, v) = −log(1 + (exp(−θu) − 1) (exp(−θv) − 1) / (exp(−θ) − 1)) / θ

    It joins any number d of margins. The fraction then has one factor per variable on top, and its
    denominator is raised to the power d − 1. See Nelsen (2006).

    Args:
        theta: Any real number θ, whose sign is the sign of the dependence. θ = 0 gives
            independence. With more than two variables, θ cannot be negative.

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

    def _generator(self, dim: int) -> Generator:
        return FrankGenerator(self, dim)

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        return {"theta": bijectors.real(self.theta, jnp.hypot(self.theta, 4.0))}

    def _log_rest(self, u: CubePoint) -> Array:
        """Return −θ C(u, v), computed as the logarithm of a sum of positive terms."""
        first, second = (-self.theta * jnp.exp(tails.lower) for tails in u)
        terms = (
            first + _log_rise(self.theta, u[1].lower),
            second + _log_rise(self.theta, u[1].upper),
        )
        return jnp.logaddexp(*terms) - log_exprel(-self.theta)

    def _cdf(self, u: CubePoint) -> Array:
        log_b = (
            _log_rise(self.theta, u[0].lower)
            + _log_rise(self.theta, u[1].lower)
            - log_exprel(-self.theta)
        )
        return _from_logs(self.theta, log_b, self._log_rest(u))

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return jnp.zeros((), dtype)

    def _log_density(self, u: CubePoint) -> Array:
        total = jnp.exp(u[0].lower) + jnp.exp(u[1].lower)
        return -self.theta * total - log_exprel(-self.theta) - 2 * self._log_rest(u)

    def _from_uniform(self, u: Array) -> Array:
        """Invert the conditional CDF of v given u in closed form."""
        own, other = jnp.log(u[:, 1]), jnp.log1p(-u[:, 1]) - self.theta * u[:, 0]
        total = jnp.logaddexp(own, other)
        log_rest = jnp.logaddexp(own - self.theta, other) - total
        v = _from_logs(self.theta, own + log_exprel(-self.theta) - total, log_rest)
        return jnp.stack([u[:, 0], v], 1)

    def _has_square(self) -> bool:
        return True

    def _ridge(self) -> Array:
        return 1 / (1 + jnp.abs(self.theta) / 4)

    def _reflected(self, first: bool, second: bool) -> Self:
        return with_fields(self, theta=-self.theta) if first != second else self


def _log_rise(theta: Array, log_u: Array) -> Array:
    """Return log((1 − exp(−θu)) / θ), given log u."""
    return log_u + log_exprel(-theta * jnp.exp(log_u))


def _from_logs(theta: Array, log_b: Array, log_rest: Array) -> Array:
    """Return −log(1 − θ b) / θ, given log b and `log_rest` = log(1 − θ b).

    It uses b where θ b is small, so that θ may be zero.
    """
    small = jnp.abs(log_rest) < 0.5
    b = jnp.exp(jnp.where(small, log_b, -jnp.inf))
    direct = -log_rest / jnp.where(small, 1.0, theta)
    return jnp.where(small, b * logrel(-theta * b), direct)


@pytree
class FrankGenerator(Generator):
    """The generator ψ(t) = −log(1 − p exp(−t)) / θ, where p = 1 − exp(−θ)."""

    def psi(self, log_t: Array) -> Array:
        theta, t = self.theta, jnp.exp(log_t)
        log_rest = jnp.logaddexp(log_failure(log_t), -theta - t)
        return _from_logs(theta, log_exprel(-theta) - t, log_rest)

    def log_phi(self, u: LogTails) -> Array:
        theta = self.theta
        lower, upper = (_log_rise(theta, tail) - log_exprel(-theta) for tail in u)
        return log_depth(LogTails(lower, upper - theta * jnp.exp(u.lower)))

    def log_phi_slope(self, u: LogTails) -> Array:
        return -_log_rise(-self.theta, u.lower)

    def log_psi_derivative(self) -> Callable[[Array, Array | float], Array]:
        """Use |ψ^(d)| = Σₖ S(d, k) (k − 1)! θᵏ⁻¹ rᵏ, with r = (p / θ) / (eᵗ − p)."""
        theta, k = self.theta, jnp.arange(1, self.dim, dtype=self.theta.dtype)
        rising = jnp.cumsum(jnp.log(k)) + (k - 1) * jnp.log(above_zero(theta))
        coefficients = rising + log_partitions(self.dim).astype(k.dtype)

        def derivative(log_t: Array, log_s: Array | float) -> Array:
            parts = (log_t - log_s) + log_exprel(jnp.exp(log_t)), -theta - log_s
            log_rs = log_exprel(-theta) - jnp.logaddexp(*parts)
            return log_rs + log_series(coefficients, log_rs, log_s, theta)

        return derivative

    def survival(self, log_t: Point) -> Array:
        """Average over the frailty P(V = k) = pᵏ / (k θ), in which pᵏ = exp(−rate k)."""
        theta, first = above_zero(self.theta), exprel(-self.theta)
        log_rate = log_depth(LogTails(jnp.log(theta * first), -theta))

        def density(log_v: Array) -> Array:
            return first**2 * jnp.exp(jnp.exp(log_rate + log_v) * jnp.expm1(math.log(2) - log_v))

        edges = _frailty.gamma_edges(jnp.zeros_like(theta), self.dim) - log_rate
        rest = _frailty.from_two_upwards(density, _frailty.last_rise(log_t), edges, edges[-1])
        return _frailty.all_exceed(log_t, _frailty.with_first(rest, first, self.theta))
