"""The "columns" and "sampled columns" methods: a set as a union of columns.

A *column* is a *base* in all variables but the last, times a chord: an interval of the last
variable that lies inside the set. When the kernel and the weight are both products over the
variables, the integral over a column is a product of closed forms. The columns do not depend on y,
so they are found once, and each observation costs one sum over them.

The methods take a single level, and such a kernel and weight. The bases depend on the dimension:

- In one variable the columns are just the chords, and the result is exact.
- For a `Region` in two variables, the bases are thin intervals, thinnest where the outline turns.
- For an ensemble in more variables, the bases are weighted Sobol points. Only the last variable is
  then integrated exactly.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import Point, product, unrolled
from jaxscore.engine.level_sets import scan
from jaxscore.engine.level_sets.chords import Shape, sample_points, sum_over_chords
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature.nodes import sum_over_nodes
from jaxscore.engine.quadrature.panels import Plan, plan_axis
from jaxscore.engine.quadrature.problem import NodeSet
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import ProductSmoother
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._measures import Product

_SOBOL_COLUMNS = 2**15
_Separable = LevelSetProblem[Law, ProductSmoother, Product]


def covers(problem: LevelSetProblem) -> bool:
    return problem.is_separable and problem.dim <= (1 if problem.region is None else 2)


def covers_sampled(problem: LevelSetProblem) -> bool:
    has_members = isinstance(problem.law, DiscreteLaw)
    return problem.dim > 2 and has_members and problem.is_separable and not problem.is_banded


class _Bases(NamedTuple):
    """The integrals over the columns' bases, which span every variable but the last."""

    mass: Array  # ∫ h over each base
    covered: Callable[[Array], Array]  # ∫ w(z − y) h over each base, for one y


def box_bases(problem: _Separable, lows: list[Array], highs: list[Array]) -> _Bases:
    """Return bases that are boxes, given their ends in each variable but the last."""
    sides, one = list(zip(problem.measure.axes, lows, highs, strict=False)), jnp.asarray(1.0)

    def covered(y: Array) -> Array:
        factors = (problem.kernel.between(*side, y[j], j) for j, side in enumerate(sides))
        return product([one, *factors])

    return _Bases(product([one, *(axis.mass(a, b) for axis, a, b in sides)]), covered)


def column_scores(problem: _Separable, bases: _Bases, a: Array, b: Array) -> Float[Array, " T"]:
    """Return ∫ (level − w(z − y)) h(z) over columns that run from a to b in the last variable."""
    last = problem.measure.axes[-1]
    cost = problem.level * (bases.mass * last.mass(a, b)).sum()
    if problem.kernel.is_pointwise:
        return jnp.full(len(problem.y), cost)

    def gain(y: Array) -> Array:
        return jnp.sum(bases.covered(y) * problem.kernel.between(last, a, b, y[-1], len(y) - 1))

    return cost - map_items(gain, problem.y, a.size)


def score(problem: _Separable, shape: Shape, marks: list[Landmarks]) -> Float[Array, " T"]:
    """Return the reduced score, as the sum over all the set's columns."""
    plans = [plan_axis(mark, problem.kernel, problem.measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, plans[-1])

    def on_lines(lines: Point, bases: _Bases) -> Array:
        return sum_over_chords(partial(column_scores, problem, bases), shape, lines, samples)

    def on_block(lines: Point, mass: Array) -> Array:
        def covered(y: Array) -> Array:
            return mass * product(problem.kernel.factor(x - y[j], j) for j, x in enumerate(lines))

        return on_lines(unrolled(lines), _Bases(mass, covered))

    if problem.dim > 2:
        columns = _sobol_columns(problem, marks, [plan.high for plan in plans])
        return sum_over_nodes(on_block, columns, shape.samples * shape.work)
    if problem.dim == 2:
        return on_lines(*_plane_columns(problem, shape, plans))
    return on_lines((), box_bases(problem, [], []))


def _plane_columns(problem: _Separable, shape: Shape, plans: list[Plan]) -> tuple[Point, _Bases]:
    """Return the lines and the bases of thin columns that make up a set in the plane."""
    samples = sample_points(shape, plans[1])

    def mass(lines: Point) -> tuple[Array, Array]:
        of_chord = partial(scan.chord_mass, problem.measure, lines)
        value = sum_over_chords(of_chord, shape, lines, samples)
        return value, value

    panels = scan.outer_panels(mass, shape, plans, problem.budget)
    nodes, weights = (jnp.asarray(a) for a in gauss_legendre(8, problem.y.dtype))
    # Each column is as wide as a Gauss weight, and takes its chords from the line at that node.
    bounds = jnp.append(0, jnp.cumsum(weights)).at[-1].set(1)
    left, width = panels.left[:, None], panels.right - panels.left
    x, low, high = ((left + jnp.outer(width, t)).ravel() for t in (nodes, bounds[:-1], bounds[1:]))
    return (x,), box_bases(problem, [low], [high])


def _sobol_columns(problem: _Separable, marks: list[Landmarks], tops: list[Array]) -> NodeSet:
    """Return quasi-random points, in all variables but the last, that cover an ensemble's set."""
    u = fixed_uniforms(_SOBOL_COLUMNS, problem.dim - 1, problem.y.dtype)
    rising = problem.kernel.is_monotone
    reach: Array | float = 0.0
    if not rising:  # g reaches the level only where some member's own bump does
        peak = problem.kernel.at(jnp.zeros_like(problem.y[0]))
        reach = jnp.sqrt(2 * jnp.maximum(jnp.log(peak / problem.level), 0.0))
    points, mass = [], jnp.full(len(u), 1 / len(u), u.dtype)
    for j, axis in enumerate(problem.measure.axes[:-1]):
        low, high = marks[j].extent(reach)
        high = jnp.maximum(low, tops[j]) if rising else high
        points.append(axis.draw(u[:, j], low, high))
        mass = mass * axis.mass(low, high)
    return NodeSet(jnp.stack(points, -1), mass)
