"""Truncated forecasts, which are conditioned to lie between two ends."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, cast, float_types, just_below, require
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.families import bounded_crps, truncated_crps
from jaxscore.families.bounded import Bounded, BoundedLaw, loc_and_scale
from jaxscore.families.logistic import Logistic
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law, Traits
from jaxscore.forecasts.normal import Normal, NormalLaw
from jaxscore.forecasts.student import StudentT
from jaxscore.forecasts.univariate import IMPOSSIBLE, UnivariateLaw, bounded_tails
from jaxscore.runtime.batches import batch_any, map_batch
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.runtime.precision import is_traced
from jaxscore.special import normal
from jaxscore.special.ratios import log_one_minus_exp

_Tails = tuple[Array, Array]  # log F and log(1 − F)


@pytree
class Truncated(Bounded):
    """The distribution of X given that `low` ≤ X ≤ `high`.

    F(z) = P(`low` ≤ X ≤ z) / P(`low` ≤ X ≤ `high`) for `low` ≤ z ≤ `high`.

    X must have some probability between the ends. The continuous ranked probability score (CRPS)
    has a closed form if X is normal or logistic; see Jordan, Krüger and Lerch (2019).

    Args:
        forecast: The forecast of X: a batch of univariate forecasts of any family.
        low: The lower end, which broadcasts with the batch. `js.fit` keeps it fixed unless it is
            named in `free`.
        high: The upper end, which must be above `low` and is treated in the same way.

    >>> wind = js.Truncated(js.Normal(0, 1), low=0)
    >>> print(f"{wind.quantile(0.5):.4f} {js.crps(wind, 1):.4f}")
    0.6745 0.2049
    """

    def __init__(
        self, forecast: Forecast, low: Numbers = -math.inf, high: Numbers = math.inf
    ) -> None:
        super().__init__(forecast, low, high)
        if not (isinstance(forecast, Normal | StudentT | Logistic) or is_traced(self)):
            require(_has_mass(self), "The forecast must have probability between low and high")

    def _between(self, inner: Law, low: Array, high: Array) -> tuple[Law, Array]:
        if isinstance(inner, DiscreteLaw):
            return _of_members(inner, low, high)
        law = TruncatedLaw.around(inner, low, high, atoms=False, outer=None)
        outer = _outer_tails(law)
        possible = _where_mass_is_resolved(law, outer)
        whole = (jnp.full_like(low, IMPOSSIBLE), jnp.zeros_like(low))
        outer = jax.tree.map(lambda a, b: jnp.where(possible, a, b), outer, (whole, whole[::-1]))
        low, high = jnp.where(possible, low, -jnp.inf), jnp.where(possible, high, jnp.inf)
        return with_fields(law, outer=outer, low=low, high=high), possible


def _outer_tails(law: "TruncatedLaw") -> tuple[_Tails, _Tails]:
    """Return the inner law's log tails at the two ends, for the whole batch."""
    return map_batch(TruncatedLaw._outer, law, law.low.shape, 2 * law.inner.size)


def _where_mass_is_resolved(law: "TruncatedLaw", outer: tuple[_Tails, _Tails]) -> Array:
    """Return the cases whose probability between the ends is neither zero nor lost to rounding.

    A closed-form CRPS needs the log tails in `outer` for nothing else, and on a CPU they make it
    two to three times slower. So if the ends alone show that every case has mass, the answer does
    not use `outer`, and XLA drops it. An accelerator always uses `outer`, because a branch would
    make its host wait.
    """

    def from_tails(outer: tuple[_Tails, _Tails]) -> Array:
        return _log_mass_between(*outer) > IMPOSSIBLE / 2

    law = lax.stop_gradient(law)
    if on_accelerator() or (standard := loc_and_scale(law.inner)) is None:
        return from_tails(outer)
    loc, scale = standard
    distance, width = jnp.abs(jnp.clip(loc, law.low, law.high) - loc), law.high - law.low
    evident = (distance < 100 * scale) & (width > scale / 100)
    return lax.cond(batch_any(~evident), lambda: from_tails(_outer_tails(law)), lambda: evident)


@jax.jit
def _has_mass(forecast: Truncated) -> Array:
    """Return which cases have probability between the ends.

    A case whose inner forecast is invalid also passes, since its NaN score will show that fault.
    """
    forecast = cast(aligned(forecast), float_types(forecast)[1])
    return forecast._law()[1] | ~jnp.broadcast_to(forecast.forecast._law()[1], forecast.batch_shape)


