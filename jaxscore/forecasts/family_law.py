"""The law of a built-in univariate family, assembled from the formulas that it declares.

The functions here extend those formulas beyond the support. They are differentiated in forward
mode, in which the unused branch of a `where` cannot turn a gradient into NaN.
"""

import math
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.derivatives import by_forward_mode
from jaxscore.core.pytree import pytree
from jaxscore.forecasts import locating
from jaxscore.forecasts.law import Landmarks
from jaxscore.forecasts.univariate import IMPOSSIBLE, Support, UnivariateLaw, bounded_tails
from jaxscore.special.ratios import log_tails_of


class Formulas(Protocol):
    """The formulas of a `Parametric` family, for one case and for points within its support.

    A family needs only one of `_log_tails` and `_cdf`. It may lack `_quantile`, `_crps` and
    `_moments`, so callers test for these with `hasattr`.
    """

    _is_smooth: bool

    def _support(self) -> Support: ...
    def _log_prob(self, z: Array) -> Array: ...
    def _log_tails(self, z: Array) -> tuple[Array, Array]: ...
    def _cdf(self, z: Array) -> Array: ...
    def _quantile(self, p: Array) -> Array: ...
    def _crps(self, y: Array) -> Array: ...
    def _moments(self) -> tuple[Array, Array]: ...


@pytree
class FamilyLaw(UnivariateLaw):
    """The law of a `Parametric` family whose parameters are all valid."""

    family: Formulas

    def _support(self) -> Support:
        return self.family._support()

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return _log_tails(self.family, x)

    def _log_prob(self, x: Array) -> Array:
        return _log_prob(self.family, x)

    def _quantile(self, p: Array) -> Array:
        if not hasattr(self.family, "_quantile"):
            return super()._quantile(p)
        return _quantile(self.family, p)

    def landmarks_in_a_mixture(self, axis: int) -> Landmarks:
        return self.landmarks(axis, rounded=self.family._is_smooth)

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        if not hasattr(self.family, "_crps"):
            return None
        return lambda y: _crps(self.family, self._original(y))


def _clip_to_support(family: Formulas, x: Array) -> tuple[Array, Array, Array]:
    """Return x moved into the support, and masks of where it lay below and above the support."""
    far = locating.farthest(x)
    low, high = (jnp.clip(end, -far, far) for end in family._support()[:2])
    below, above = x < low, x > high
    return jnp.where(below, low, jnp.where(above, high, x)).astype(x.dtype), below, above


@by_forward_mode
def _log_tails(family: Formulas, x: Array) -> tuple[Array, Array]:
    support = family._support()
    x, below, above = _clip_to_support(family, x)
    x = jnp.floor(lax.stop_gradient(x)) if support.integers else x
    below = below | ((x <= support.low) & (not support.integers))
    above = above | (x >= support.high)
    has_logs = hasattr(family, "_log_tails")
    lower, upper = family._log_tails(x) if has_logs else log_tails_of(family._cdf(x))
    below, above = below | (~above & (lower < IMPOSSIBLE)), above | (~below & (upper < IMPOSSIBLE))
    return bounded_tails(lower, upper, below, above)


@by_forward_mode
def _log_prob(family: Formulas, x: Array) -> Array:
    x, below, above = _clip_to_support(family, x)
    outside = below | above
    if family._support().integers:
        x = lax.stop_gradient(x)
        outside |= x != jnp.floor(x)
    value = family._log_prob(x)
    infinite = jnp.where(outside, -jnp.inf, lax.stop_gradient(value))
    return jnp.where(outside | jnp.isinf(value), infinite, value)


@by_forward_mode
def _quantile(family: Formulas, p: Array) -> Array:
    return family._quantile(p)


@by_forward_mode
def _crps(family: Formulas, y: Array) -> Array:
    """Return the CRPS. Outside the support, it is that of the nearest end plus the distance."""
    support, inside, distance = family._support(), y, jnp.zeros_like(y)
    for end, side in zip(support[:2], (-1, 1), strict=True):
        if not (isinstance(end, float) and math.isinf(end)):
            # The score is smooth at a continuous end, but only the formula for the outside has
            # the right gradient there.
            gap = side * (y - end)
            is_past = gap > 0 if support.integers else gap >= 0
            inside = jnp.where(is_past, end, inside)
            distance = jnp.where(is_past, gap, distance)
    return family._crps(inside) + distance
