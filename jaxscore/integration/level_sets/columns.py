"""Level-set scores of a set cut into columns along the last axis.

The columns do not depend on y, so each observation costs one sum over them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.core.points import Point, product, unrolled
from jaxscore.forecasts.law import Landmarks
from jaxscore.integration.level_sets import scan
from jaxscore.integration.level_sets.chords import Shape, sample_points, sum_over_chords
from jaxscore.integration.nodes import sum_over_nodes
from jaxscore.integration.panels import Plan, plan_axis
from jaxscore.integration.problem import NodeSet, Problem
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.sobol import fixed_uniforms

_SOBOL_COLUMNS = 2**15


class _Bases(NamedTuple):
    """The columns' bases: their extent in every variable but the last."""

    mass: Array  # of h
    covered: Callable[[Array], Array]  # ∫ w(z − y) h over each, for one y


def box_bases(p: Problem, lows: list[Array], highs: list[Array]) -> _Bases:
    sides, one = list(zip(p.measure.axes, lows, highs, strict=False)), jnp.asarray(1.0)

    def covered(y: Array) -> Array:
        return product([one, *(p.kernel._between(*side, y[j], j) for j, side in enumerate(sides))])

    return _Bases(product([one, *(axis.mass(a, b) for axis, a, b in sides)]), covered)


def column_scores(p: Problem, bases: _Bases, a: Array, b: Array) -> Float[Array, " T"]:
    """∫ (level − w(z − y)) h(z) over columns that run from a to b in the last variable."""
    last = p.measure.axes[-1]
    cost = p.level * (bases.mass * last.mass(a, b)).sum()
    if p.kernel._is_pointwise:
        return jnp.full(len(p.y), cost)

    def gain(y: Array) -> Array:
        return jnp.sum(bases.covered(y) * p.kernel._between(last, a, b, y[-1], len(y) - 1))

    return cost - map_items(gain, p.y, a.size)


def score(p: Problem, shape: Shape, marks: list[Landmarks]) -> Float[Array, " T"]:
    """The sum over the columns' chords of the set. One variable is a single column."""
    plans = [plan_axis(mark, p.kernel, p.measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, plans[-1])

    def on_lines(lines: Point, bases: _Bases) -> Array:
        return sum_over_chords(partial(column_scores, p, bases), shape, lines, samples)

    def on_block(lines: Point, mass: Array) -> Array:
        def covered(y: Array) -> Array:
            return mass * product(p.kernel._factor(x - y[j], j) for j, x in enumerate(lines))

        return on_lines(unrolled(lines), _Bases(mass, covered))

    if p.dim > 2:
        columns = _sobol_columns(p, marks, [plan.high for plan in plans])
        return sum_over_nodes(on_block, columns, shape.samples * shape.work)
    return on_lines(*(_strips(p, shape, plans) if p.dim == 2 else ((), box_bases(p, [], []))))


def _strips(p: Problem, shape: Shape, plans: list[Plan]) -> tuple[Point, _Bases]:
    """A plane set as thin strips, thinnest where its outline turns."""
    samples = sample_points(shape, plans[1])

    def mass(lines: Point) -> tuple[Array, Array]:
        value = sum_over_chords(partial(scan.chord_mass, p.measure, lines), shape, lines, samples)
        return value, value

    panels = scan.outer_panels(mass, shape, plans, p.options.budget)
    nodes, weights = (jnp.asarray(a) for a in gauss_legendre(8, p.y.dtype))
    # Strips as wide as the Gauss weights, with their chords taken at the nodes.
    bounds = jnp.append(0, jnp.cumsum(weights)).at[-1].set(1)
    x, low, high = (
        (panels.left[:, None] + jnp.outer(panels.right - panels.left, t)).ravel()
        for t in (nodes, bounds[:-1], bounds[1:])
    )
    return (x,), box_bases(p, [low], [high])


def _sobol_columns(p: Problem, marks: list[Landmarks], tops: list[Array]) -> NodeSet:
    """Quasi-random points under an ensemble's set, in all variables but the last."""
    u, rising = fixed_uniforms(_SOBOL_COLUMNS, p.dim - 1, p.y.dtype), p.kernel._is_monotone
    reach: Array | float = 0.0
    if not rising:  # g reaches the level only where some member's own bump does
        peak = p.kernel._at(jnp.zeros_like(p.y[0]))
        reach = jnp.sqrt(2 * jnp.maximum(jnp.log(peak / p.level), 0.0))
    points, mass = [], jnp.full(len(u), 1 / len(u), u.dtype)
    for j, axis in enumerate(p.measure.axes[:-1]):
        low, high = marks[j].extent(reach)
        high = jnp.maximum(low, tops[j]) if rising else high
        points.append(axis.draw(u[:, j], low, high))
        mass = mass * axis.mass(low, high)
    return NodeSet(jnp.stack(points, -1), mass)