def _of_members(law: DiscreteLaw, low: Array, high: Array) -> tuple[DiscreteLaw, Array]:
    """Give zero weight to members beyond the ends, and return which cases have any left."""
    x = law.points[..., 0]
    weights = jnp.where((x >= low[..., None]) & (x <= high[..., None]), law.weights, 0.0)
    possible = (weights > 0).any(-1)
    return with_fields(law, weights=jnp.where(possible[..., None], weights, 1.0)), possible


def _log_mass_between(start: _Tails, stop: _Tails) -> Array:
    """Return the log probability between two points, given the log tails at each.

    It subtracts the smaller pair of tails, so that an interval far out stays accurate.
    """
    lower = stop[0] < start[1]
    larger, smaller = jnp.where(lower, stop[0], start[1]), jnp.where(lower, start[0], stop[1])
    some = (smaller < larger) & (larger > IMPOSSIBLE)
    log_mass = larger + log_one_minus_exp(jnp.where(some, smaller - larger, -1.0))
    return jnp.where(some, log_mass, IMPOSSIBLE)


@pytree
class TruncatedLaw(BoundedLaw):
    """The law of a truncated forecast that is not an ensemble."""

    outer: tuple[_Tails, _Tails]  # the inner law's log tails just below `low`, and at `high`

    def _normal_logs(self, inner: NormalLaw, x: Array) -> tuple[Array, Array, Array]:
        """Return a normal's log tails and log density, all shifted by a constant that cancels."""
        loc, scale = inner.loc[0], inner.scale[0]
        mode = jnp.where(loc < self.low, self.low, jnp.where(loc > self.high, self.high, loc))
        return normal.logs_relative_to(x, mode, loc, scale)

    def _inner_tails(self, x: Array) -> _Tails:
        if isinstance(self.inner, NormalLaw):
            return self._normal_logs(self.inner, x)[:2]
        return self.inner.log_tails(x)

    def _outer(self) -> tuple[_Tails, _Tails]:
        """Return one case's `outer`."""
        ends = jnp.stack([self.low, self.high])
        low, high = jnp.where(jnp.isinf(ends), 0.0, ends)
        low = just_below(low) if self.inner.has_atoms else low
        lower, upper = self._inner_tails(jnp.stack([low, high]))
        beyond = jnp.array([IMPOSSIBLE, 0.0], ends.dtype)
        lower = jnp.where(jnp.isinf(ends), beyond, lower)
        upper = jnp.where(jnp.isinf(ends), beyond[::-1], upper)
        return (lower[0], upper[0]), (lower[1], upper[1])

    def _of_members(self, inner: DiscreteLaw) -> DiscreteLaw:
        return _of_members(inner, self.low, self.high)[0]

    def for_smoothing(self, order: int | None) -> Law:
        """Group a count after truncating it, since the ends may lie beyond its bulk."""
        if isinstance(self.inner, UnivariateLaw):
            return UnivariateLaw.for_smoothing(self, order)
        return super().for_smoothing(order)

    def _log_tails(self, x: Array) -> _Tails:
        (start, stop), whole = self.outer, _log_mass_between(*self.outer)
        here = self._inner_tails(self._clipped(x))
        lower, upper = _log_mass_between(start, here), _log_mass_between(here, stop)
        below = (x < self.low) | (lower <= IMPOSSIBLE)
        above = (x >= self.high) | (upper <= IMPOSSIBLE)
        lower, upper = (jnp.where(a > whole, 0.0, a - whole) for a in (lower, upper))
        return bounded_tails(lower, upper, below, above)

    def _rescaled(self, x: Array, logs: Array) -> Array:
        """Divide a density or mass by the probability between the ends, in logarithms."""
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -jnp.inf, logs - _log_mass_between(*self.outer))

    def _log_prob(self, x: Array) -> Array:
        if isinstance(self.inner, NormalLaw):
            return self._rescaled(x, self._normal_logs(self.inner, self._clipped(x))[2])
        return self._rescaled(x, self.inner.log_density((self._clipped(x),)))

    def _log_mass(self, x: Array) -> Array:
        return self._rescaled(x, self.inner.log_mass(self._clipped(x)))

    @property
    def traits(self) -> Traits:
        return self.form._replace(size=max(self.form.size, 4))

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        formulas = truncated_crps.of_normal, truncated_crps.of_logistic
        return bounded_crps.closed_form(self, *formulas, truncated=True)
