"""The curve that bounds a CDF or lower-partial-moment level set in two variables.

The curve is traced as a chain of *arcs*, each of which is a piece of parabola between two points of
the curve. Points are written (x, v), and a parameter t runs from 0 to 1 along each arc.

The curve falls from left to right, so between two of its points it stays in their bounding box. It
must therefore cut that box's rising diagonal, where a root search finds a third point. The arc is
the parabola through all three. The arcs with the largest errors are split at their third point,
until there are as many as were asked for. Splitting there lands on corners, and treats the curve's
steep arm and its flat arm alike.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import safe_divide
from jaxscore.core.points import Point
from jaxscore.runtime.operations import count_reached, entries, largest_rows, with_rows
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.special.roots import find_fraction, find_root
from jaxscore.weights._factors import NormalFactor
from jaxscore.weights._measures import Product

SPLITS_AT_ONCE = 8


class Mark(NamedTuple):
    """A place on each arc, given by both its parameter t and its first coordinate."""

    t: Array
    x: Array


def _parameter(fraction: Array, bulge: Array) -> Array:
    """Return the t that solves t + bulge × t(1 − t) = fraction."""
    square = (1 + bulge) ** 2 - 4 * bulge * fraction
    root = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
    return jnp.where(fraction < 1, safe_divide(2 * fraction, 1 + bulge + root), 1.0)


class Arcs(NamedTuple):
    """A set of parabolas from (left, top) to (right, bottom). A bulge of 0 is a straight line."""

    left: Array
    right: Array
    top: Array
    bottom: Array
    bulge: Array  # within ±1, where the parabola is monotone

    def across(self, t: Array) -> Array:
        """Return the first coordinate at t."""
        x = self.left + (self.right - self.left) * (t + self.bulge * t * (1 - t))
        return jnp.where((t < 1) & (x < self.right), x, self.right)

    def height(self, t: Array) -> Array:
        """Return the second coordinate at t."""
        return self.bottom + (self.top - self.bottom) * (1 - t) * (1 + self.bulge * t)

    def speeds(self, t: Array) -> Point:
        """Return how fast the arc runs rightwards and downwards, per unit of t."""
        turn = self.bulge * (1 - 2 * t)
        return (self.right - self.left) * (1 + turn), (self.top - self.bottom) * (1 - turn)

    def reaching_x(self, x: Array) -> Mark:
        """Return where each arc reaches x, or its nearer end if it does not."""
        within = jnp.where(x < self.left, self.left, jnp.where(x < self.right, x, self.right))
        fraction = safe_divide(within - self.left, self.right - self.left)
        return Mark(_parameter(fraction, self.bulge), within)

    def falling_to(self, v: Array) -> Mark:
        """Return where each arc falls to the height v, or its nearer end if it does not."""
        cut = (v < self.top) & (v > self.bottom)
        fraction = (self.top - v) / jnp.where(cut, self.top - self.bottom, 1.0)
        t = _parameter(jnp.where(cut, fraction, jnp.where(v >= self.top, 0.0, 1.0)), -self.bulge)
        return Mark(t, self.across(t))

    def in_order(self) -> "Arcs":
        """Return the arcs sorted along the curve, from its top left end."""
        keys = self.left, self.right, -self.top, -self.bottom, self.bulge
        left, right, top, bottom, bulge = lax.sort(keys, num_keys=4)
        return Arcs(left, right, -top, -bottom, bulge)

    def cut_by(self, x: Array, v: Array) -> tuple[Array, Array]:
        """Return which of these sorted arcs enter and leave the quadrant above (x, v)."""
        last = len(self.left) - 1
        return count_reached(self.right[:-1], x), last - count_reached(self.top[:0:-1], v)

    def split_at(self, x: Array, v: Array) -> "Arcs":
        """Return these sorted arcs, cut by the vertical lines at x and the horizontal ones at v."""
        count, (i, j) = len(self.left), self.cut_by(x, v)
        index = jnp.concatenate([jnp.arange(count, dtype=i.dtype), i, j])
        marks = self.take(i).reaching_x(x).t, self.take(j).falling_to(v).t
        starts = jnp.concatenate([jnp.zeros_like(self.left), *marks])
        index, start = lax.sort((index, starts), num_keys=2)
        last_piece = jnp.append(index[1:] > index[:-1], True)
        stop, whole = jnp.where(last_piece, 1.0, jnp.roll(start, -1)), self.take(index)
        turn = whole.bulge * (1 - start - stop)
        bulge = safe_divide(whole.bulge * (stop - start), 1 - turn**2)
        top, bottom = (jnp.where(t > 0, whole.height(t), whole.top) for t in (start, stop))
        return Arcs(whole.across(start), whole.across(stop), top, bottom, jnp.clip(bulge, -1, 1))

    def take(self, index: Array) -> "Arcs":
        return Arcs(*(entries(leaf, index) for leaf in self))


def trace(excess: Callable[[Point], Array], box: Array, measure: Product, count: int) -> Arcs:
    """Return `count` arcs, in no order, along which `excess` (g / level − 1) turns non-negative.

    `box` has one row per axis, which holds its two ends. The arcs run from the box's left or top
    side to its right side, and the set lies above them.

    While they are refined, the arcs are kept in one table, so that a step needs only one read and
    one write. A row holds an arc's fields, a point of the curve at its middle, and its error.
    """
    (left, top), (right, bottom) = _ends(excess, box)
    end = box[0, 1]
    # The first arc is split at its own start, which finds its real middle. The second runs
    # along the bottom of the box and is exact, as are the unused ones, which are points.
    rows = (left, right, top, 1), (right, end, bottom, -1), (end, end, bottom, -1)
    first = jnp.array([[*row[:3], bottom, 0, left, top, row[3]] for row in rows], end.dtype)

    def split_worst(step: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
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
    """Return where the curve enters the box (left or top side) and leaves it (right or bottom)."""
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
    """Return the table's rows for each arc split at (x, v), with the halves on a new first axis."""
    left, right = jnp.stack([whole.left, x]), jnp.stack([x, whole.right])
    top, bottom = jnp.stack([whole.top, v]), jnp.stack([v, whole.bottom])

    def on_diagonal(s: Array) -> Point:
        x0, x1, v0, v1 = (lax.broadcast_to_rank(a, s.ndim) for a in (left, right, bottom, top))
        return jnp.minimum(x0 + s * (x1 - x0), x1), jnp.minimum(v0 + s * (v1 - v0), v1)

    has_area = (right > left) & (top > bottom)
    fraction = _along_diagonal(lambda s: excess(on_diagonal(s)), has_area, x.dtype)
    arcs = Arcs(left, right, top, bottom, jnp.clip(4 * fraction - 2, -1.0, 1.0))
    middle = on_diagonal(fraction)
    whole = Arcs(*(leaf[None] for leaf in whole))
    return jnp.stack([*arcs, *middle, _error(arcs, whole, middle, measure)], -1)


