"""Plans, which say how fine the quadrature must be at each place along an axis.

- A *panel* is an interval that is integrated by one Gauss-Legendre rule. The rule is accurate only
  if the integrand is smooth on the panel.
- A *cut* is a point where a panel must end, because the integrand may jump or have a kink there.
- A *zone* is a stretch of the axis in which the integrand varies, with the greatest length that a
  panel there may have.
- A *plan* is an axis's range with its cuts, zones and heavy tails. `edges.py` turns it into panels.

A plan is made from the `Landmarks` of the forecast and of the weight. Each smooth *bump* gives a
zone, and each *break* (a point mass or the edge of a bin) gives a cut. A bump's *ridge* is its
width along the axis when the other variables are held fixed. Strong correlation makes the ridge
thin, and the panels must then be short.

In this file, `cumulative` means that the integrand is made of a CDF or a partial moment, and not of
a density. `growth` is the power of the distance by which the integrand amplifies a tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._factors import BoxFactor, Factor
from jaxscore.weights._measures import Distribution, Measure

NODES = 12  # Gauss-Legendre nodes on a panel; the steps below are calibrated to it

_REACH = 6.0  # how far a bump extends, in standard deviations
_CDF_REACH = 5.3
_WEIGHT_REACH = 7.5  # further than the others, since the tail of h is not squared
_CDF_STEP = 6.0  # the longest panel across a bump, in standard deviations
_DENSITY_STEP = 4.0
_TAIL_STEP = 1.4  # a panel then ends four times as far out as it starts
_THINNEST_RIDGE = 1 / 256  # relative to the bump's scale; a thinner ridge gives NaN


class Zones(NamedTuple):
    """The stretches of an axis where the integrand varies. `step` is the longest panel in each."""

    start: Float[Array, " Z"]
    stop: Float[Array, " Z"]
    step: Float[Array, " Z"]


class Tails(NamedTuple):
    """The power-law tails. Within `reach` of a centre, panels grow with their distance from it."""

    tail_centre: Float[Array, " H"]
    tail_scale: Float[Array, " H"]
    reach: Float[Array, " H"]
    step: Float[Array, " H"]  # the longest panel in asinh(distance / tail_scale)

    def depth(self, x: Array) -> Float[Array, "n H"]:
        """Return how far each x lies into each tail, as asinh(distance / tail_scale)."""
        reach = self.reach[None]
        distance = jnp.clip(x[:, None] - self.tail_centre[None], -reach, reach)
        return jnp.arcsinh(distance / self.tail_scale[None])

    def at_depth(self, depth: Float[Array, "n H"]) -> Float[Array, "n H"]:
        """Return the points at these depths. This is the inverse of `depth`."""
        return self.tail_centre[None] + self.tail_scale[None] * jnp.sinh(depth)


class Plan(NamedTuple):
    """The rules for one axis's panels. Outside zones and tails the integrand is a polynomial."""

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


def plans_for(laws: list[Law], kernel: Smoother, measure: Measure) -> list[Plan]:
    """Return one plan per axis, for an integrand made of the g of these laws."""
    marks = (Landmarks.joined(*(kernel.landmarks(a, j) for a in laws)) for j in range(measure.dim))
    return [plan_axis(one, kernel, measure, j) for j, one in enumerate(marks)]


def plan_support(marks: Landmarks, growth: int, cumulative: bool) -> Plan:
    """Return a plan, with no weight, for the range that matters to a moment of power `growth`."""
    fixed = lax.stop_gradient(marks)
    low, high = _just_beyond(*fixed.full_extent(_WEIGHT_REACH + growth / 2, growth), 1e-3)
    step = _cdf_step(fixed) / 2 if cumulative else _DENSITY_STEP * _ridge(fixed)
    zones = _zones(fixed, _WEIGHT_REACH, step, jnp.zeros_like(fixed.scale))
    cuts = jnp.concatenate([low[None], high[None], marks.breaks])
    # Far out in a tail there is too little mass for the ridge to matter.
    tails = _tails(fixed._replace(ridge=fixed.scale), growth, cumulative)
    return Plan(zones, tails, cuts, jnp.array(True))


