"""Level-set scores of a set cut into columns along the last axis.

The columns do not depend on y, so each observation costs one sum over them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point
from jaxscore.core.batches import map_items
from jaxscore.forecasts.law import Landmarks
from jaxscore.integration.level_sets import scan
from jaxscore.integration.level_sets.chords import Shape, sample_points, sum_over_chords
from jaxscore.integration.nodes import NodeSet, sum_over_nodes
from jaxscore.integration.panels import plan_axis
from jaxscore.kernels import Dirac
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.sobol import sobol_points
from jaxscore.weights._measures import Product

_SOBOL_COLUMNS = 2**15


class _Bases(NamedTuple):
    """What the columns stand on."""

    mass: Array  # of h
    covered: Callable[[Array], Array]  # ∫ w(z − y) h over each, for one y


def box_bases(lows: list[Array], highs: list[Array], kernel: Any, measure: Product) -> _Bases:
    sides = list(zip(measure.axes, lows, highs, strict=False))
    one = jnp.asarray(1.0)
    return _Bases(
        math.prod((axis.mass(a, b) for axis, a, b in sides), start=one),
        lambda y: math.prod(
            (kernel._between(axis, a, b, y[j], j) for j, (axis, a, b) in enumerate(sides)),
            start=one,
        ),
    )


def column_scores(
    bases: _Bases, level: Array, y: Array, kernel: Any, measure: Product, a: Array, b: Array
) -> Float[Array, " T"]:
    """Columns from a to b. For the Dirac kernel, only the term in the level."""
    last = measure.axes[-1]
    cost = level * (bases.mass * last.mass(a, b)).sum()
    if isinstance(kernel, Dirac):
        return jnp.full(len(y), cost)

    def gain(y: Array) -> Array:
        return jnp.sum(bases.covered(y) * kernel._between(last, a, b, y[-1], len(y) - 1))

    return cost - (map_items(gain, y, a.size))


def line_score(
    shape: Shape,
    marks: list[Landmarks],
    level: Array,
    y: Array,
    kernel: Any,
    measure: Product,
    size: int | None,
) -> Float[Array, " T"]:
    """Any set in one variable is a single column, in pieces."""
    samples = sample_points(shape, plan_axis(marks[0], kernel, measure, 0))
    scores = partial(column_scores, box_bases([], [], kernel, measure), level, y, kernel, measure)
    return sum_over_chords(scores, shape, (), samples)


def strip_score(
    shape: Shape,
    marks: list[Landmarks],
    level: Array,
    y: Array,
    kernel: Any,
    measure: Product,
    size: int | None,
) -> Float[Array, " T"]:
    """A plane set as thin strips, thinnest where its outline turns."""
    plans = [plan_axis(mark, kernel, measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, plans[1])

    def mass(lines: Point) -> tuple[Array, Array]:
        value = sum_over_chords(partial(scan.chord_mass, measure, lines), shape, lines, samples)
        return value, value

    panels = scan.outer_panels(mass, shape, plans, size)
    nodes, weights = (jnp.asarray(a) for a in gauss_legendre(8, y.dtype))
    # Strips as wide as the Gauss weights, with their chords taken at the nodes.
    bounds = jnp.append(0, jnp.cumsum(weights)).at[-1].set(1)
    x, low, high = (
        (panels.left[:, None] + jnp.outer(panels.right - panels.left, t)).ravel()
        for t in (nodes, bounds[:-1], bounds[1:])
    )
    scores = partial(
        column_scores, box_bases([low], [high], kernel, measure), level, y, kernel, measure
    )
    return sum_over_chords(scores, shape, (x,), samples)


def sobol_score(
    shape: Shape,
    marks: list[Landmarks],
    level: Array,
    y: Array,
    kernel: Any,
    measure: Product,
    size: int | None,
) -> Float[Array, " T"]:
    """Columns on quasi-random points, exact along the last axis, for more than two variables."""
    plans = [plan_axis(mark, kernel, measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, plans[-1])
    u = jnp.asarray(sobol_points(_SOBOL_COLUMNS, len(marks) - 1), y.dtype)
    reach: Array | float = 0.0
    if not shape.rising:  # g reaches the level only where some member's own bump does
        peak = kernel._at(tuple(jnp.zeros_like(y[0])))
        reach = jnp.sqrt(2 * jnp.maximum(jnp.log(peak / level), 0.0))
    points, mass = [], jnp.full(len(u), 1 / len(u), y.dtype)
    for j, (axis, mark) in enumerate(zip(measure.axes[:-1], marks, strict=False)):
        low, high = mark.extent(reach)
        high = jnp.maximum(low, plans[j].high) if shape.rising else high
        points.append(axis.draw(jnp.clip(u[:, j], 1e-7, 1 - 1e-7), low, high))
        mass = mass * axis.mass(low, high)

    def on_block(lines: Point, mass: Array) -> Array:
        def covered(y: Array) -> Array:
            return math.prod((kernel._factor(x - y[j], j) for j, x in enumerate(lines)), start=mass)

        scores = partial(column_scores, _Bases(mass, covered), level, y, kernel, measure)
        return sum_over_chords(scores, shape, lines, samples)

    return sum_over_nodes(
        on_block, NodeSet(jnp.stack(points, -1), mass), shape.samples * shape.work
    )
