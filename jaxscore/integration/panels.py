"""Deciding where along an axis the quadrature panels go."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.weights._factors import BoxFactor, Factor
from jaxscore.weights._measures import Distribution, Measure

NODES = 12  # Gauss-Legendre nodes on a panel; the steps below are calibrated to it

_REACH = 6.0  # standard deviations that a bump extends
_CDF_REACH = 5.3
_WEIGHT_REACH = 7.5  # further, since h's tail is not squared
_CDF_STEP = 6.0  # panel lengths, in standard deviations
_DENSITY_STEP = 4.0
_TAIL_STEP = 1.4  # a panel then ends four times as far out as it starts
_THINNEST_RIDGE = 1 / 256


class Zones(NamedTuple):
    """Stretches of an axis, each with the longest panel that may touch it."""

    start: Float[Array, " Z"]
    stop: Float[Array, " Z"]
    step: Float[Array, " Z"]


class Tails(NamedTuple):
    """Within `reach` of a tail's centre, panels grow in proportion to their distance from it."""

    tail_centre: Float[Array, " H"]
    tail_scale: Float[Array, " H"]
    reach: Float[Array, " H"]
    step: Float[Array, " H"]  # the longest panel in asinh(distance / tail_scale)

    def depth(self, x: Array) -> Float[Array, "n H"]:
        distance = jnp.clip(
            x[:, None] - self.tail_centre[None], -self.reach[None], self.reach[None]
        )
        return jnp.arcsinh(distance / self.tail_scale[None])

    def at_depth(self, depth: Float[Array, "n H"]) -> Float[Array, "n H"]:
        return self.tail_centre[None] + self.tail_scale[None] * jnp.sinh(depth)


class Plan(NamedTuple):
    """An axis from `low` to `high`. Outside the zones the integrand is a polynomial."""

    zones: Zones
    tails: Tails
    cuts: Float[Array, " C"]  # low, high, then each point where the integrand may jump
    resolved: Array  # false if a ridge is too thin for any affordable grid

    @property
    def low(self) -> Array:
        return self.cuts[0]

    @property
    def high(self) -> Array:
        return self.cuts[1]


def plans_for(laws: list[Law], kernel: Any, measure: Measure) -> list[Plan]:
    """A plan an axis, for an integrand made of these laws' g."""
    marks = (Landmarks.joined(*(kernel._landmarks(a, j) for a in laws)) for j in range(measure.dim))
    return [plan_axis(one, kernel, measure, j) for j, one in enumerate(marks)]


def plan_support(marks: Landmarks, growth: int, cumulative: bool) -> Plan:
    """All of a CDF's or a density's range that matters to a moment of this power."""
    fixed = lax.stop_gradient(marks)
    low, high = _just_beyond(*fixed.full_extent(_WEIGHT_REACH + growth / 2, growth), 1e-3)
    step = _cdf_step(fixed) / 2 if cumulative else _DENSITY_STEP * _ridge(fixed)
    zones = _zones(fixed, _WEIGHT_REACH, step, jnp.zeros_like(fixed.scale))
    cuts = jnp.concatenate([low[None], high[None], marks.breaks])
    # What lies far out in a tail is too slight for its ridge to matter.
    tails = _tails(fixed._replace(ridge=fixed.scale), growth, cumulative)
    return Plan(zones, tails, cuts, jnp.array(True))


def plan_axis(marks: Landmarks, kernel: Any, measure: Measure, j: int) -> Plan:
    """Plan axis j for an integrand that varies at `marks`. Only the cuts carry derivatives."""
    fixed = lax.stop_gradient(marks)
    order = kernel._order or 0
    if isinstance(measure, Distribution):
        own = measure.law.landmarks(j)
        breaks = jnp.concatenate([marks.breaks, own.breaks])
    else:
        own, breaks = _weight_landmarks(measure.axes[j]), marks.breaks
    own = lax.stop_gradient(own)
    weight_zones = _weight_zones(own, fixed, order)
    cumulative = kernel._is_monotone
    growth = min(measure.dim, 2) * (order + 0.5) if cumulative else 0.0
    tails = _tails(fixed, growth, cumulative), _tails(own, 2 * order * measure.dim, False)
    if isinstance(measure, Distribution) or own.centre.size:
        ends = jnp.concatenate(
            [
                weight_zones.start,
                weight_zones.stop,
                own.breaks,
                own.tail_centre - tails[1].reach,
                own.tail_centre + tails[1].reach,
            ]
        )
        low, high = _just_beyond(ends.min(), ends.max(), 0.0)
    else:
        low, high = _interval_ends(measure.axes[j], fixed, growth)
    bottom, top = lax.stop_gradient((low, high))
    parts = [_forecast_zones(fixed, bottom, top, cumulative), weight_zones]
    if not (cumulative or kernel._is_integrable) or not (fixed.centre.size or fixed.breaks.size):
        parts.append(Zones(bottom[None], top[None], (top - bottom)[None] / 8))
    ridged = own if cumulative else Landmarks.joined(fixed, own)
    return Plan(
        Zones(*map(jnp.concatenate, zip(*parts, strict=True))),
        Tails(*map(jnp.concatenate, zip(*tails, strict=True))),
        jnp.concatenate([low[None], high[None], breaks]),
        (ridged.ridge >= _THINNEST_RIDGE * ridged.scale).all(),
    )