def plan_axis(marks: Landmarks, kernel: Smoother, measure: Measure, j: int) -> Plan:
    """Return the plan of axis j for an integrand that varies at `marks` and is weighted by h.

    Only the cuts carry derivatives. Moving any other edge does not change the integral.
    """
    fixed = lax.stop_gradient(marks)
    order = kernel.order or 0
    if isinstance(measure, Distribution):
        own = measure.law.landmarks(j)
        breaks = jnp.concatenate([marks.breaks, own.breaks])
    else:
        own, breaks = _weight_landmarks(measure.axes[j]), marks.breaks
    own = lax.stop_gradient(own)
    weight_zones = _weight_zones(own, fixed, order)
    cumulative = kernel.is_monotone
    growth = min(measure.dim, 2) * (order + 0.5) if cumulative else 0.0
    tails = _tails(fixed, growth, cumulative), _tails(own, 2 * order * measure.dim, False)
    if isinstance(measure, Distribution) or not isinstance(box := measure.axes[j], BoxFactor):
        tail_ends = own.tail_centre - tails[1].reach, own.tail_centre + tails[1].reach
        ends = jnp.concatenate([weight_zones.start, weight_zones.stop, own.breaks, *tail_ends])
        low, high = _just_beyond(ends.min(), ends.max(), 0.0)
    else:
        low, high = _interval_ends(box, fixed, growth)
    bottom, top = lax.stop_gradient((low, high))
    parts = [_forecast_zones(fixed, bottom, top, cumulative), weight_zones]
    if not (cumulative or kernel.is_integrable) or not (fixed.centre.size or fixed.breaks.size):
        parts.append(Zones(bottom[None], top[None], (top - bottom)[None] / 8))
    zones = Zones(*map(jnp.concatenate, zip(*parts, strict=True)))
    all_tails = Tails(*map(jnp.concatenate, zip(*tails, strict=True)))
    ridged = own if cumulative else Landmarks.joined(fixed, own)
    resolved = (ridged.ridge >= _THINNEST_RIDGE * ridged.scale).all()
    return Plan(zones, all_tails, jnp.concatenate([low[None], high[None], breaks]), resolved)


def _weight_landmarks(axis: Factor) -> Landmarks:
    if isinstance(axis, BoxFactor):
        return Landmarks.of_breaks(axis.low[None][:0])
    return Landmarks.of_bumps(axis.loc, axis.scale, axis.scale)


def _just_beyond(low: Array, high: Array, spans: float) -> tuple[Array, Array]:
    """Return a strictly wider range, so that no cut ties with an end that is only a truncation."""
    margin = spans * (high - low) + 16 * epsilon(low) * jnp.maximum(jnp.abs(low), jnp.abs(high))
    margin = jnp.where(margin > 0, margin, 1.0)
    return low - margin, high + margin


def _interval_ends(axis: BoxFactor, marks: Landmarks, growth: float) -> tuple[Array, Array]:
    """Return the box's ends, with an infinite end moved in to where the integrand has vanished."""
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
    """Return a zone around each bump, of which the integral uses the part `depth` scales out.

    Deep in a bump's tail the integrand is steeper, so the zone is wider and its panels are shorter.
    """
    margin = jnp.hypot(1.2 * depth, reach) * marks.scale
    return Zones(marks.centre - margin, marks.centre + margin, step / (1 + depth / 3))


def _bend_width(marks: Landmarks) -> Array:
    """Return the relative width of the bend that a ridge leaves in a CDF. It needs fewer nodes."""
    return jnp.minimum(_ridge(marks) / marks.scale / 0.85, 1.0) ** 0.8


def _cdf_step(marks: Landmarks) -> Array:
    return _CDF_STEP * marks.scale * _bend_width(marks)


def _tails(marks: Landmarks, growth: float, cumulative: bool) -> Tails:
    """Return the tails. A ridge runs on into them, and widens with the distance."""
    relative = (_bend_width(marks) if cumulative else _ridge(marks) / marks.scale).min(initial=1.0)
    step = jnp.full_like(marks.tail_centre, _TAIL_STEP * relative)
    return Tails(marks.tail_centre, marks.tail_scale, marks.tail_reach(growth), step)


def _forecast_zones(marks: Landmarks, low: Array, high: Array, cumulative: bool) -> Zones:
    """Return the forecast's zones, allowing for bumps that lie outside the range of the axis."""
    depth = jnp.abs(jnp.clip(marks.centre, low, high) - marks.centre) / marks.scale
    step = _cdf_step(marks) if cumulative else _DENSITY_STEP * _ridge(marks)
    return _zones(marks, _CDF_REACH if cumulative else _REACH, step, jnp.minimum(depth, 30.0))


def _weight_zones(own: Landmarks, marks: Landmarks, order: int) -> Zones:
    """Return the weight's zones, allowing for a forecast (at `marks`) far in the weight's tail."""
    centre = jnp.concatenate([marks.centre, marks.breaks])[:, None]
    scale = jnp.concatenate([marks.scale, jnp.zeros_like(marks.breaks)])[:, None]
    both = jnp.hypot(own.scale[None], scale / 2**0.5)
    peak = jnp.abs(centre - own.centre[None]) / both * (own.scale[None] / both)
    depth = jnp.minimum(peak.max(0, initial=0.0), 12.0)
    return _zones(own, _WEIGHT_REACH + order / 2, 1.25 * _DENSITY_STEP * _ridge(own), depth)


def from_first_zone(plan: Plan) -> Plan:
    """Return the plan without the part below all zones and cuts, where an L² integrand is zero."""
    starts = jnp.append(plan.zones.start, plan.tails.tail_centre - plan.tails.reach)
    start = starts.min(initial=jnp.inf)
    empty = (start > plan.low) & (start < plan.cuts[1:].min())
    return plan._replace(cuts=plan.cuts.at[0].set(jnp.where(empty, start, plan.low)))
