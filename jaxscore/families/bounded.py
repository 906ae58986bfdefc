"""The base classes of `Censored` and `Truncated`, which confine a forecast to an interval."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import bijectors
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    joint_shape,
    namespace,
    require_below,
    safe_divide,
)
from jaxscore.core.pytree import pytree, set_fields, with_fields
from jaxscore.core.stacking import batch_property
from jaxscore.families.logistic import Logistic
from jaxscore.forecasts import locating
from jaxscore.forecasts.base import Forecast, WithDensity, WithQuantile
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import ContinuousLaw, Law, Traits
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.univariate import Support, UnivariateLaw
from jaxscore.runtime.batches import broadcast_batch


@pytree
class Bounded(WithDensity, WithQuantile):
    """A univariate forecast together with a lower and an upper end."""

    _axes: ClassVar = {}
    _held: ClassVar = ("low", "high")

    forecast: Forecast
    low: Float[Array, "..."]
    high: Float[Array, "..."]

    def __init__(
        self, forecast: Forecast, low: Numbers = -math.inf, high: Numbers = math.inf
    ) -> None:
        name = type(self).__name__
        if not isinstance(forecast, Forecast):
            raise TypeError(f"{name} takes a forecast, not {type(forecast).__name__}.")
        if forecast.event_shape:
            raise ValueError(f"{name} takes a univariate forecast. Apply it to a Joint's margins.")
        set_fields(self, forecast=forecast, low=as_floats(low, "low"), high=as_floats(high, "high"))
        joint_shape(**self._batch_shapes())
        require_below(self.low, self.high)

    def _batch_shapes(self) -> dict[str, Shape]:
        ends = {"low": jnp.shape(self.low), "high": jnp.shape(self.high)}
        return {"the forecast": self.forecast.batch_shape, **ends}

    @batch_property
    def batch_shape(self) -> Shape:
        return joint_shape(**self._batch_shapes())

    def _bijectors(self) -> dict[str, bijectors.Bijector]:
        unit = jnp.asarray(vars(self.forecast).get("scale", 1.0), self.low.dtype)
        return {name: bijectors.real(vars(self)[name], unit) for name in self._held}

    def _inverse_tail_index(self, summed: bool = True) -> Any:
        if type(inverse := self.forecast._inverse_tail_index(summed)) is float:
            return inverse
        xp = namespace(inverse, self.low, self.high)
        inverse, low, high = xp.broadcast_arrays(inverse, self.low, self.high)
        heavy_below = getattr(self.forecast, "_heavy_below", True)
        return xp.where(xp.isinf(high) | (xp.isinf(low) & heavy_below), inverse, 0.0)

    def _law(self) -> tuple[Law, Array]:
        batch = self.batch_shape
        inner, valid = broadcast_batch(self.forecast._law(), self.forecast.batch_shape, batch)
        low, high = (jnp.broadcast_to(end, batch) for end in (self.low, self.high))
        ordered = low < high
        ends = jnp.where(ordered, low, -jnp.inf), jnp.where(ordered, high, jnp.inf)
        law, possible = self._between(inner, *ends)
        return law, valid & ordered & possible

    @abstractmethod
    def _between(self, inner: Law, low: Array, high: Array) -> tuple[Law, Array | bool]:
        """Return the law between the ends, and the cases in which it exists."""


@pytree
class BoundedLaw(UnivariateLaw):
    """The law of a censored or truncated forecast, whose original law is `inner`."""

    inner: ContinuousLaw
    low: Array
    high: Array

    @classmethod
    def around(cls, inner: Law, low: Array, high: Array, atoms: bool, **fields: object) -> Self:
        """Return the law that wraps `inner`. `atoms` says whether the ends are point masses."""
        own = Traits(bumps=2, has_atoms=atoms, has_breaks=True, has_tails=True)
        form = Traits.of_parts([own, inner.traits], max)._replace(may_have_gaps=False)
        return cls.of(low.shape, low.dtype, form, inner=inner, low=low, high=high, **fields)

    @property
    def has_log_prob(self) -> bool:
        return self.inner.has_log_prob

    @property
    def has_members(self) -> bool:
        return self.inner.has_members

    def tails_by_component(self, z: Array) -> tuple[Array, Array]:
        """Return each mixture component's share of the two tails.

        Each component gets the share that it has in the inner law, which is right beyond the bulk.
        """
        inner = self.inner.tails_by_component(self._clipped(self._original(z)))[:: self.sign]
        below, above = (
            own[None] * (safe_divide(parts, parts.sum(0, keepdims=True)) if len(parts) > 1 else 1)
            for own, parts in zip(self.tails(z), inner, strict=True)
        )
        return below, above

    @abstractmethod
    def _of_members(self, inner: DiscreteLaw) -> DiscreteLaw:
        """Censor or truncate an ensemble at the same ends."""

    def for_smoothing(self, order: int | None) -> Law:
        inner = self.inner.for_smoothing(0)
        if not isinstance(inner, DiscreteLaw):
            form = self.form._replace(has_integers=False)
            return UnivariateLaw.for_smoothing(with_fields(self, inner=inner, form=form), order)
        law = self._of_members(inner)
        return with_fields(law, points=self.sign * (law.points - self.origin[..., None]))

    def _support(self) -> Support:
        if not self.inner.has_breaks:
            return Support(self.low, self.high)
        if isinstance(self.inner, UnivariateLaw):
            ends = self._array(self.inner._support()[:2])
        else:
            ends = lax.stop_gradient(self.inner).quantile(jnp.array([0, 1], self.low.dtype))
        return Support(*self._between_ends(ends))

    def _between_ends(self, x: Array) -> Array:
        """Clip x to the ends. A point exactly at an end takes that end's gradient."""
        return jnp.where(x <= self.low, self.low, jnp.where(x >= self.high, self.high, x))

    def _breaks(self) -> Array:
        """Return the two ends and the inner law's breaks.

        For a mixture, points around each component are added to show quadrature where the modes
        are.
        """
        own = jnp.stack([self.low, self.high])
        if isinstance(self.inner, UnivariateLaw):
            return jnp.concatenate([own, self.inner._breaks()])
        marks = self.inner.landmarks(0)
        around = [marks.centre + k * marks.scale for k in range(-6, 7, 3) if self.inner.bumps > 1]
        return jnp.concatenate([own, marks.breaks, *lax.stop_gradient(around)])

    def _clipped(self, x: Array) -> Array:
        """Clip x to the ends, and to finite values."""
        x, far = self._between_ends(x), locating.farthest(x)
        return jnp.where(jnp.abs(x) < far, x, jnp.sign(x) * far)


def loc_and_scale(law: Law) -> tuple[Array, Array] | None:
    """Return the location and scale of a normal or logistic law, and None for any other."""
    if isinstance(law, NormalLaw):
        return law.loc[..., 0], law.scale[..., 0]
    if isinstance(family := getattr(law, "family", None), Logistic):
        return family.loc, family.scale
    return None
