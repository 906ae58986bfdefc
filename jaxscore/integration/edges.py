"""Laying the panels that a plan calls for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jaxscore.core.arrays import epsilon, safe_divide
from jaxscore.integration.panels import Plan
from jaxscore.special.tables import at_reached, count_reached, entries

_RINGS = 64  # knots through a heavy tail, for a rule of fixed size


def panels_needed(plan: Plan) -> Array:
    return _need(plan, _within(plan, _turning_points(plan, _RINGS))).sum()


def next_edge(plan: Plan, left: Array) -> Array:
    """The right edge of the longest panel allowed to start at `left`."""
    zones = plan.zones
    stride = jnp.maximum(zones.step, 4 * epsilon(left) * jnp.abs(left))
    allowed = jnp.where(zones.stop > left, jnp.maximum(zones.start, left + stride), jnp.inf)
    tails = plan.tails
    if tails.tail_centre.size:
        further = tails.at_depth(tails.depth(left[None]) + tails.step[None])[0]
        further = jnp.maximum(further, left + 4 * epsilon(left) * jnp.abs(left))
        allowed = jnp.append(
            allowed, jnp.where(tails.tail_centre + tails.reach > left, further, jnp.inf)
        )
    return jnp.concatenate([allowed, jnp.where(plan.cuts > left, plan.cuts, jnp.inf)]).min()


def _within(plan: Plan, points: Array) -> Array:
    """The points, sorted, between the plan's two ends."""
    points = jnp.where(
        points <= plan.low, plan.low, jnp.where(points >= plan.high, plan.high, points)
    )
    return jnp.concatenate([plan.cuts[:1], jnp.sort(points), plan.cuts[1:2]])


def _turning_points(plan: Plan, rings: int) -> Array:
    """Where the longest panel allowed changes: at the ends of zones, and all through a tail."""
    points = [plan.zones.start, plan.zones.stop]
    if plan.tails.tail_centre.size:
        low, high = plan.tails.depth(lax.stop_gradient(plan.cuts[:2]))
        fractions = jnp.linspace(0, 1, rings + 1, dtype=low.dtype)
        points.append(plan.tails.at_depth(low[None] + jnp.outer(fractions, high - low)).ravel())
    return jnp.concatenate(points)


def _need(plan: Plan, knots: Array) -> Array:
    """How many panels each stretch between knots needs, if no zone ends inside one."""
    knots, zones, tails = lax.stop_gradient(knots), plan.zones, plan.tails
    middle, length = (knots[:-1, None] + knots[1:, None]) / 2, jnp.diff(knots)
    inside = (zones.start[None] <= middle) & (middle <= zones.stop[None])
    need = jnp.where(inside, length[:, None] / zones.step[None], 0.0).max(1, initial=0.0)
    if tails.tail_centre.size:
        need = jnp.maximum(need, (jnp.diff(tails.depth(knots), axis=0) / tails.step[None]).max(1))
    return jnp.maximum(need, 0.25 * length / (knots[-1] - knots[0]))


def spread(plan: Plan, panels: int) -> Float[Array, " edges"]:
    """Sorted edges: a fixed number of panels, shared out by need, and then cut at the cuts."""
    knots = lax.stop_gradient(_within(plan, _turning_points(plan, _RINGS)))
    running = jnp.append(0, jnp.cumsum(_need(plan, knots)))
    wanted = jnp.arange(1, panels, dtype=knots.dtype) / panels * running[-1]
    index = count_reached(running[1:-1], wanted)
    fraction = safe_divide(wanted - running[index], jnp.diff(running)[index])
    return _within(
        plan, jnp.concatenate([knots[index] + jnp.diff(knots)[index] * fraction, plan.cuts[2:]])
    )


class Mesh(NamedTuple):
    """Stretches between knots, each cut into equal panels, so a point's panel needs no search."""

    knots: Float[Array, " K+1"]
    first: Int32[Array, " K+1"]  # the index of each stretch's first panel
    edges: Float[Array, " P+1"]

    def locate(self, y: Array) -> tuple[Array, Array]:
        """The panel of each y, and how far y lies left of its right edge, in panel widths."""
        counts, lengths = jnp.diff(self.first).astype(y.dtype), jnp.diff(self.knots)
        widths = jnp.where(lengths > 0, lengths / counts, 1.0)
        right, width, count, stop = at_reached(
            self.knots[1:-1], y, self.knots[1:], widths, counts, self.first[1:].astype(y.dtype)
        )
        distance = jnp.where(y < right, right - y, 0.0)
        whole = jnp.minimum(jnp.floor(distance / width), count - 1)
        return (stop - 1 - whole).astype(jnp.int32), (distance - whole * width) / width


def mesh(plan: Plan, extra: int, rings: int) -> Mesh:
    """A panel between each two cuts, zone ends or tail `rings`, and `extra` more by need.

    One more panel comes first, left of the plan and as wide as it.
    """
    knots = _within(plan, jnp.concatenate([_turning_points(plan, rings), plan.cuts[2:]]))
    running = jnp.cumsum(_need(plan, knots))
    knots = jnp.concatenate([2 * knots[:1] - knots[-1:], knots])
    shared = jnp.round(extra * running / running[-1]).astype(jnp.int32)
    first = jnp.pad(shared, (2, 0)) + jnp.arange(len(knots), dtype=jnp.int32)
    panel = jnp.arange(len(knots) - 1 + extra, dtype=jnp.int32)
    stretch = count_reached(first[1:-1], panel)
    left, right, start, stop = (entries(a[i:], stretch) for a in (knots, first) for i in (0, 1))
    fraction = (panel - start).astype(knots.dtype) / (stop - start).astype(knots.dtype)
    return Mesh(knots, first, jnp.append(left + (right - left) * fraction, knots[-1]))


def budgeted(plan: Plan, size: int) -> tuple[Plan, int]:
    """A plan of about `size` nodes, one panel of which the first cut makes, and its order."""
    panels = max(2, -(-size // 16))
    edges = spread(plan, panels - min(1, len(plan.cuts) - 2))
    return only_cuts(plan, edges), -(-size // panels)


def only_cuts(plan: Plan, edges: Array) -> Plan:
    """The plan with panels that end at its cuts and these edges, and nowhere else."""
    zones, tails = jax.tree.map(lambda leaf: leaf[:0], (plan.zones, plan.tails))
    return Plan(zones, tails, jnp.concatenate([plan.cuts, lax.stop_gradient(edges)]), plan.resolved)
