"""The formulas of an Archimedean copula of three or more variables, written with its generator.

The copula is C(u) = ψ(φ(u₁) + ... + φ(u_d)), where the generator ψ falls from 1 to 0 and φ is its
inverse. Strong dependence makes t = φ(u) overflow and underflow, so the formulas hold log t.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas import _frailty, _radius
from jaxscore.copulas._archimedean import OneParameter
from jaxscore.copulas._dependence import CubePoint, Dependence, LogTails
from jaxscore.core import bijectors
from jaxscore.core.arrays import known, require
from jaxscore.core.points import Point, map_variables, scratch_factor, total
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.special import gamma
from jaxscore.special.ratios import logrel


class AnyDimension(OneParameter):
    """A family that joins any number of margins, and has formulas of its own for two.

    The dependence of three or more variables cannot be negative, so θ ≥ 0 there.
    """

    @abstractmethod
    def _generator(self, dim: int) -> "Generator":
        """Return the formulas for `dim` variables. θ must be valid."""

    def _joins(self, dim: int) -> bool:
        return dim >= 2

    def _require_valid_in(self, dim: int) -> None:
        if dim > 2 and self._least < 0 and (theta := known(self.theta, "theta")) is not None:
            require(
                ~(theta < 0),
                f"A {type(self).__name__} copula of {dim} variables has no negative dependence, so "
                "theta must be positive, or 0 for independence",
            )

    def _checked_in(self, dim: int) -> tuple[Dependence, Array]:
        if dim == 2:
            return self._checked()
        theta = jnp.where(self.theta >= 0, self.theta, jnp.nan)
        pair, valid = with_fields(self, theta=theta)._checked()
        return pair._generator(dim), valid

    def _bijectors_in(self, dim: int) -> dict[str, bijectors.Bijector]:
        return {"theta": bijectors.at_least(self.theta, 0.0)} if dim > 2 and self._least < 0 else {}


@pytree
class Generator(Dependence):
    """An Archimedean copula of `dim` ≥ 3 variables. Each family defines the abstract methods."""

    pair: OneParameter  # the copula of any two of the variables
    dim: int = static()

    @property
    def theta(self) -> Array:
        return self.pair.theta

    @abstractmethod
    def psi(self, log_t: Array) -> Array:
        """Return ψ(t)."""

    @abstractmethod
    def log_phi(self, u: LogTails) -> Array:
        """Return log φ(u)."""

    @abstractmethod
    def log_phi_slope(self, u: LogTails) -> Array:
        """Return log(−φ′(u))."""

    @abstractmethod
    def log_psi_derivative(self) -> Callable[[Array, Array | float], Array]:
        """Return the function from log t and log s to log(s^d |ψ^(d)(t)|).

        The derivative is like t^−d where t is extreme. A caller that needs their product passes
        s = t, so that the two do not cancel. The function holds the coefficients that depend only
        on θ, which are computed once.
        """

    @abstractmethod
    def survival(self, log_t: Point) -> Array:
        """Return the probability that every variable exceeds its ψ(t)."""

    def _log_total(self, u: CubePoint) -> Array:
        """Return log(φ(u₁) + ... + φ(u_d))."""
        return _log_sum(map_variables(self.log_phi, u))

    def _cdf(self, u: CubePoint) -> Array:
        return self.psi(self._log_total(u))

    def _log_density(self, u: CubePoint) -> Array:
        slopes = total(map_variables(self.log_phi_slope, u))
        return self.log_psi_derivative()(self._log_total(u), 0.0) + slopes

    def _from_uniform(self, u: Array) -> Array:
        """Draw Uⱼ = ψ(R Sⱼ), where S is uniform on the simplex (McNeil and Nešlehová, 2009).

        Exponential variables divided by their sum give S. The sum is independent of S, so its rank
        can serve as the rank of the radius R. The draws are therefore smooth in θ, which they would
        not be if they came from a frailty that is a whole number.
        """
        exponentials, derivative = -jnp.log(u), self.log_psi_derivative()
        length = exponentials.sum(1)

        def log_radius(odds: Array) -> Array:
            return self.log_phi(LogTails.of_odds(odds)) + math.log(self.dim)

        def density(odds: Array) -> Array:
            """Return the density of the log odds of ψ(R / d), which is a typical variable."""
            p, log_r = LogTails.of_odds(odds), log_radius(odds)
            stretch = self.log_phi_slope(p) - self.log_phi(p) + p.lower + p.upper
            return jnp.exp(derivative(log_r, log_r) - math.lgamma(self.dim) + stretch)

        rank = LogTails(*gamma.log_tails(jnp.asarray(self.dim, u.dtype), length)).flipped()
        peak = jax.scipy.special.logit(self.psi(jnp.zeros((), u.dtype)))
        odds = _radius.quantile(density, rank, peak, self.dim)
        return self.psi(log_radius(odds)[:, None] + jnp.log(exponentials / length[:, None]))

    def survival_work(self) -> int:
        """Return how many numbers an intermediate array of `survival` holds per point."""
        return _frailty.NODES * scratch_factor(self.dim)

    def _setup_work(self) -> int:
        return _radius.TABLE_SIZE * self.dim

    def _ridge(self) -> Array:
        return self.pair._ridge()

    def _work(self) -> int:
        return scratch_factor(self.dim)

    def _reflected(self, first: bool, second: bool) -> Dependence:
        assert first == second, "more than two variables are reflected all together"
        return Survival(self) if first else self


@pytree
class Survival(Dependence):
    """The copula of 1 − U, where U has an Archimedean copula of three or more variables."""

    original: Generator

    def _cdf(self, u: CubePoint) -> Array:
        return self.original.survival(
            map_variables(lambda p: self.original.log_phi(p.flipped()), u)
        )

    def _log_density(self, u: CubePoint) -> Array:
        return self.original._log_density(map_variables(LogTails.flipped, u))

    def _from_uniform(self, u: Array) -> Array:
        return 1 - self.original._from_uniform(u)

    def _ridge(self) -> Array:
        return self.original._ridge()

    def _work(self) -> int:
        return self.original.survival_work()

    def _setup_work(self) -> int:
        return self.original._setup_work()

    def _reflected(self, first: bool, second: bool) -> Dependence:
        return self.original._reflected(not first, not second)


def _log_sum(logs: Point) -> Array:
    """Return the logarithm of the sum over the variables of exp(logs)."""
    fixed = lax.stop_gradient(logs)
    largest = reduce(jnp.maximum, fixed) if isinstance(fixed, tuple) else fixed.max(0)
    return largest + jnp.log(total(map_variables(lambda a: jnp.exp(a - largest), logs)))


def log_depth(p: LogTails) -> Array:
    """Return log(−log p). It reads only the smaller tail of p, so the other may be rough."""
    high = p.upper < -0.7
    upper = jnp.where(high, p.upper, -1.0)
    from_above = upper + jnp.log(logrel(-jnp.exp(upper)))
    return jnp.where(high, from_above, jnp.log(-jnp.where(high, -1.0, p.lower)))


def log_series(
    log_coefficients: Float[Array, " n"], log_x: Array, log_s: Array | float, excess: Array
) -> Array:
    """Return log(sⁿ + excess Σₖ cₖ xᵏ sⁿ⁻ᵏ), where k runs from 1 to n.

    `excess` is zero at independence. It stays outside the logarithms, so that the derivative in it
    is right there too.
    """
    count, axes = len(log_coefficients), range(1, log_x.ndim + 1)
    k = lax.expand_dims(jnp.arange(1, count + 1, dtype=log_x.dtype), axes)
    log_s = jnp.broadcast_to(jnp.asarray(log_s, log_x.dtype), log_x.shape)
    terms = lax.expand_dims(log_coefficients, axes) + k * log_x[None] + (count - k) * log_s[None]
    first, rest = count * log_s, jax.nn.logsumexp(terms, 0)
    shift = lax.stop_gradient(jnp.maximum(first, rest + jnp.log(excess)))
    # At independence the ratio can be so large that its own derivative would overflow.
    gap, limit = rest - shift, math.log(jnp.finfo(log_x.dtype).max)
    huge = (excess == 0) & (gap > 0.4 * limit)
    gap = jnp.where(huge, lax.stop_gradient(jnp.minimum(gap, 0.9 * limit)), gap)
    return shift + jnp.log(jnp.exp(first - shift) + excess * jnp.exp(gap))


@cache
def log_partitions(n: int) -> np.ndarray:
    """Return the logarithms of the Stirling numbers of the second kind S(n, 2), ..., S(n, n)."""
    row, log_k = np.where(np.arange(n) == 0, 0.0, -np.inf), np.log(np.arange(1, n + 1))
    for _ in range(n - 1):
        row = np.logaddexp(row + log_k, np.append(-np.inf, row[:-1]))
    return row[1:]
