"""A forecast conditioned to lie between two ends."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, cast, float_types, just_below, require
from jaxscore.core.batches import batch_max, map_batch
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.precision import is_traced
from jaxscore.core.pytree import pytree, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.families import truncated_crps
from jaxscore.families.bounded import Bounded, BoundedLaw, loc_and_scale
from jaxscore.families.logistic import Logistic
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law, Traits
from jaxscore.forecasts.normal import Normal, NormalLaw
from jaxscore.forecasts.student import StudentT
from jaxscore.forecasts.univariate import IMPOSSIBLE, UnivariateLaw, bounded_tails
from jaxscore.special import normal
from jaxscore.special.ratios import log_one_minus_exp

_Tails = tuple[Array, Array]


@pytree
class Truncated(Bounded):
    """The law of X given `low` ≤ X ≤ `high`: its density over the probability of that range.

    The CRPS has a closed form for a normal or logistic X; see Jordan, Krüger and Lerch (2019).

    Args:
        forecast: A batch of univariate forecasts, of any family.
        low: The lower end, which broadcasts with the batch. `js.fit` moves it only if it is named.
        high: The upper end, likewise.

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
    return map_batch(TruncatedLaw._outer, law, law.low.shape, 2 * law.inner.size)


def _where_mass_is_resolved(law: "TruncatedLaw", outer: tuple[_Tails, _Tails]) -> Array:
    """Where the probability between the ends is not zero, nor lost to rounding.

    A closed-form CRPS needs no log tails, which cost a CPU more than it does. So where the
    answer is plain from the ends, it is given without `outer`, which XLA then drops.
    """

    def from_tails(outer: tuple[_Tails, _Tails]) -> Array:
        return _log_mass_between(*outer) > IMPOSSIBLE / 2

    law = lax.stop_gradient(law)
    if on_accelerator() or (standard := loc_and_scale(law.inner)) is None:
        return from_tails(outer)
    loc, scale = standard
    depth, width = jnp.abs(jnp.clip(loc, law.low, law.high) - loc), law.high - law.low
    plain = (depth < 100 * scale) & (width > scale / 100)
    all_plain = batch_max(jnp.where(plain, 0.0, 1.0)) == 0
    return lax.cond(all_plain, lambda: plain, lambda: from_tails(_outer_tails(law)))


@jax.jit
def _has_mass(forecast: Truncated) -> Array:
    """Or is bad for another reason, which its score then shows."""
    forecast = cast(aligned(forecast), float_types(forecast)[1])
    return forecast._law()[1] | ~jnp.broadcast_to(forecast.forecast._law()[1], forecast.batch_shape)


def _of_members(law: DiscreteLaw, low: Array, high: Array) -> tuple[DiscreteLaw, Array]:
    x = law.points[..., 0]
    weights = jnp.where((x >= low[..., None]) & (x <= high[..., None]), law.weights, 0.0)
    possible = (weights > 0).any(-1)
    return with_fields(law, weights=jnp.where(possible[..., None], weights, 1.0)), possible


def _log_mass_between(start: _Tails, stop: _Tails) -> Array:
    """From the smaller tails, so that a stretch far out keeps its digits."""
    lower = stop[0] < start[1]
    larger, smaller = jnp.where(lower, stop[0], start[1]), jnp.where(lower, start[0], stop[1])
    some = (smaller < larger) & (larger > IMPOSSIBLE)
    return jnp.where(
        some, larger + log_one_minus_exp(jnp.where(some, smaller - larger, -1.0)), IMPOSSIBLE
    )


@pytree
class TruncatedLaw(BoundedLaw):
    outer: tuple[_Tails, _Tails]  # the inner law's log tails just below `low`, and at `high`

    _truncates = True

    def _normal_logs(self, x: Array) -> tuple[Array, Array, Array]:
        """Return a normal's log tails and log density, all raised by a constant that cancels."""
        loc, scale = self.inner.loc[0], self.inner.scale[0]
        mode = jnp.where(loc < self.low, self.low, jnp.where(loc > self.high, self.high, loc))
        return normal.logs_relative_to(x, mode, loc, scale)

    def _inner_tails(self, x: Array) -> _Tails:
        is_normal = isinstance(self.inner, NormalLaw)
        return self._normal_logs(x)[:2] if is_normal else self.inner.log_tails(x)

    def _outer(self) -> tuple[_Tails, _Tails]:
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
        """A count is grouped after it is truncated, since the ends may lie beyond its bulk."""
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
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -jnp.inf, logs - _log_mass_between(*self.outer))

    def _log_prob(self, x: Array) -> Array:
        z, is_normal = self._clipped(x), isinstance(self.inner, NormalLaw)
        return self._rescaled(
            x, self._normal_logs(z)[2] if is_normal else self.inner.log_density((z,))
        )

    def _log_mass(self, x: Array) -> Array:
        return self._rescaled(x, self.inner.log_mass(self._clipped(x)))

    @property
    def traits(self) -> Traits:
        return self.form._replace(size=max(self.form.size, 4))

    @property
    def crps(self) -> Callable[[Array], Array] | None:
        return self._closed_form(truncated_crps.of_normal, truncated_crps.of_logistic)
