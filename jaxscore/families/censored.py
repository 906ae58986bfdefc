"""A forecast whose probability beyond two ends is moved onto them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import just_below
from jaxscore.core.derivatives import by_forward_mode
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.families import truncated_crps
from jaxscore.families.bounded import Bounded, BoundedLaw
from jaxscore.forecasts import locating
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.univariate import IMPOSSIBLE, bounded_tails
from jaxscore.special.powers import magnitude


@pytree
class Censored(Bounded):
    """The law of clip(X, `low`, `high`), which has a point mass at each end.

    The CRPS has a closed form for a normal or logistic X; see Jordan, Krüger and Lerch (2019).

    Args:
        forecast: A batch of univariate forecasts, of any family.
        low: The lower end, which broadcasts with the batch. `js.fit` moves it only if it is named.
        high: The upper end, likewise.

    >>> rain = js.Censored(js.Logistic(0, 1), low=0)
    >>> print(f"{rain.cdf(0):.1f} {js.crps(rain, 0):.4f} {js.log_score(rain, 0):.4f}")
    0.5 0.1931 0.6931
    """

    def _between(self, inner: Law, low: Array, high: Array) -> tuple[Law, bool]:
        if isinstance(inner, DiscreteLaw):
            return _of_members(inner, low, high), True
        return CensoredLaw.around(inner, low, high, atoms=True), True


def _of_members(law: DiscreteLaw, low: Array, high: Array) -> DiscreteLaw:
    return with_fields(
        law, points=jnp.clip(law.points, low[..., None, None], high[..., None, None])
    )


@pytree
class CensoredLaw(BoundedLaw):
    def _of_members(self, inner: DiscreteLaw) -> DiscreteLaw:
        return _of_members(inner, self.low, self.high)

    def with_fixed_breaks(self, guard: Callable[[Array], Array]) -> Any:
        inner = self.inner.with_fixed_breaks(guard) if self.inner.has_atoms else self.inner
        return with_fields(self, inner=inner, low=guard(self.low), high=guard(self.high))

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = x < self.low, x >= self.high
        lower, upper = self.inner.log_tails(jnp.clip(x, -locating.FAR, locating.FAR))
        return bounded_tails(lower, upper, below, above)

    def _with_ends(self, x: Array, inside: Array) -> Array:
        """The log mass at each end, and `inside` between them."""
        z = self._clipped(x)
        z = jnp.where(x >= self.high, just_below(z), z) if self.inner.has_atoms else z
        lower, upper = self.inner.log_tails(z)
        mass = jnp.where(x == self.low, lower, upper)
        on_end = ((x == self.low) | (x == self.high)) & (mass > IMPOSSIBLE)
        return jnp.where(
            on_end, mass, jnp.where((x < self.low) | (x > self.high), -jnp.inf, inside)
        )

    def _log_prob(self, x: Array) -> Array:
        return self._with_ends(x, self.inner.log_density((self._clipped(x),)))

    def _log_mass(self, x: Array) -> Array:
        return self._with_ends(x, self.inner.log_mass(self._clipped(x)))

    def _quantile(self, p: Array) -> Array:
        return self._clipped(self.inner.quantile(p))

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        return self._closed_form(_of_normal, _of_logistic)


def _symmetric(kind: truncated_crps.Symmetric, *inputs: Array) -> Array:
    """The plain CRPS at the nearest point, less ∫ F² below `low` and ∫ (1 − F)² above `high`.

    The terms that grow with the distance from `loc` are cancelled by hand.
    """
    loc, scale, low, high, y = inputs
    inside = jnp.where(y < low, low, jnp.where(y > high, high, y))
    nearest = jnp.where(low > loc, low, jnp.where(high <= loc, high, loc))

    def parts(gap: Array) -> tuple[Array, Array]:
        """At a distance t from `loc`: ∫ F² up to −t, and the CRPS at t less t."""
        depth = magnitude(gap) / scale
        _, area, squares = kind.integrals(jnp.where(depth < 1e3, depth, 1e3))
        return squares, 2 * area - kind.spread

    def beyond(gap: Array, passed: Array) -> Array:
        squares, rest = parts(gap)
        return jnp.where(passed, rest - squares, squares)

    cut = beyond(low - loc, low > loc) + beyond(high - loc, high <= loc)
    linear = jnp.where(inside > loc, inside - nearest, nearest - inside) + magnitude(y - inside)
    return linear + scale * (parts(inside - loc)[1] - cut)


_of_normal = by_forward_mode(partial(_symmetric, truncated_crps.NORMAL))
_of_logistic = by_forward_mode(partial(_symmetric, truncated_crps.LOGISTIC))
