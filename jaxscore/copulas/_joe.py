"""The Joe copula, which has dependence in the upper tail."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.copulas import _frailty
from jaxscore.copulas._archimedean import OneTailed, log_minus_log, ordered, two_minus_root
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._generator import (
    AnyDimension,
    Generator,
    log_depth,
    log_partitions,
    log_series,
)
from jaxscore.core.arrays import Numbers, is_double
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree
from jaxscore.special.gamma import stirling_error
from jaxscore.special.ratios import log_exprel, log_failure, logrel


@pytree
class Joe(OneTailed, AnyDimension):
    """The Joe copula, which is dependent in the upper tail only.

    C(u, v) = 1 − (ū^θ + v̄^θ − ū^θ v̄^θ)^(1/θ), where ū = 1 − u and v̄ = 1 − v

    It joins any number of margins, with C(u) = 1 − (1 − Πⱼ (1 − ūⱼ^θ))^(1/θ). See Nelsen (2006).

    Args:
        theta: The strength of the dependence, θ ≥ 1. θ = 1 gives independence.

    >>> print(f"{js.copulas.Joe(2).cdf([0.5, 0.9]):.5f}")
    0.49256
    """

    _least = 1.0
    _names = ("joe",)
    _search_range = SearchRange(
        (0.0,),
        (math.log(200),),
        lambda x: [jnp.exp(x[..., 0])],
        lambda tau: [1.9 * jnp.arctanh(tau)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _generator(self, dim: int) -> Generator:
        return JoeGenerator(self, dim)

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array]:
        """Return log((1 − ū^θ)(1 − v̄^θ)), log m and log((1 − C)^θ).

        Here u is the smaller variable, and m is defined by (1 − C)^θ = ū^θ (1 + m).
        """
        least, most = ordered(u)
        log_hazards = (jnp.log(self.theta) + log_minus_log(a.flipped()) for a in (least, most))
        first, second = map(log_failure, log_hazards)
        both, excess = first + second, self.theta * (most.upper - least.upper) + first
        product = jnp.exp(jnp.minimum(both, -0.5))
        from_above = self.theta * least.upper + jnp.log1p(jnp.exp(excess))
        return both, excess, jnp.where(both < -1, jnp.log1p(-product), from_above)

    def _shortfall(self, u: CubePoint) -> Array:
        (both, excess, power), least, log_theta = self._logs(u), ordered(u)[0], jnp.log(self.theta)
        small = both < -1
        depth = both + jnp.log(logrel(-jnp.exp(jnp.minimum(both, -0.5))))
        depth = jnp.where(small, depth, jnp.log(-jnp.where(small, -1.0, power)))
        log_cdf = log_failure(depth - log_theta)
        # Where C is near u, log u − log C would cancel, so it is computed from log((u − C) / u).
        growth = excess + jnp.log(logrel(jnp.exp(excess))) - log_theta
        gap = least.upper - least.lower + growth + log_exprel(jnp.exp(growth))
        near = -jnp.log1p(-jnp.exp(jnp.minimum(gap, -0.5)))
        return jnp.where(gap < -1, near, least.lower - log_cdf)

    def _upper_tail(self) -> Array:
        return two_minus_root(self.theta)

    def _log_density(self, u: CubePoint) -> Array:
        power, excess = self._logs(u)[2], self.theta - 1
        last = jnp.log(excess + jnp.exp(jnp.maximum(power, -40.0)))
        last += jnp.where(excess == 0, jnp.minimum(power + 40, 0.0), 0.0)
        return (1 / self.theta - 2) * power + excess * (u[0].upper + u[1].upper) + last


@pytree
class JoeGenerator(Generator):
    """The generator ψ(t) = 1 − (1 − exp(−t))^α, where α = 1 / θ."""

    def psi(self, log_t: Array) -> Array:
        return -jnp.expm1(log_failure(log_t) / self.theta)

    def _exp_minus_phi(self, u: LogTails) -> LogTails:
        """Return exp(−φ(u)) = 1 − ū^θ."""
        hazard = jnp.log(self.theta) + log_minus_log(u.flipped())
        return LogTails(log_failure(hazard), self.theta * u.upper)

    def log_phi(self, u: LogTails) -> Array:
        return log_depth(self._exp_minus_phi(u))

    def log_phi_slope(self, u: LogTails) -> Array:
        return jnp.log(self.theta) + (self.theta - 1) * u.upper - self._exp_minus_phi(u).lower

    def log_psi_derivative(self) -> Callable[[Array, Array | float], Array]:
        """Use |ψ^(d)| = α (1 − ψ) Σₖ S(d, k) (1 − α) ... (k − 1 − α) rᵏ, with r = 1 / (eᵗ − 1)."""
        theta, k = self.theta, jnp.arange(1, self.dim, dtype=self.theta.dtype)
        rising = jnp.cumsum(jnp.log(jnp.where(k > 1, k - 1 / theta, 1.0)))
        coefficients = rising + log_partitions(self.dim).astype(k.dtype)

        def derivative(log_t: Array, log_s: Array | float) -> Array:
            log_rs = (log_s - log_t) - log_exprel(jnp.exp(log_t))
            series = log_series(coefficients, log_rs, log_s, (theta - 1) / theta)
            return (log_failure(log_t) / theta + log_rs) - jnp.log(theta) + series

        return derivative

    def survival(self, log_t: Point) -> Array:
        """Average over Sibuya's frailty, P(V = k) = α Γ(k − α) / (Γ(1 − α) k!)."""
        alpha, rise = 1 / self.theta, _frailty.last_rise(log_t)

        def density(log_v: Array) -> Array:
            """Use Stirling's formula with its error, since the gamma functions would cancel."""
            v = jnp.exp(jnp.minimum(log_v, 40.0 if is_double(log_v) else 17.0))
            rest = (v - alpha - 0.5) * jnp.log1p(-alpha / v) + alpha
            rest += stirling_error(v - alpha) - stirling_error(v)
            return alpha * jnp.exp(rest - alpha * log_v - lax.lgamma(2 - alpha))

        def row(values: tuple[float, ...]) -> Array:
            return jnp.broadcast_to(jnp.array(values, rise.dtype), (*rise.shape, len(values)))

        tail = jnp.maximum(rise, 0.0)[..., None] + 3.5 + self.theta * row(_frailty.DECAY)
        edges = jnp.concatenate([3.5 + row(_frailty.DECAY), tail], -1)
        rest = _frailty.from_two_upwards(density, rise, edges, jnp.inf)
        return _frailty.all_exceed(
            log_t, _frailty.with_first(rest, alpha, (self.theta - 1) * alpha)
        )
