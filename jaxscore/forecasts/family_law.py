"""The law of a built-in family of one variable, from the formulas that it declares."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.derivatives import by_forward_mode
from jaxscore.core.pytree import pytree
from jaxscore.forecasts import locating
from jaxscore.forecasts.law import Landmarks
from jaxscore.forecasts.univariate import IMPOSSIBLE, Support, UnivariateLaw, bounded_tails
from jaxscore.special.ratios import log_tails_of


@pytree
class FamilyLaw(UnivariateLaw):
    """Formulas are differentiated in forward mode, where a branch not taken cannot give NaN."""

    family: Any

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


def _within(family: Any, x: Array) -> tuple[Array, Array, Array]:
    """x moved into the support, and where it lay below and above."""
    far = locating.farthest(x)
    low, high = (jnp.clip(end, -far, far) for end in family._support()[:2])
    below, above = x < low, x > high
    return jnp.where(below, low, jnp.where(above, high, x)).astype(x.dtype), below, above


@by_forward_mode
def _log_tails(family: Any, x: Array) -> tuple[Array, Array]:
    support = family._support()
    x, below, above = _within(family, x)
    x = jnp.floor(lax.stop_gradient(x)) if support.integers else x
    below = below | ((x <= support.low) & (not support.integers))
    above = above | (x >= support.high)
    has_logs = hasattr(family, "_log_tails")
    lower, upper = family._log_tails(x) if has_logs else log_tails_of(family._cdf(x))
    below, above = below | (~above & (lower < IMPOSSIBLE)), above | (~below & (upper < IMPOSSIBLE))
    return bounded_tails(lower, upper, below, above)


@by_forward_mode
def _log_prob(family: Any, x: Array) -> Array:
    x, below, above = _within(family, x)
    outside = below | above
    if family._support().integers:
        x = lax.stop_gradient(x)
        outside |= x != jnp.floor(x)
    value = family._log_prob(x)
    infinite = jnp.where(outside, -jnp.inf, lax.stop_gradient(value))
    return jnp.where(outside | jnp.isinf(value), infinite, value)


@by_forward_mode
def _quantile(family: Any, p: Array) -> Array:
    return family._quantile(p)


@by_forward_mode
def _crps(family: Any, y: Array) -> Array:
    """Outside the support it is the score at the nearest end, and the distance to that."""
    support, inside, distance = family._support(), y, jnp.zeros_like(y)
    for end, side in zip(support[:2], (-1, 1), strict=True):
        if not (isinstance(end, float) and math.isinf(end)):
            # At a continuous end the score is smooth, and only the outer form's gradient is right.
            gap = side * (y - end)
            is_past = gap > 0 if support.integers else gap >= 0
            inside = jnp.where(is_past, end, inside)
            distance = jnp.where(is_past, gap, distance)
    return family._crps(inside) + distance
