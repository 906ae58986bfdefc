"""Integrals over a set of any shape in one or two variables, a line at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, is_double
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.ensemble import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.frame import origin_of
from jaxscore.integration.level_sets.adaptive import POINTS_AT_ONCE, Panels, refine
from jaxscore.integration.level_sets.chords import (
    Shape,
    along,
    onto_extrema,
    sample_points,
    sum_over_chords,
    superlevel_set,
)
from jaxscore.integration.panels import NODES, Plan, plan_axis, plans_for, spread
from jaxscore.integration.tiles import integrate
from jaxscore.kernels import Custom, Dirac
from jaxscore.weights._measures import Measure, Product

_OnLines = Callable[[Point], tuple[Array, Array]]  # a value a line, and its terms' magnitude


def work(on_a_line: int) -> int:
    return POINTS_AT_ONCE * max(on_a_line, NODES)


def _outer_edges(shapes: list[Shape], plans: list[Plan], size: int | None) -> Array:
    """The first panels, with an edge through the peak of every island, however small."""
    panels = max(12, *(shape.samples // 4 for shape in shapes)) if size is None else -(-size // 32)
    edges = spread(plans[0], panels)
    for shape in shapes:
        if shape.smooth:
            samples = sample_points(shape, plans[1])

            def highest(x: Array, shape: Shape = shape, samples: Array = samples) -> Array:
                points = jnp.broadcast_to(samples, (len(x), len(samples)))
                return onto_extrema(along(shape, (x,)), points)[1].max(1)

            peaks, _ = onto_extrema(
                partial(map_blocks, highest, work=shape.samples * shape.work), edges
            )
            edges = jnp.sort(jnp.concatenate([edges, peaks]))
    return edges


def outer_panels(fn: _OnLines, shapes: list[Shape], plans: list[Plan], size: int | None) -> Panels:
    edges = _outer_edges(shapes, plans, size)
    splits = 192 + 2 * max(shape.samples for shape in shapes) if size is None else size
    return refine(lambda x: fn((x,)), edges, splits, 2e-7 if is_double(edges) else 2e-6)


def _over_lines(fn: _OnLines, shapes: list[Shape], plans: list[Plan], size: int | None) -> Array:
    resolved = jnp.stack([plan.resolved for plan in plans]).all()
    if len(plans) == 1:
        return fn(())[0][0]
    panels = outer_panels(fn, shapes, plans, size)
    if size is None:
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
    return jnp.asarray(kernel._at(tuple(x - y[j] for j, x in enumerate(z))) * measure.density(z))


def score(
    shape: Shape,
    marks: list[Landmarks],
    level: Array,
    y: Float[Array, "T d"],
    kernel: Any,
    measure: Measure,
    size: int | None,
) -> Float[Array, " T"]:
    """∫ (level − w(z − y)) h(z) over the set. For the Dirac kernel, only the term in the level."""
    own_plans = [plan_axis(mark, kernel, measure, j) for j, mark in enumerate(marks)]
    samples = sample_points(shape, own_plans[-1])

    def terms(plan: Plan, y: Array | None, lines: Point, a: Array, b: Array) -> tuple[Array, Array]:
        if isinstance(measure, Product):
            cost = level * chord_mass(measure, lines, a, b)
        else:
            cost = level * _along_chords(_weight, measure, plan, lines, a, b)
        if y is None:
            return cost, cost
        if isinstance(measure, Product) and not isinstance(kernel, Custom):
            gain = kernel._between(measure.axes[-1], a, b, y[-1], len(lines))
            for x in lines:
                gain *= kernel._factor(x - y[0], 0) * measure.axes[0].density(x)
        else:
            gain = _along_chords(_weighted_kernel, (kernel, measure, y), plan, lines, a, b)
        return cost - gain, cost + jnp.abs(gain)

    def total(y: Array | None) -> Array:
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

        return _over_lines(on_lines, [shape], plans, size)

    if isinstance(kernel, Dirac):
        return jnp.full(len(y), total(None))
    return jnp.asarray(map_items(total, y, work(shape.samples * shape.work)))


def divergence(
    law: Law, truth: Law, level: Array, kernel: Any, measure: Measure, size: int | None
) -> Array:
    """∫ (level − g*) h over the forecast's set, less the same over the truth's."""
    origin = origin_of(truth, measure)
    law, truth, measure = law.shifted(origin), truth.shifted(origin), measure.shifted(origin)
    plans = plans_for([law, truth], kernel, measure)
    shapes = [superlevel_set(one, kernel, level) for one in (law, truth)]
    own_plans = [plans_for([one], kernel, measure)[-1] for one in (law, truth)]

    def shortfall(inputs: Any, z: Point) -> Array:
        truth, kernel, measure, level = inputs
        return jnp.asarray((level - kernel._convolve(truth, z)) * measure.density(z))

    def on_lines(lines: Point) -> tuple[Array, Array]:
        between = partial(
            _along_chords, shortfall, (truth, kernel, measure, level), plans[-1], lines
        )
        if shapes[0].rising:  # both chords run to the top, so only the gap between them counts
            a, b = (sum_over_chords(lambda a, _: a, s, lines, plans[-1].cuts[:2]) for s in shapes)
            a, b = jnp.minimum(a, b), jnp.maximum(a, b)
            value = jnp.abs(between(a, b))
            return value, value + level * _along_chords(_weight, measure, plans[-1], lines, a, b)
        ours, theirs = (
            sum_over_chords(between, shape, lines, sample_points(shape, plan))
            for shape, plan in zip(shapes, own_plans, strict=True)
        )
        return ours - theirs, jnp.abs(ours) + jnp.abs(theirs)

    return _over_lines(on_lines, shapes, plans, size)
