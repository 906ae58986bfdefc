"""The edges of the panels that a plan calls for. `panels.py` defines both words.

There are three ways to place them. `next_edge` walks along the axis and makes as many panels as the
plan needs. `spread` and `mesh` make a number that is fixed at compile time, and put the panels
where the need is greatest. Both work on *knots*, the points at which the longest allowed panel
changes. A `Mesh` can also find the panel that holds a given point quickly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxscore.core.arrays import epsilon, safe_divide
from jaxscore.engine.quadrature.panels import Plan
from jaxscore.runtime.operations import at_reached, count_reached, entries

_RINGS = 64  # how many stretches a heavy tail is divided into, for a rule of fixed size


def panels_needed(plan: Plan) -> Array:
    """Return roughly how many panels the plan calls for."""
    return _panel_counts(plan, _sorted_within(plan, _knots(plan, _RINGS))).sum()


def next_edge(plan: Plan, left: Array) -> Array:
    """Return the right edge of the longest panel that may start at `left`."""
    zones = plan.zones
    stride = jnp.maximum(zones.step, 4 * epsilon(left) * jnp.abs(left))
    allowed = jnp.where(zones.stop > left, jnp.maximum(zones.start, left + stride), jnp.inf)
    tails = plan.tails
    if tails.tail_centre.size:
        further = tails.at_depth(tails.depth(left[None]) + tails.step[None])[0]
        further = jnp.maximum(further, left + 4 * epsilon(left) * jnp.abs(left))
        is_ahead = tails.tail_centre + tails.reach > left
        allowed = jnp.append(allowed, jnp.where(is_ahead, further, jnp.inf))
    return jnp.concatenate([allowed, jnp.where(plan.cuts > left, plan.cuts, jnp.inf)]).min()


def _sorted_within(plan: Plan, points: Array) -> Array:
    """Return the points, clipped to the plan's range and sorted, with its two ends added."""
    low, high = plan.low, plan.high
    points = jnp.where(points <= low, low, jnp.where(points >= high, high, points))
    return jnp.concatenate([plan.cuts[:1], jnp.sort(points), plan.cuts[1:2]])


def _knots(plan: Plan, rings: int) -> Array:
    """Return the ends of the zones, and points that divide each tail into `rings` stretches."""
    points = [plan.zones.start, plan.zones.stop]
    if plan.tails.tail_centre.size:
        low, high = plan.tails.depth(lax.stop_gradient(plan.cuts[:2]))
        fractions = jnp.linspace(0, 1, rings + 1, dtype=low.dtype)
        points.append(plan.tails.at_depth(low[None] + jnp.outer(fractions, high - low)).ravel())
    return jnp.concatenate(points)


def _panel_counts(plan: Plan, knots: Array) -> Array:
    """Return how many panels each stretch between knots needs. No zone may end inside a stretch."""
    knots, zones, tails = lax.stop_gradient(knots), plan.zones, plan.tails
    middle, length = (knots[:-1, None] + knots[1:, None]) / 2, jnp.diff(knots)
    inside = (zones.start[None] <= middle) & (middle <= zones.stop[None])
    need = jnp.where(inside, length[:, None] / zones.step[None], 0.0).max(1, initial=0.0)
    if tails.tail_centre.size:
        need = jnp.maximum(need, (jnp.diff(tails.depth(knots), axis=0) / tails.step[None]).max(1))
    return jnp.maximum(need, 0.25 * length / (knots[-1] - knots[0]))


def spread(plan: Plan, panels: int) -> Float[Array, " edges"]:
    """Return the sorted edges of this many panels, placed by need and then split at the cuts."""
    knots = lax.stop_gradient(_sorted_within(plan, _knots(plan, _RINGS)))
    running = jnp.append(0, jnp.cumsum(_panel_counts(plan, knots)))
    wanted = jnp.arange(1, panels, dtype=knots.dtype) / panels * running[-1]
    index = count_reached(running[1:-1], wanted)
    fraction = safe_divide(wanted - running[index], jnp.diff(running)[index])
    edges = knots[index] + jnp.diff(knots)[index] * fraction
    return _sorted_within(plan, jnp.concatenate([edges, plan.cuts[2:]]))


class Mesh(NamedTuple):
    """A set of panels that are equal between knots, so that only the knots need be searched."""

    knots: Float[Array, " K+1"]
    first: Int32[Array, " K+1"]  # the index of each stretch's first panel
    edges: Float[Array, " P+1"]

    def locate(self, y: Array) -> tuple[Array, Array]:
        """Return the panel of each y, and y's distance from its right edge, in panel widths."""
        counts, lengths = jnp.diff(self.first).astype(y.dtype), jnp.diff(self.knots)
        widths = jnp.where(lengths > 0, lengths / counts, 1.0)
        stretches = self.knots[1:], widths, counts, self.first[1:].astype(y.dtype)
        right, width, count, stop = at_reached(self.knots[1:-1], y, *stretches)
        distance = jnp.where(y < right, right - y, 0.0)
        whole = jnp.minimum(jnp.floor(distance / width), count - 1)
        return (stop - 1 - whole).astype(jnp.int32), (distance - whole * width) / width


def mesh(plan: Plan, extra: int, rings: int) -> Mesh:
    """Return a mesh with one panel between neighbouring knots or cuts, and `extra` more by need.

    A further panel comes first. It lies left of the plan's range, and is as wide as that range.
    """
    knots = _sorted_within(plan, jnp.concatenate([_knots(plan, rings), plan.cuts[2:]]))
    running = jnp.cumsum(_panel_counts(plan, knots))
    knots = jnp.concatenate([2 * knots[:1] - knots[-1:], knots])
    shared = jnp.round(extra * running / running[-1]).astype(jnp.int32)
    first = jnp.pad(shared, (2, 0)) + jnp.arange(len(knots), dtype=jnp.int32)
    panel = jnp.arange(len(knots) - 1 + extra, dtype=jnp.int32)
    stretch = count_reached(first[1:-1], panel)
    left, right, start, stop = (entries(a[i:], stretch) for a in (knots, first) for i in (0, 1))
    fraction = (panel - start).astype(knots.dtype) / (stop - start).astype(knots.dtype)
    return Mesh(knots, first, jnp.append(left + (right - left) * fraction, knots[-1]))


def budgeted(plan: Plan, size: int) -> tuple[Plan, int]:
    """Return a plan with about `size` nodes in all, and the number of nodes per panel.

    The panel that the first inner cut creates counts towards the size. Those of other cuts do not.
    """
    panels = max(2, -(-size // 16))
    edges = spread(plan, panels - min(1, len(plan.cuts) - 2))
    return only_cuts(plan, edges), -(-size // panels)


def only_cuts(plan: Plan, edges: Array) -> Plan:
    """Return the plan with panels that end at its cuts and at these edges, and nowhere else."""
    zones, tails = jax.tree.map(lambda leaf: leaf[:0], (plan.zones, plan.tails))
    return Plan(zones, tails, jnp.concatenate([plan.cuts, lax.stop_gradient(edges)]), plan.resolved)
