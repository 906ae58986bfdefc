"""The "scan" method: integrals over a set of any shape in one or two variables.

This is the last row of the table. It covers the scores and divergences at a single level that no
faster method does, for any kernel and weight. It needs only to tell which points are in the set.

The set is scanned by lines along the last axis. `chords.py` finds each line's *chords*, the
intervals that lie inside the set. The integral along a chord has a closed form if the kernel and
the weight are products, and is otherwise taken by Gauss rules. In two variables, adaptive
quadrature then integrates across the lines. If it does not converge, the result is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.points import Point
from jaxscore.core.pytree import form_of, stack_trees
from jaxscore.engine.level_sets import chords
from jaxscore.engine.level_sets.adaptive import POINTS_AT_ONCE, Panels, refine
from jaxscore.engine.level_sets.chords import Shape, sample_points, sum_over_chords, superlevel_set
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import per_observation
from jaxscore.engine.quadrature.edges import spread
from jaxscore.engine.quadrature.panels import NODES, Plan, plan_axis, plans_for
from jaxscore.engine.quadrature.tiles import integrate
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.runtime.batches import map_blocks, map_items
from jaxscore.smoothing import ProductSmoother, Smoother
from jaxscore.weights._measures import Measure, Product

T = TypeVar("T")
_OnLines = Callable[[Point], tuple[Array, Array]]  # gives each line's value and its terms' size
_Problem = LevelSetProblem[Law, ProductSmoother, Product]  # `score` also handles non-products


def line_work(problem: LevelSetProblem) -> int:
    """Return how many numbers an array holds per line. A region has no law, but many samples."""
    kernel, level = problem.kernel, problem.level
    each = (chords.samples_for(law, kernel, level) * kernel.work(law) for law in problem.laws)
    return sum(each) or 2**16


scratch = per_observation(lambda problem: POINTS_AT_ONCE * max(line_work(problem), NODES))


def first_edges(shape: Shape, plans: list[Plan], budget: int | None) -> Array:
    """Return the first panels' edges, with one through the peak of every piece of the set.

    Adaptive quadrature could otherwise miss a small piece that lies between its nodes.
    """
    edges = spread(plans[0], max(12, shape.samples // 4) if budget is None else -(-budget // 32))
    if not shape.smooth:
        return edges
    samples = sample_points(shape, plans[1])

    def highest(x: Array) -> Array:
        points = jnp.broadcast_to(samples, (len(x), len(samples)))
        return chords.onto_extrema(chords.along(shape, (x,)), points)[1].max(1)

    profile = partial(map_blocks, highest, work=shape.samples * shape.work)
    return jnp.concatenate([edges, chords.onto_extrema(profile, edges)[0]])


def outer_panels(fn: _OnLines, shape: Shape, plans: list[Plan], budget: int | None) -> Panels:
    """Return the panels that integrate `fn` across the lines of one set."""
    return refined(fn, first_edges(shape, plans, budget), shape.samples, budget)


def refined(fn: _OnLines, edges: Array, samples: int, budget: int | None) -> Panels:
    """Return the panels that integrate `fn` across the lines, starting from these edges."""
    splits = 192 + 2 * samples if budget is None else budget
    return refine(lambda x: fn((x,)), jnp.sort(edges), splits, 5e-8 if is_double(edges) else 2e-6)


def resolved_sum(panels: Panels, plans: list[Plan], budget: int | None) -> Array:
    """Return the integral, or NaN if a ridge is too thin or the default rule did not converge."""
    resolved = plans[0].resolved & plans[1].resolved
    if budget is None:
        resolved &= panels.error.sum() <= 1e-3 * panels.magnitude.sum()
    return jnp.where(resolved, panels.value.sum(), jnp.nan)


def along_line(fn: Callable[[T, Point], Array], inputs: T, line: Point, plan: Plan) -> Array:
    """Return ∫ fn(inputs, z) along one line, over the plan's range."""

    def at(both: tuple[T, Point], corner: Array, offsets: Point) -> Array:
        inputs, line = both
        return fn(inputs, (*(x[None] for x in line), corner[0] + offsets[0]))

    return integrate(at, (inputs, line), [plan], None)


def _along_chords(
    fn: Callable[[T, Point], Array], inputs: T, plan: Plan, lines: Point, a: Array, b: Array
) -> Array:
    """Return ∫ fn(inputs, z) along each line from a to b."""

    def on_line(line: Point, a: Array, b: Array) -> Array:
        cuts = plan.cuts.at[:2].set(jnp.stack([a, b]))
        return along_line(fn, inputs, line, plan._replace(cuts=cuts))

    return jax.vmap(on_line)(lines, a, b)


