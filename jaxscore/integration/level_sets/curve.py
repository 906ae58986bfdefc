"""Tracing the curve that bounds a bivariate CDF or partial-moment level set.

The curve falls from left to right, so between two of its points it stays in their bounding
box. Each arc is a parabola through the point where the curve cuts that box's rising diagonal.
Splitting there lands on corners, and treats the steep and the flat arm alike.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import safe_divide
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import Point
from jaxscore.special.roots import find_fraction, find_root
from jaxscore.special.tables import count_reached, entries, largest_rows, with_rows
from jaxscore.weights._factors import NormalFactor
from jaxscore.weights._measures import Product

SPLITS_AT_ONCE = 8


class Mark(NamedTuple):
    """A place on each arc: its parameter in [0, 1], and its first coordinate."""

    t: Array
    x: Array


def _parameter(fraction: Array, bulge: Array) -> Array:
    """The t with t + bulge·t(1 − t) = fraction."""
    square = (1 + bulge) ** 2 - 4 * bulge * fraction
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    return jnp.where(fraction < 1, safe_divide(2 * fraction, 1 + bulge + root), 1.0)


class Arcs(NamedTuple):
    """Parabolas from (left, top) to (right, bottom). A bulge of 0 is a straight line."""

    left: Array
    right: Array
    top: Array
    bottom: Array
    bulge: Array  # within ±1, where the parabola is monotone

    def across(self, t: Array) -> Array:
        x = self.left + (self.right - self.left) * (t + self.bulge * t * (1 - t))
        return jnp.where((t < 1) & (x < self.right), x, self.right)

    def height(self, t: Array) -> Array:
        return self.bottom + (self.top - self.bottom) * (1 - t) * (1 + self.bulge * t)

    def speeds(self, t: Array) -> Point:
        """How fast the arc runs rightwards and downwards."""
        turn = self.bulge * (1 - 2 * t)
        return (self.right - self.left) * (1 + turn), (self.top - self.bottom) * (1 - turn)

    def reaching_x(self, x: Array) -> Mark:
        within = jnp.where(x < self.left, self.left, jnp.where(x < self.right, x, self.right))
        fraction = safe_divide(within - self.left, self.right - self.left)
        return Mark(_parameter(fraction, self.bulge), within)

    def falling_to(self, v: Array) -> Mark:
        cut = (v < self.top) & (v > self.bottom)
        fraction = (self.top - v) / jnp.where(cut, self.top - self.bottom, 1.0)
        t = _parameter(jnp.where(cut, fraction, jnp.where(v >= self.top, 0.0, 1.0)), -self.bulge)
        return Mark(t, self.across(t))

    def in_order(self) -> "Arcs":
        keys = self.left, self.right, -self.top, -self.bottom, self.bulge
        left, right, top, bottom, bulge = lax.sort(keys, num_keys=4)
        return Arcs(left, right, -top, -bottom, bulge)

    def cut_by(self, x: Array, v: Array) -> tuple[Array, Array]:
        """Of arcs in order, those where the curve enters and leaves the quadrant above (x, v)."""
        last = len(self.left) - 1
        return count_reached(self.right[:-1], x), last - count_reached(self.top[:0:-1], v)

    def split_at(self, x: Array, v: Array) -> "Arcs":
        """Arcs in order, cut where they cross the vertical lines at x and horizontal ones at v."""
        count, (i, j) = len(self.left), self.cut_by(x, v)
        index = jnp.concatenate([jnp.arange(count, dtype=i.dtype), i, j])
        marks = self.take(i).reaching_x(x).t, self.take(j).falling_to(v).t
        index, start = lax.sort(
            (index, jnp.concatenate([jnp.zeros_like(self.left), *marks])), num_keys=2
        )
        last_piece = jnp.append(index[1:] > index[:-1], True)
        stop, whole = jnp.where(last_piece, 1.0, jnp.roll(start, -1)), self.take(index)
        turn = whole.bulge * (1 - start - stop)
        bulge = safe_divide(whole.bulge * (stop - start), 1 - turn**2)
        top, bottom = (jnp.where(t > 0, whole.height(t), whole.top) for t in (start, stop))
        return Arcs(whole.across(start), whole.across(stop), top, bottom, jnp.clip(bulge, -1, 1))

    def take(self, index: Array) -> "Arcs":
        return Arcs(*(entries(leaf, index) for leaf in self))


def trace(excess: Callable[[Point], Array], box: Array, measure: Product, count: int) -> Arcs:
    """`count` arcs, unordered, where `excess` (g / level − 1) turns non-negative.

    `box` has a row of ends an axis. The arcs run from its left or top to its right side, and
    the set lies above them. They are kept in one table, which is then read and written at once: a
    row is an arc's fields, a point of the curve at its middle, and its error.
    """
    (left, top), (right, bottom) = _ends(excess, box)
    end = box[0, 1]
    # The first arc is split at its own start, which finds its real middle. The second runs
    # along the bottom of the box and is exact, as are the unused ones, which are points.
    rows = (left, right, top, 1), (right, end, bottom, -1), (end, end, bottom, -1)
    first = jnp.array([[*row[:3], bottom, 0, left, top, row[3]] for row in rows], end.dtype)

    def split_worst(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used = state
        worst, rows = largest_rows(table, SPLITS_AT_ONCE)
        *whole, x, v, _ = jnp.unstack(rows, axis=1)
        halves = _halves(Arcs(*whole), x, v, excess, measure)
        rank = jnp.arange(SPLITS_AT_ONCE, dtype=worst.dtype)
        splits = jnp.minimum(jnp.minimum(used - 1, count - used), SPLITS_AT_ONCE)
        places = jnp.where((rank < splits)[None], jnp.stack([worst, used + rank]), count)
        return with_rows(table, places.ravel(), lax.collapse(halves, 0, 2)), used + splits

    start = jnp.concatenate([first, first[2:].repeat(count - 3, 0)]), jnp.int32(2)
    doublings = SPLITS_AT_ONCE.bit_length() - 1  # which give SPLITS_AT_ONCE + 1 arcs
    rounds = doublings + -(-(count - 1) // SPLITS_AT_ONCE) - 1
    table = lax.fori_loop(0, rounds, split_worst, start)[0]
    return Arcs(*jnp.unstack(table, axis=1)[:5])


def _ends(excess: Callable[[Point], Array], box: Array) -> tuple[Point, Point]:
    """Where the curve enters the box, by the left or top, and leaves, by the right or bottom."""
    vertical = np.array([False, True, False, True])  # the top, left, bottom and right sides
    fixed = jnp.stack([box[1, 1], box[0, 0], box[1, 0], box[0, 1]])
    low, high = jnp.where(vertical[:, None], box[1:], box[:1]).T

    def on_sides(s: Array) -> Array:
        return excess((jnp.where(vertical, fixed, s), jnp.where(vertical, s, fixed)))

    left, top, right, bottom = find_root(on_sides, low, high, rtol=1e-12, check_ends=True)
    return (left, top), (jnp.maximum(left, right), jnp.minimum(top, bottom))


def _halves(
    whole: Arcs, x: Array, v: Array, excess: Callable[[Point], Array], measure: Product
) -> Array:
    """The rows for each arc split at its middle (x, v). The halves lie along a new first axis."""
    left, right = jnp.stack([whole.left, x]), jnp.stack([x, whole.right])
    top, bottom = jnp.stack([whole.top, v]), jnp.stack([v, whole.bottom])

    def on_diagonal(s: Array) -> Point:
        x0, x1, v0, v1 = (lax.broadcast_to_rank(a, s.ndim) for a in (left, right, bottom, top))
        return jnp.minimum(x0 + s * (x1 - x0), x1), jnp.minimum(v0 + s * (v1 - v0), v1)

    fraction = _crossing(lambda s: excess(on_diagonal(s)), (right > left) & (top > bottom), x.dtype)
    arcs = Arcs(left, right, top, bottom, jnp.clip(4 * fraction - 2, -1.0, 1.0))
    middle = on_diagonal(fraction)
    whole = Arcs(*(leaf[None] for leaf in whole))
    return jnp.stack([*arcs, *middle, _error(arcs, whole, middle, measure)], -1)


def _crossing(excess: Callable[[Array], Array], has_area: Array, dtype: Any) -> Array:
    """How far along each diagonal the curve lies; half where its box is a line."""
    eps = float(jnp.finfo(dtype).eps)
    tolerance = max(eps, 1e-10)
    if on_accelerator():
        bits = math.ceil(-1.5 * math.log2(tolerance))
        return jnp.where(has_area, find_fraction(excess, has_area.shape, dtype, bits), 0.5)
    low, high = (jnp.where(has_area, end, 0.5).astype(dtype) for end in (0.0, 1.0))
    ftol = 8 * eps if tolerance > eps else eps
    return find_root(excess, low, high, rtol=tolerance, xtol=tolerance**1.5, ftol=ftol)


def _error(arcs: Arcs, parent: Arcs, middle: Point, measure: Product) -> Array:
    """Roughly the mass of h that each arc puts on the wrong side of the curve."""

    def box_mass(box: Arcs) -> Array:
        first, second = measure.axes
        return first.mass(box.left, box.right) * second.mass(box.bottom, box.top)

    across = safe_divide(middle[0] - parent.left, parent.right - parent.left)
    down = safe_divide(parent.top - middle[1], parent.top - parent.bottom)
    t = (across + down) / 2
    parent_miss = jnp.abs((across - down) / 2 - parent.bulge * t * (1 - t)) * box_mass(parent)
    fraction = jnp.abs(arcs.bulge) ** 3 / 64 + 1e-5
    for axis, length in zip(
        measure.axes, (arcs.right - arcs.left, arcs.top - arcs.bottom), strict=True
    ):
        if isinstance(axis, NormalFactor):  # a few nodes along the arc must also resolve h
            fraction += jnp.minimum(length / (6 * axis.scale), 1.0) ** 6
    mass = box_mass(arcs)
    return jnp.maximum(mass * fraction + jnp.minimum(mass, parent_miss / 16), 0.0)
