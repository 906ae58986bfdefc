"""Censored forecasts, whose probability beyond two ends is moved onto those ends."""

from collections.abc import Callable
from functools import partial
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_double, just_below
from jaxscore.core.derivatives import by_forward_mode
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.families import bounded_crps, truncated_crps
from jaxscore.families.bounded import Bounded, BoundedLaw
from jaxscore.forecasts import locating
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.univariate import IMPOSSIBLE, bounded_tails
from jaxscore.runtime.batches import batch_any
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import magnitude


@pytree
class Censored(Bounded):
    """The distribution of clip(X, `low`, `high`), which has a point mass at each end.

    F(z) = 0 for z < `low`, P(X ≤ z) for `low` ≤ z < `high`, and 1 for z ≥ `high`.

    The continuous ranked probability score (CRPS) has a closed form if X is normal or logistic; see
    Jordan, Krüger and Lerch (2019).

    Args:
        forecast: The forecast of X: a batch of univariate forecasts of any family.
        low: The lower end, which broadcasts with the batch. `js.fit` keeps it fixed unless it is
            named in `free`.
        high: The upper end, which must be above `low` and is treated in the same way.

    >>> rain = js.Censored(js.Logistic(0, 1), low=0)
    >>> print(f"{rain.cdf(0):.1f} {js.crps(rain, 0):.4f} {js.log_score(rain, 0):.4f}")
    0.5 0.1931 0.6931
    """

    def _between(self, inner: Law, low: Array, high: Array) -> tuple[Law, bool]:
        if isinstance(inner, DiscreteLaw):
            return _of_members(inner, low, high), True
        return CensoredLaw.around(inner, low, high, atoms=True), True


def _of_members(law: DiscreteLaw, low: Array, high: Array) -> DiscreteLaw:
    """Return an ensemble with its members clipped to the ends."""
    points = jnp.clip(law.points, low[..., None, None], high[..., None, None])
    return with_fields(law, points=points)


@pytree
class CensoredLaw(BoundedLaw):
    """The law of a censored forecast that is not an ensemble."""

    def _of_members(self, inner: DiscreteLaw) -> DiscreteLaw:
        return _of_members(inner, self.low, self.high)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Self:
        inner = self.inner.with_fixed_breaks(guard) if self.inner.has_atoms else self.inner
        return with_fields(self, inner=inner, low=guard(self.low), high=guard(self.high))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        far = locating.farthest(x)
        lower, upper = self.inner.log_tails(jnp.clip(x, -far, far))
        return bounded_tails(lower, upper, x < self.low, x >= self.high)

    def _with_ends(self, x: Array, inside: Array) -> Array:
        """Return the log mass at each end, `inside` between the ends, and −∞ beyond them."""
        z = self._clipped(x)
        z = jnp.where(x >= self.high, just_below(z), z) if self.inner.has_atoms else z
        lower, upper = self.inner.log_tails(z)
        mass = jnp.where(x == self.low, lower, upper)
        on_end = ((x == self.low) | (x == self.high)) & (mass > IMPOSSIBLE)
        outside = (x < self.low) | (x > self.high)
        return jnp.where(on_end, mass, jnp.where(outside, -jnp.inf, inside))

    def _log_prob(self, x: Array) -> Array:
        return self._with_ends(x, self.inner.log_density((self._clipped(x),)))

    def _log_mass(self, x: Array) -> Array:
        return self._with_ends(x, self.inner.log_mass(self._clipped(x)))

    def _quantile(self, p: Array) -> Array:
        return self._clipped(self.inner.quantile(p))

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        return bounded_crps.closed_form(self, _of_normal, _of_logistic, truncated=False)


def _symmetric(kind: truncated_crps.Symmetric, *inputs: Array) -> Array:
    """Return the CRPS of a censored normal or logistic, from (loc, scale, low, high, y).

    It is ∫ F² from `low` to y, plus ∫ (1 − F)² from y to `high`. A y beyond an end is scored at
    that end, and its distance from the end is added. S is the standard survival function.
    """
    loc, scale, low, high, y = inputs
    inside = jnp.where(y < low, low, jnp.where(y > high, high, y))

    def integrals(x: Array) -> tuple[Array, Array]:
        """Return ∫ S and ∫ S² from x's standardised distance from `loc` to infinity."""
        depth = magnitude(x - loc) / scale
        return kind.integrals(jnp.where(depth < 1e3, depth, 1e3))[1:]

    # F² is S² below `loc` and 1 − 2 S + S² above it. Like terms are subtracted first, so that a
    # forecast far beyond an end stays accurate.
    nearest = jnp.where(low > loc, low, jnp.where(high <= loc, high, loc))
    at_low, at_high, at_y = map(integrals, (low, high, inside))
    at_loc = kind.integrals(jnp.zeros((), y.dtype))[1:]
    area, squares = (
        jnp.where(low > loc, a, jnp.where(high <= loc, b, c))
        for a, b, c in zip(at_low, at_high, at_loc, strict=True)
    )
    bulk = (squares - at_low[1]) + (squares - at_high[1])
    linear = jnp.where(inside > loc, inside - nearest, nearest - inside)
    value = linear + scale * (2 * (at_y[0] - area) + bulk)

    def by_nodes() -> Array:
        """Integrate a narrow interval by quadrature, since the differences above cancel."""
        total = jnp.zeros_like(value)
        for node, weight in zip(*gauss_legendre(4, value.dtype), strict=True):
            for end, side in ((low, 1), (high, -1)):
                x = side * (inside + node * (end - inside) - loc) / scale
                tail = kind.integrals(magnitude(x))[0]
                total += weight * side * (inside - end) * jnp.where(x > 0, 1 - tail, tail) ** 2
        return jnp.where(short, total, value)

    short = high - low < scale * (1e-3 if is_double(y) else 0.25)
    value = lax.cond(batch_any(short), by_nodes, lambda: value)
    return value + magnitude(y - inside)


_of_normal = by_forward_mode(partial(_symmetric, truncated_crps.NORMAL))
_of_logistic = by_forward_mode(partial(_symmetric, truncated_crps.LOGISTIC))