def chord_mass(measure: Product, lines: Point, a: Array, b: Array) -> Array:
    """Return ∫ h along each line from a to b."""
    mass = measure.axes[-1].mass(a, b)
    return mass * measure.axes[0].density(lines[0]) if lines else mass


def _weighted_kernel(inputs: tuple[ProductSmoother, Measure, Array], z: Point) -> Array:
    kernel, measure, y = inputs
    return kernel.at(tuple(x - y[j] for j, x in enumerate(z))) * measure.density(z)


def score(problem: _Problem, shape: Shape, marks: list[Landmarks]) -> Float[Array, " T"]:
    """Return ∫ (level − w(z − y)) h(z) over the set."""
    level, kernel, measure, budget = problem.level, problem.kernel, problem.measure, problem.budget
    own_plans = [plan_axis(mark, kernel, measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, own_plans[-1])

    def terms(plan: Plan, y: Array | None, lines: Point, a: Array, b: Array) -> tuple[Array, Array]:
        """Return the integral along one chord per line, and the size of its terms."""
        if measure.is_separable:
            cost = level * chord_mass(measure, lines, a, b)
        else:
            cost = level * _along_chords(lambda h, z: h.density(z), measure, plan, lines, a, b)
        if y is None:
            return cost, cost
        if problem.is_separable:
            gain = kernel.between(measure.axes[-1], a, b, y[-1], len(lines))
            for x in lines:
                gain *= kernel.factor(x - y[0], 0) * measure.axes[0].density(x)
        else:
            gain = _along_chords(_weighted_kernel, (kernel, measure, y), plan, lines, a, b)
        return cost - gain, cost + jnp.abs(gain)

    def plan_with(y: Array, j: int) -> Plan:
        both = Landmarks.joined(marks[j], kernel.landmarks(point_mass(y), j))
        return plan_axis(both, kernel, measure, j)

    def for_one(y: Array | None) -> Array:
        plans = own_plans if y is None else [plan_with(y, j) for j in range(len(marks))]

        def on_lines(lines: Point) -> tuple[Array, Array]:
            return sum_over_chords(partial(terms, plans[-1], y, lines), shape, lines, samples)

        if len(plans) == 1:
            return on_lines(())[0][0]
        return resolved_sum(outer_panels(on_lines, shape, plans, budget), plans, budget)

    if kernel.is_pointwise:
        return jnp.full(len(problem.y), for_one(None))
    return map_items(for_one, problem.y, POINTS_AT_ONCE * max(shape.samples * shape.work, NODES))


def divergence(problem: LevelSetProblem) -> Array:
    """Return ∫ (level − g*) h over the forecast's set, less the same over the truth's set."""
    problem, budget = problem.centred(), problem.budget
    law, truth, level = problem.law, problem.truth, problem.level
    kernel, measure = problem.kernel, problem.measure
    plans = plans_for(problem.laws, kernel, measure)
    both = partial(_for_both, law, truth)

    def shortfall(inputs: tuple[Law, Smoother, Measure, Array], z: Point) -> Array:
        truth, kernel, measure, level = inputs
        return (level - kernel.convolve(truth, z)) * measure.density(z)

    def over_set(fn: Callable[[Array, Array], Array], lines: Point, one: Law) -> Array:
        shape = superlevel_set(one, kernel, level)
        plan = plans[-1] if shape.rising else plans_for([one], kernel, measure)[-1]
        return sum_over_chords(fn, shape, lines, sample_points(shape, plan))

    def on_lines(lines: Point) -> tuple[Array, Array]:
        inputs = truth, kernel, measure, level
        between = partial(_along_chords, shortfall, inputs, plans[-1], lines)
        if kernel.is_monotone:  # both chords run to the top, so only their gap counts
            a, b = both(partial(over_set, lambda start, _: start, lines))
            value = jnp.abs(between(jnp.minimum(a, b), jnp.maximum(a, b)))
            return value, value + level * jnp.abs(b - a) * measure.density((*lines, (a + b) / 2))
        forecasts, truths = both(partial(over_set, between, lines))
        return forecasts - truths, jnp.abs(forecasts) + jnp.abs(truths)

    if law.dim == 1:
        return on_lines(())[0][0]
    edges = both(lambda one: first_edges(superlevel_set(one, kernel, level), plans, budget))
    samples = sum(chords.samples_for(one, kernel, level) for one in problem.laws)
    return resolved_sum(refined(on_lines, jnp.concatenate(edges), samples, budget), plans, budget)


def _for_both(law: Law, truth: Law, fn: Callable[[Law], Array]) -> tuple[Array, Array]:
    """Return `fn` of each law. It is compiled once if the two laws have the same form."""
    if form_of(law) != form_of(truth):
        return fn(law), fn(truth)
    first, second = lax.map(fn, stack_trees([law, truth]))
    return first, second
