"""The "band" method: the mean score over a band of levels, in one or two variables.

It covers scores and divergences, for any kernel and weight. A *band* is the range of levels from
level − band to level + band. `engine/levels.py` shows that the mean score over a band is one
integral of a continuous function of g, so no set has to be found.

That integrand has kinks where g crosses the band's two ends. Each line along the last axis is cut
at the kinks, and the smooth pieces are integrated by Gauss rules. In two variables, adaptive
quadrature then integrates across the lines. Nothing jumps at a kink, so these cuts need no
derivative, and JAX can differentiate the sum over the nodes as it stands.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.derivatives import with_added_derivative
from jaxscore.core.points import Point, map_variables
from jaxscore.engine.level_sets import scan
from jaxscore.engine.level_sets.adaptive import POINTS_AT_ONCE
from jaxscore.engine.level_sets.chords import crossings, superlevel_set
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import per_observation
from jaxscore.engine.quadrature.edges import only_cuts
from jaxscore.engine.quadrature.panels import Plan, plans_for
from jaxscore.engine.quadrature.tiles import integrate
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import FunctionSmoother


def covers(problem: LevelSetProblem) -> bool:
    return problem.is_banded


def _plans(problem: LevelSetProblem) -> list[Plan]:
    """Return one plan per axis. From here on, `problem.y` is a single observation or None."""
    observed = [] if problem.y is None else [point_mass(problem.y)]
    return plans_for([*observed, *problem.laws], problem.kernel, problem.measure)


def _integrand(problem: LevelSetProblem, z: Point) -> Array:
    g = [problem.kernel.convolve(law, z) for law in problem.laws]
    inside = list(map(problem.levels.fraction, problem.laws, g))
    if problem.truth is not None:
        value = problem.levels.divergence(inside[0], inside[1], g[1])
    elif problem.y is None:
        value = problem.levels.cost(inside[0])
    else:
        assert isinstance(problem.kernel, FunctionSmoother)
        w = problem.kernel.at(map_variables(jnp.subtract, z, problem.y))
        value = problem.levels.integrand(inside[0], w, problem.reduced)
    return value * problem.measure.density(z)


def _kinks(problem: LevelSetProblem, lines: Point) -> Float[Array, "lines kinks"]:
    """Return the places on each line where a law's g crosses either end of the band."""

    def of_law(law: Law) -> Array:
        plan = _plans(problem.replace(law=law, truth=None))[-1]
        most = 2 * min(law.size + 1, 8 if lines else 256)

        def at(level: Array) -> Array:
            return crossings(superlevel_set(law, problem.kernel, level), lines, plan, most)

        return jnp.concatenate(list(jax.vmap(at)(problem.levels.ends)), 1)

    return jnp.concatenate([of_law(law) for law in problem.laws], 1)


def _on_lines(problem: LevelSetProblem, lines: Point) -> Array:
    """Return the integral along each line. In one variable `lines` is empty, and there is one."""
    plan = _plans(problem)[-1]
    kinks, cuts = _kinks(*lax.stop_gradient((problem, lines))), lax.stop_gradient(plan.cuts)

    def on_line(line: Point, kinks: Array) -> Array:
        # Drop a kink that lies on a jump, so that the edge there keeps the jump's derivative.
        margin = 64 * epsilon(cuts) * (jnp.abs(cuts) + jnp.abs(cuts[2:]).max(initial=0.0))
        repeated = (jnp.abs(kinks[:, None] - cuts[None]) <= margin[None]).any(1)
        own = jnp.concatenate([plan.cuts, jnp.where(repeated, cuts[0], kinks)])
        return scan.along_line(_integrand, problem, line, plan._replace(cuts=own))

    return jax.vmap(on_line)(lines, kinks)


def _on_panels(edges: Array, problem: LevelSetProblem) -> Array:
    """Return the integral on panels that are already found, so that it can be differentiated."""

    def at(problem: LevelSetProblem, corner: Array, offsets: Point) -> Array:
        return _on_lines(problem, (corner[0] + offsets[0],))

    return integrate(at, problem, [only_cuts(_plans(problem)[0], edges)], None)


def _integral(problem: LevelSetProblem) -> Array:
    """Return the integral for one observation, or for none."""
    if problem.dim == 1:
        return _on_lines(problem, ())[0]
    fixed, budget = lax.stop_gradient(problem), problem.budget
    plans, kernel = _plans(fixed), fixed.kernel

    def on_lines(lines: Point) -> tuple[Array, Array]:
        value = _on_lines(fixed, lines)
        return value, jnp.abs(value)

    shapes = [superlevel_set(law, kernel, fixed.level) for law in fixed.laws]
    edges = jnp.concatenate([scan.first_edges(shape, plans, budget) for shape in shapes])
    panels = scan.refined(on_lines, edges, sum(shape.samples for shape in shapes) + 32, budget)
    return with_added_derivative(
        scan.resolved_sum(panels, plans, budget), _on_panels, panels.left, problem
    )


def score(problem: LevelSetProblem) -> Float[Array, " T"]:
    """Return the mean score over one band's levels, for each observation."""
    problem = problem.centred()
    if problem.kernel.is_pointwise:
        return jnp.full(len(problem.y), _integral(problem.replace(y=None)))
    return map_items(lambda y: _integral(problem.replace(y=y)), problem.y, work(problem))


def divergence(problem: LevelSetProblem) -> Array:
    return _integral(problem.centred())


def work(problem: LevelSetProblem) -> int:
    """Return how many numbers an intermediate array holds per observation."""
    on_a_line = max(scan.line_work(problem), 12 * problem.kernel.work(problem.law))
    return 16 * POINTS_AT_ONCE * on_a_line if problem.dim > 1 else on_a_line


scratch = per_observation(work)