def _weight_landmarks(axis: Factor) -> Landmarks:
    if isinstance(axis, BoxFactor):
        return Landmarks.of_breaks(axis.low[None][:0])
    return Landmarks.of_bumps(axis.loc, axis.scale, axis.scale)


def _just_beyond(low: Array, high: Array, spans: float) -> tuple[Array, Array]:
    """A strictly wider range, so that no cut ties with an end that is only a truncation."""
    margin = spans * (high - low) + 16 * epsilon(low) * jnp.maximum(jnp.abs(low), jnp.abs(high))
    margin = jnp.where(margin > 0, margin, 1.0)
    return low - margin, high + margin


def _interval_ends(axis: Any, marks: Landmarks, growth: float) -> tuple[Array, Array]:
    """The weight's ends, with an infinite one moved in to where the integrand has vanished."""
    if all(axis.bounded):
        return axis.low, axis.high
    low, high = (lax.stop_gradient(axis.clip(end)) for end in marks.full_extent(_REACH, growth))
    low, high = _just_beyond(low, high, 3.0)
    if marks.scale.size:
        low, high = low - marks.scale.max(), high + marks.scale.max()
    return (axis.low if axis.bounded[0] else low), (axis.high if axis.bounded[1] else high)


def _ridge(marks: Landmarks) -> Array:
    return jnp.maximum(marks.ridge, _THINNEST_RIDGE * marks.scale)


def _zones(marks: Landmarks, reach: float, step: Array, depth: Array) -> Zones:
    """Where the integrand lives `depth` deviations into a tail, it is further out and steeper."""
    margin = jnp.hypot(1.2 * depth, reach) * marks.scale
    return Zones(marks.centre - margin, marks.centre + margin, step / (1 + depth / 3))


def _bend(marks: Landmarks) -> Array:
    """Integration turns a ridge into a mere bend, which needs fewer nodes."""
    return jnp.minimum(_ridge(marks) / marks.scale / 0.85, 1.0) ** 0.8


def _cdf_step(marks: Landmarks) -> Array:
    return _CDF_STEP * marks.scale * _bend(marks)


def _tails(marks: Landmarks, growth: float, cumulative: bool) -> Tails:
    """A ridge runs on into the tails, widening with the distance."""
    relative = (_bend(marks) if cumulative else _ridge(marks) / marks.scale).min(initial=1.0)
    step = jnp.full_like(marks.tail_centre, _TAIL_STEP * relative)
    return Tails(marks.tail_centre, marks.tail_scale, marks.tail_reach(growth), step)


def _forecast_zones(marks: Landmarks, low: Array, high: Array, cumulative: bool) -> Zones:
    depth = jnp.abs(jnp.clip(marks.centre, low, high) - marks.centre) / marks.scale
    step = _cdf_step(marks) if cumulative else _DENSITY_STEP * _ridge(marks)
    return _zones(marks, _CDF_REACH if cumulative else _REACH, step, jnp.minimum(depth, 30.0))


def _weight_zones(own: Landmarks, marks: Landmarks, order: int) -> Zones:
    centre = jnp.concatenate([marks.centre, marks.breaks])[:, None]
    scale = jnp.concatenate([marks.scale, jnp.zeros_like(marks.breaks)])[:, None]
    both = jnp.hypot(own.scale[None], scale / 2**0.5)
    peak = jnp.abs(centre - own.centre[None]) / both * (own.scale[None] / both)
    depth = jnp.minimum(peak.max(0, initial=0.0), 12.0)
    return _zones(own, _WEIGHT_REACH + order / 2, 1.25 * _DENSITY_STEP * _ridge(own), depth)


def from_first_zone(plan: Plan) -> Plan:
    """The plan less the stretch below all zones and cuts, where an L² integrand vanishes."""
    starts = jnp.append(plan.zones.start, plan.tails.tail_centre - plan.tails.reach)
    start = starts.min(initial=jnp.inf)
    empty = (start > plan.low) & (start < plan.cuts[1:].min())
    return plan._replace(cuts=plan.cuts.at[0].set(jnp.where(empty, start, plan.low)))