def tracing_work(point_work: int) -> int:
    """Return the memory for one curve. An accelerator's search tries many points at once."""
    return 2 * SPLITS_AT_ONCE * point_work * (16 if on_accelerator() else 1)


def _along_diagonal(excess: Callable[[Array], Array], has_area: Array, dtype: DTypeLike) -> Array:
    """Return how far along each diagonal the curve lies, or one half if the box has no area."""
    eps = float(jnp.finfo(dtype).eps)
    tolerance = max(eps, 1e-10)
    if on_accelerator():
        bits = math.ceil(-1.5 * math.log2(tolerance))
        return jnp.where(has_area, find_fraction(excess, has_area.shape, dtype, bits), 0.5)
    low, high = (jnp.where(has_area, end, 0.5).astype(dtype) for end in (0.0, 1.0))
    ftol = 8 * eps if tolerance > eps else eps
    return find_root(excess, low, high, rtol=tolerance, xtol=tolerance**1.5, ftol=ftol)


def _error(arcs: Arcs, parent: Arcs, middle: Point, measure: Product) -> Array:
    """Return roughly the mass of h that each arc puts on the wrong side of the curve."""

    def box_mass(box: Arcs) -> Array:
        first, second = measure.axes
        return first.mass(box.left, box.right) * second.mass(box.bottom, box.top)

    across = safe_divide(middle[0] - parent.left, parent.right - parent.left)
    down = safe_divide(parent.top - middle[1], parent.top - parent.bottom)
    t = (across + down) / 2
    parent_miss = jnp.abs((across - down) / 2 - parent.bulge * t * (1 - t)) * box_mass(parent)
    fraction = jnp.abs(arcs.bulge) ** 3 / 64 + 1e-5
    lengths = arcs.right - arcs.left, arcs.top - arcs.bottom
    for axis, length in zip(measure.axes, lengths, strict=True):
        if isinstance(axis, NormalFactor):  # a few nodes along the arc must also resolve h
            fraction += jnp.minimum(length / (6 * axis.scale), 1.0) ** 6
    mass = box_mass(arcs)
    return jnp.maximum(mass * fraction + jnp.minimum(mass, parent_miss / 16), 0.0)
