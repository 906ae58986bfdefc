"""Integrals over a set of any shape in one or two variables, a line at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.core.points import Point
from jaxscore.core.pytree import form_of, stack_trees
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.edges import spread
from jaxscore.integration.level_sets.adaptive import POINTS_AT_ONCE, Panels, refine
from jaxscore.integration.level_sets.chords import (
    Shape,
    along,
    onto_extrema,
    sample_points,
    samples_for,
    sum_over_chords,
    superlevel_set,
)
from jaxscore.integration.panels import NODES, Plan, plan_axis, plans_for
from jaxscore.integration.problem import Problem
from jaxscore.integration.tiles import integrate
from jaxscore.weights._measures import Measure, Product

_OnLines = Callable[[Point], tuple[Array, Array]]  # a value a line, and its terms' magnitude


def line_work(p: Problem) -> int:
    """The numbers in an intermediate for one line; a region has no law, and many samples."""
    each = (samples_for(law, p.kernel, p.level) * p.kernel._work(law) for law in p.laws)
    return sum(each) or 2**16


def work(p: Problem) -> int:
    return POINTS_AT_ONCE * max(line_work(p), NODES)


def first_edges(shape: Shape, plans: list[Plan], budget: int | None) -> Array:
    """The first panels, with an edge through the peak of every island, however small."""
    edges = spread(plans[0], max(12, shape.samples // 4) if budget is None else -(-budget // 32))
    if not shape.smooth:
        return edges
    samples = sample_points(shape, plans[1])

    def highest(x: Array) -> Array:
        points = jnp.broadcast_to(samples, (len(x), len(samples)))
        return onto_extrema(along(shape, (x,)), points)[1].max(1)

    profile = partial(map_blocks, highest, work=shape.samples * shape.work)
    return jnp.concatenate([edges, onto_extrema(profile, edges)[0]])


def outer_panels(fn: _OnLines, shape: Shape, plans: list[Plan], budget: int | None) -> Panels:
    return refined(fn, first_edges(shape, plans, budget), shape.samples, budget)


def refined(fn: _OnLines, edges: Array, samples: int, budget: int | None) -> Panels:
    splits = 192 + 2 * samples if budget is None else budget
    return refine(lambda x: fn((x,)), jnp.sort(edges), splits, 5e-8 if is_double(edges) else 2e-6)


def resolved_sum(panels: Panels, plans: list[Plan], budget: int | None) -> Array:
    """The integral, or NaN if the default rule could not resolve it."""
    resolved = plans[0].resolved & plans[1].resolved
    if budget is None:
        resolved &= panels.error.sum() <= 1e-3 * panels.magnitude.sum()
    return jnp.where(resolved, panels.value.sum(), jnp.nan)


def _along_chords(
    integrand: Callable[[Any, Point], Array],
    inputs: Any,
    plan: Plan,
    lines: Point,
    a: Array,
    b: Array,
) -> Array:
    """∫ integrand(inputs, z) along each line from a to b."""

    def on_line(line: Point, a: Array, b: Array) -> Array:
        def at(inputs: Any, corner: Array, offsets: Point) -> Array:
            values, line = inputs
            return integrand(values, (*(x[None] for x in line), corner[0] + offsets[0]))

        cuts = plan.cuts.at[:2].set(jnp.stack([a, b]))
        return integrate(at, (inputs, line), [plan._replace(cuts=cuts)], None)

    return jax.vmap(on_line)(lines, a, b)


def chord_mass(measure: Product, lines: Point, a: Array, b: Array) -> Array:
    mass = measure.axes[-1].mass(a, b)
    return mass * measure.axes[0].density(lines[0]) if lines else mass


def _weight(measure: Measure, z: Point) -> Array:
    return measure.density(z)


def _weighted_kernel(inputs: Any, z: Point) -> Array:
    kernel, measure, y = inputs
    return kernel._at(tuple(x - y[j] for j, x in enumerate(z))) * measure.density(z)


def score(p: Problem, shape: Shape, marks: list[Landmarks]) -> Float[Array, " T"]:
    """∫ (level − w(z − y)) h(z) over the set."""
    level, kernel, measure, budget = p.level, p.kernel, p.measure, p.options.budget
    own_plans = [plan_axis(mark, kernel, measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, own_plans[-1])

    def terms(plan: Plan, y: Array | None, lines: Point, a: Array, b: Array) -> tuple[Array, Array]:
        if measure.is_separable:
            cost = level * chord_mass(measure, lines, a, b)
        else:
            cost = level * _along_chords(_weight, measure, plan, lines, a, b)
        if y is None:
            return cost, cost
        if p.is_separable:
            gain = kernel._between(measure.axes[-1], a, b, y[-1], len(lines))
            for x in lines:
                gain *= kernel._factor(x - y[0], 0) * measure.axes[0].density(x)
        else:
            gain = _along_chords(_weighted_kernel, (kernel, measure, y), plan, lines, a, b)
        return cost - gain, cost + jnp.abs(gain)

    def for_one(y: Array | None) -> Array:
        plans = own_plans
        if y is not None:
            plans = [
                plan_axis(
                    Landmarks.joined(mark, kernel._landmarks(point_mass(y), j)), kernel, measure, j
                )
                for j, mark in enumerate(marks)
            ]

        def on_lines(lines: Point) -> Any:
            return sum_over_chords(partial(terms, plans[-1], y, lines), shape, lines, samples)

        if len(plans) == 1:
            return on_lines(())[0][0]
        return resolved_sum(outer_panels(on_lines, shape, plans, budget), plans, budget)

    if kernel._is_pointwise:
        return jnp.full(len(p.y), for_one(None))
    return map_items(for_one, p.y, POINTS_AT_ONCE * max(shape.samples * shape.work, NODES))


def divergence(p: Problem) -> Array:
    """∫ (level − g*) h over the forecast's set, less the same over the truth's."""
    p, budget = p.centred(), p.options.budget
    law, truth, level, kernel, measure = p.law, p.truth, p.level, p.kernel, p.measure
    plans = plans_for(p.laws, kernel, measure)
    both = partial(_for_both, law, truth)

    def shortfall(inputs: Any, z: Point) -> Array:
        truth, kernel, measure, level = inputs
        return (level - kernel._convolve(truth, z)) * measure.density(z)

    def chords(fn: Callable[[Array, Array], Array], lines: Point, one: Law) -> Array:
        shape = superlevel_set(one, kernel, level)
        plan = plans[-1] if shape.rising else plans_for([one], kernel, measure)[-1]
        return sum_over_chords(fn, shape, lines, sample_points(shape, plan))

    def on_lines(lines: Point) -> tuple[Array, Array]:
        inputs = truth, kernel, measure, level
        between = partial(_along_chords, shortfall, inputs, plans[-1], lines)
        if kernel._is_monotone:  # both chords run to the top, so only their gap counts
            a, b = both(partial(chords, lambda start, _: start, lines))
            value = jnp.abs(between(jnp.minimum(a, b), jnp.maximum(a, b)))
            return value, value + level * jnp.abs(b - a) * measure.density((*lines, (a + b) / 2))
        ours, theirs = both(partial(chords, between, lines))
        return ours - theirs, jnp.abs(ours) + jnp.abs(theirs)

    if law.dim == 1:
        return on_lines(())[0][0]
    edges = both(lambda one: first_edges(superlevel_set(one, kernel, level), plans, budget))
    samples = samples_for(law, kernel, level) + samples_for(truth, kernel, level)
    return resolved_sum(refined(on_lines, jnp.concatenate(edges), samples, budget), plans, budget)


def _for_both(law: Law, truth: Law, fn: Callable[[Law], Array]) -> tuple[Array, Array]:
    """`fn` of each, compiled once if the two have the same form."""
    if form_of(law) != form_of(truth):
        return fn(law), fn(truth)
    first, second = lax.map(fn, stack_trees([law, truth]))
    return first, second
