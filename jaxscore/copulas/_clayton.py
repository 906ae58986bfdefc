"""The Clayton copula, which has dependence in the lower tail."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas import _frailty
from jaxscore.copulas._archimedean import OneTailed, log_minus_log, ordered, root_of_half
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._generator import AnyDimension, Generator
from jaxscore.core.arrays import Numbers, is_double
from jaxscore.core.points import Point, map_variables, total
from jaxscore.core.pytree import pytree
from jaxscore.special.gamma import stirling_error
from jaxscore.special.ratios import exprel, log_exprel, log_failure, logrel, polynomial


@pytree
class Clayton(OneTailed, AnyDimension):
    """The Clayton copula, under which small values tend to occur together.

    C(u, v) = (u^−θ + v^−θ − 1)^(−1/θ)

    It is dependent in the lower tail only, and Kendall's τ is θ / (θ + 2). See Nelsen (2006).

    It joins any number d of margins, with C(u) = (Σⱼ uⱼ^−θ − d + 1)^(−1/θ).

    Args:
        theta: The strength of the dependence, θ ≥ 0. θ = 0 gives independence.

    >>> print(f"{js.copulas.Clayton(2).cdf([0.5, 0.9]):.5f}")
    0.48595
    """

    _least = 0.0
    _names = ("clayton",)
    _search_range = SearchRange(
        (0.0,),
        (math.log1p(200),),
        lambda x: [jnp.expm1(x[..., 0])],
        lambda tau: [2 * jnp.arctanh(tau)],
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _generator(self, dim: int) -> Generator:
        return ClaytonGenerator(self, dim)

    def _shortfall(self, u: CubePoint) -> Array:
        least, most = (tails.lower for tails in ordered(u))
        base = -jnp.exp(self.theta * (least - most)) * most * exprel(self.theta * most)
        return base * logrel(self.theta * base)

    def _small_lift(self, u: CubePoint) -> Array:
        first, second = (tails.lower * exprel(self.theta * tails.lower) for tails in u)
        base = self.theta * first * second
        return base * logrel(-jnp.minimum(self.theta * base, 0.99))

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return self.theta / (self.theta + 2)

    def _lower_tail(self, dtype: DTypeLike) -> Array:
        return root_of_half(self.theta)

    def _log_density(self, u: CubePoint) -> Array:
        least, most = (tails.lower for tails in ordered(u))
        shortfall = (1 + 2 * self.theta) * self._shortfall(u)
        return jnp.log1p(self.theta) - most + self.theta * (least - most) - shortfall

    def _from_uniform(self, u: Array) -> Array:
        """Invert the conditional CDF of v given u, in the form −log v = log(1 + θ b) / θ."""
        theta, rate = self.theta, -jnp.log(u[:, 1]) / (1 + self.theta)
        log_b = jnp.log(rate) + log_exprel(theta * rate) - theta * jnp.log(u[:, 0])
        return jnp.stack([u[:, 0], jnp.exp(-_depth(theta, log_b))], 1)

    def _ridge(self) -> Array:
        return 1 / (1 + 1.2 * self.theta)


def _depth(theta: Array, log_b: Array) -> Array:
    """Return log(1 + θ b) / θ, where b may overflow and θ may be zero."""
    large = (log_b > 30) & (theta > 0)
    b, safe = jnp.exp(jnp.where(large, 0.0, log_b)), jnp.where(large, theta, 1.0)
    return jnp.where(large, jax.nn.softplus(log_b + jnp.log(safe)) / safe, b * logrel(theta * b))


@pytree
class ClaytonGenerator(Generator):
    """The generator ψ(t) = (1 + θ t)^(−1/θ)."""

    def psi(self, log_t: Array) -> Array:
        return jnp.exp(-_depth(self.theta, log_t))

    def log_phi(self, u: LogTails) -> Array:
        return log_minus_log(u) + log_exprel(-self.theta * u.lower)

    def log_phi_slope(self, u: LogTails) -> Array:
        return -(1 + self.theta) * u.lower

    def log_psi_derivative(self) -> Callable[[Array, Array | float], Array]:
        theta, dim = self.theta, self.dim
        rising = jnp.log1p(theta * jnp.arange(dim, dtype=theta.dtype)).sum()
        return lambda log_t, log_s: rising + dim * log_s - (1 + dim * theta) * _depth(theta, log_t)

    def _from_uniform(self, u: Array) -> Array:
        """Invert each variable's CDF given the earlier variables, in closed form."""
        theta = self.theta
        rate = -jnp.log(u) / (1 + theta * jnp.arange(self.dim, dtype=u.dtype)[None])
        earlier = jnp.cumulative_sum(rate[:, :-1], axis=1, include_initial=True)
        return self.psi(jnp.log(rate) + log_exprel(theta * rate) + theta * earlier)

    def _setup_work(self) -> int:
        return 0

    def survival(self, log_t: Point) -> Array:
        """Average over a gamma frailty with mean 1 and variance θ."""
        weak = self.theta * self.dim**2 < (1e-7 if is_double(self.theta) else 1e-3)
        theta = jnp.where(weak, 1.0, self.theta)
        bulk = _frailty.gamma_edges(1 / theta, self.dim) + jnp.log(theta)
        edges = jnp.concatenate([-theta * jnp.array(_frailty.DECAY, theta.dtype), bulk])
        log_v, widths = _frailty.panels(_frailty.last_rise(log_t), edges, -jnp.inf, bulk[-1])
        # The nodes move with the frailty's spread, or the derivative would cancel for a small θ.
        spread = jnp.sqrt(lax.stop_gradient(theta))
        scores = log_v / spread
        log_v = scores * jnp.sqrt(theta)
        log_density = -(scores**2) * _curvature(log_v) - stirling_error(1 / theta)
        weights = widths / spread * jnp.exp(log_density) / math.sqrt(2 * math.pi)
        return jnp.where(
            weak, self._weak_survival(log_t), _frailty.all_exceed(log_t, (log_v, weights))
        )

    def _weak_survival(self, log_t: Point) -> Array:
        """Expand to first order in θ, as g(1) + θ g″(1) / 2 where g(v) = Πⱼ (1 − exp(−v tⱼ))."""
        t = map_variables(lambda a: jnp.exp(jnp.minimum(a, 4.0)), log_t)
        slopes = map_variables(lambda t: 1 / exprel(t), t)
        bends = map_variables(lambda t, slope: slope * (t + slope), t, slopes)
        independent = jnp.exp(total(map_variables(log_failure, log_t)))
        return independent * (1 + self.theta * (total(slopes) ** 2 - total(bends)) / 2)


def _curvature(x: Array) -> Array:
    """Return (eˣ − 1 − x) / x², accurately near zero."""
    small = jnp.abs(x) < 0.3
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = polynomial([1 / math.factorial(k) for k in range(2, 13)], near)
    return jnp.where(small, series, (jnp.expm1(far) - far) / far**2)
