"""The Gumbel copula, which has dependence in the upper tail."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.copulas._archimedean import OneTailed, log_minus_log, ordered, two_minus_root
from jaxscore.copulas._base import SearchRange
from jaxscore.copulas._dependence import CubePoint, LogTails
from jaxscore.copulas._generator import AnyDimension, Generator, log_series
from jaxscore.core.arrays import Numbers
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.points import Point, stacked
from jaxscore.core.pytree import pytree
from jaxscore.special.ratios import log_exprel, log_failure

_MOST_REFLECTED = 12


@pytree
class Gumbel(OneTailed, AnyDimension):
    """The Gumbel copula, under which large values tend to occur together.

    C(u, v) = exp(−((−log u)^θ + (−log v)^θ)^(1/θ))

    It is dependent in the upper tail only, and Kendall's τ is 1 − 1 / θ. See Nelsen (2006).

    It joins any number of margins, with C(u) = exp(−(Σⱼ (−log uⱼ)^θ)^(1/θ)).

    Args:
        theta: The strength of the dependence, θ ≥ 1. θ = 1 gives independence.

    >>> print(f"{js.copulas.Gumbel(2).cdf([0.5, 0.9]):.5f}")
    0.49603
    """

    _least = 1.0
    _names = ("gumbel",)
    _search_range = SearchRange(
        (0.0,), (math.log(100),), lambda x: [jnp.exp(x[..., 0])], lambda tau: [-jnp.log1p(-tau)]
    )

    def __init__(self, theta: Numbers) -> None:
        super().__init__(theta)

    def _generator(self, dim: int) -> Generator:
        return GumbelGenerator(self, dim)

    def _logs(self, u: CubePoint) -> tuple[Array, Array, Array]:
        """Return log x, log(y / x) and log(−log C / x), where x ≥ y are the values of −log u."""
        larger, smaller = map(log_minus_log, ordered(u))
        ratio = smaller - larger
        return larger, ratio, jnp.log1p(jnp.exp(self.theta * ratio)) / self.theta

    def _shortfall(self, u: CubePoint) -> Array:
        larger, _, growth = self._logs(u)
        return jnp.exp(larger) * jnp.expm1(growth)

    def _small_lift(self, u: CubePoint) -> Array:
        larger, ratio, _ = self._logs(u)
        both = jnp.log1p(jnp.exp(ratio))
        change = sum(jnp.exp(p) * jnp.expm1((self.theta - 1) * p) for p in (-both, ratio - both))
        shrinkage = jnp.log1p(jnp.maximum(change, -0.99)) / self.theta
        return -jnp.exp(larger + both) * jnp.expm1(shrinkage)

    def _kendall_tau(self, dtype: DTypeLike) -> Array:
        return (self.theta - 1) / self.theta

    def _upper_tail(self) -> Array:
        return two_minus_root(self.theta)

    def _log_density(self, u: CubePoint) -> Array:
        larger, ratio, growth = self._logs(u)
        excess, total = self.theta - 1, larger + growth
        deep = (total < -40) & (excess > 0)  # where excess / exp(total) might overflow
        limit = jnp.log(jnp.where(deep, excess, 1.0)) - total
        last = jnp.where(deep, limit, jnp.log1p(excess * jnp.exp(-jnp.maximum(total, -41.0))))
        return -ordered(u)[1].lower - self._shortfall(u) + excess * (ratio - 2 * growth) + last

    def _from_uniform(self, u: Array) -> Array:
        """Invert the conditional CDF of v given u by Newton's method.

        The unknown is log(log C / log u), and the iteration approaches it from above.
        """
        x, wanted, excess = -jnp.log(u[:, 0]), -jnp.log(u[:, 1]), self.theta - 1

        def newton_step(_: int, growth: Array) -> Array:
            residual = x * jnp.expm1(growth) + excess * growth - wanted
            return growth - residual / (x * jnp.exp(growth) + excess)

        start = jnp.minimum(jnp.log1p(wanted / x), wanted / (x + excess))
        power = self.theta * lax.fori_loop(0, 10, newton_step, start)
        y = x * jnp.exp((jnp.log(power) + log_exprel(power)) / self.theta)
        return jnp.stack([u[:, 0], jnp.exp(-y)], 1)


@pytree
class GumbelGenerator(Generator):
    """The generator ψ(t) = exp(−x), where x = t^α and α = 1 / θ."""

    def psi(self, log_t: Array) -> Array:
        return jnp.exp(-jnp.exp(log_t / self.theta))

    def log_phi(self, u: LogTails) -> Array:
        return self.theta * log_minus_log(u)

    def log_phi_slope(self, u: LogTails) -> Array:
        return jnp.log(self.theta) + (self.theta - 1) * log_minus_log(u) - u.lower

    def log_psi_derivative(self) -> Callable[[Array, Array | float], Array]:
        """Use tⁿ |ψ^(n)(t)| = ψ(t) Σₖ a(n, k) (α x)ᵏ, where k runs from 1 to n.

        Differentiating gives a(n + 1, k) = (n − α k) a(n, k) + a(n, k − 1), in which nothing
        cancels. All but a(n, n) = 1 have the factor 1 − α, which is left out until the end.
        """
        theta, dim = self.theta, self.dim
        k, absent = jnp.arange(1, dim + 1, dtype=theta.dtype), -1e30

        def differentiate(logs: Array, n: Array) -> tuple[Array, None]:
            factor = jnp.where(k < n, n - k / theta, n)
            return jnp.logaddexp(logs + jnp.log(factor), jnp.append(absent, logs[:-1])), None

        first = jnp.where(k == 1, jnp.zeros_like(theta), absent)
        coefficients = lax.scan(differentiate, first, k[:-1])[0][-2::-1]

        def derivative(log_t: Array, log_s: Array | float) -> Array:
            log_x = log_t / theta
            log_base = log_x - jnp.log(theta)
            series = log_series(coefficients, jnp.zeros_like(log_x), log_base, (theta - 1) / theta)
            return log_base + series + dim * (log_s - log_t) - jnp.exp(log_x)

        return derivative

    def survival(self, log_t: Point) -> Array:
        """Use inclusion and exclusion, since the frailty's density has no formula.

        Each term is the gain of a subset's CDF over independence. The gains are small near
        independence and in the dependent corner, which is where the result is small.
        """
        if self.dim > _MOST_REFLECTED:
            raise ValueError(
                f"The CDF of a Gumbel copula rotated by 180 degrees, which is also the plain "
                f"copula's upper orthant, would cancel with more than {_MOST_REFLECTED} variables, "
                f"and there are {self.dim}. Use the Joe copula, which has no limit, or put draws "
                "in a js.MultivariateEnsemble."
            )
        log_x = stacked(log_t)[..., None, :] / self.theta  # x = −log u
        subsets = (np.arange(1, 2**self.dim)[:, None] >> np.arange(self.dim) & 1).astype(bool)
        chosen = lax.expand_dims(subsets, range(log_x.ndim - 2))
        log_sum = jax.nn.logsumexp(jnp.where(chosen, log_x, -jnp.inf), -1)
        shares = jnp.where(chosen, log_x - log_sum[..., None], 0.0)
        # A subset's −log C is its sum of x times exp(shrinkage), which is one at independence.
        change = (jnp.exp(shares) * jnp.expm1((self.theta - 1) * shares)).sum(-1)
        direct = jax.nn.logsumexp(jnp.where(chosen, self.theta * shares, -jnp.inf), -1)
        shrinkage = jnp.where(change > -0.5, jnp.log1p(jnp.maximum(change, -0.6)), direct)
        shrinkage /= self.theta
        lift = -jnp.exp(log_sum) * jnp.expm1(shrinkage)
        gains = -jnp.exp(-jnp.exp(log_sum + shrinkage)) * jnp.expm1(-lift)
        signs = np.where(subsets.sum(1) % 2, -1, 1).astype(log_x.dtype)
        independent = jnp.exp(log_failure(log_x[..., 0, :]).sum(-1))
        return not_below_zero(independent + jnp.dot(gains, signs, precision="highest"))

    def survival_work(self) -> int:
        return self.dim << min(self.dim, _MOST_REFLECTED)
