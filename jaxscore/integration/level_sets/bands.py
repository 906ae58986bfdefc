"""The mean over a band of levels, in one or two variables, for any kernel and weight.

The integrand is continuous in g, with kinks where g crosses the band's two ends. Each line along
the last axis is cut there. The cuts need no derivative, since nothing jumps at them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import with_slope_of
from jaxscore.core.points import Point, map_variables
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Law
from jaxscore.integration.edges import only_cuts
from jaxscore.integration.level_sets import scan
from jaxscore.integration.level_sets.adaptive import POINTS_AT_ONCE
from jaxscore.integration.level_sets.chords import crossings, superlevel_set
from jaxscore.integration.panels import Plan, plans_for
from jaxscore.integration.problem import Problem
from jaxscore.integration.tiles import integrate


def _plans(p: Problem) -> list[Plan]:
    """Here `y` is one observation, or None."""
    observed = [] if p.y is None else [point_mass(p.y)]
    return plans_for([*observed, *p.laws], p.kernel, p.measure)


def _integrand(p: Problem, z: Point) -> Array:
    g = [p.kernel._convolve(law, z) for law in p.laws]
    inside = list(map(p.levels.fraction, p.laws, g))
    if p.truth is not None:
        value = p.levels.divergence(inside[0], inside[1], g[1])
    elif p.y is None:
        value = p.levels.cost(inside[0])
    else:
        w = p.kernel._at(map_variables(jnp.subtract, z, p.y))
        value = p.levels.integrand(inside[0], w, p.options.reduced)
    return value * p.measure.density(z)


def _kinks(p: Problem, lines: Point) -> Float[Array, "lines kinks"]:
    def of_law(law: Law) -> Array:
        plan = _plans(p.replace(law=law, truth=None))[-1]
        most = 2 * min(law.size + 1, 8 if lines else 256)

        def at(level: Array) -> Array:
            return crossings(superlevel_set(law, p.kernel, level), lines, plan, most)

        return jnp.concatenate(list(jax.vmap(at)(p.levels.ends)), 1)

    return jnp.concatenate([of_law(law) for law in p.laws], 1)


def _on_lines(problem: Problem, lines: Point) -> Array:
    plan = _plans(problem)[-1]
    kinks, cuts = _kinks(*lax.stop_gradient((problem, lines))), lax.stop_gradient(plan.cuts)

    def at(inputs: Any, corner: Array, offsets: Point) -> Array:
        problem, line = inputs
        return _integrand(problem, (*(x[None] for x in line), corner[0] + offsets[0]))

    def on_line(line: Point, kinks: Array) -> Array:
        # A crossing at a jump is that jump's cut, which must stay the one that moves.
        margin = 64 * epsilon(cuts) * (jnp.abs(cuts) + jnp.abs(cuts[2:]).max(initial=0.0))
        repeated = (jnp.abs(kinks[:, None] - cuts[None]) <= margin[None]).any(1)
        own = jnp.concatenate([plan.cuts, jnp.where(repeated, cuts[0], kinks)])
        return integrate(at, (problem, line), [plan._replace(cuts=own)], None)

    return jax.vmap(on_line)(lines, kinks)


def _on_panels(edges: Array, problem: Problem) -> Array:
    """The integral on panels already found, which can be differentiated."""

    def at(problem: Problem, corner: Array, offsets: Point) -> Array:
        return _on_lines(problem, (corner[0] + offsets[0],))

    return integrate(at, problem, [only_cuts(_plans(problem)[0], edges)], None)


def _integral(problem: Problem) -> Array:
    if problem.dim == 1:
        return _on_lines(problem, ())[0]
    fixed, budget = lax.stop_gradient(problem), problem.options.budget
    plans, kernel = _plans(fixed), fixed.kernel

    def on_lines(lines: Point) -> tuple[Array, Array]:
        value = _on_lines(fixed, lines)
        return value, jnp.abs(value)

    shapes = [superlevel_set(law, kernel, fixed.level) for law in fixed.laws]
    edges = jnp.concatenate([scan.first_edges(shape, plans, budget) for shape in shapes])
    panels = scan.refined(on_lines, edges, sum(shape.samples for shape in shapes) + 32, budget)
    return with_slope_of(scan.resolved_sum(panels, plans, budget), _on_panels, panels.left, problem)


def score(p: Problem) -> Float[Array, " T"]:
    """The mean score over one band's levels, as one integral of a continuous function of g."""
    p = p.centred()
    if p.kernel._is_pointwise:
        return jnp.full(len(p.y), _integral(p.replace(y=None)))
    return map_items(lambda y: _integral(p.replace(y=y)), p.y, work(p))


def divergence(p: Problem) -> Array:
    return _integral(p.centred())


def work(p: Problem) -> int:
    on_a_line = max(scan.line_work(p), 12 * p.kernel._work(p.law))
    return 16 * POINTS_AT_ONCE * on_a_line if p.dim > 1 else on_a_line
