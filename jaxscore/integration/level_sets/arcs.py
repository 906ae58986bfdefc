"""CDF and partial-moment level sets in the plane: trace the curve, integrate, and follow it."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import with_slope_of
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import centred, origin_of
from jaxscore.integration.level_sets import drift, strips
from jaxscore.integration.level_sets.curve import SPLITS_AT_ONCE, Arcs, trace
from jaxscore.integration.levels import Levels
from jaxscore.integration.panels import plans_for
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._axes import Bell, Interval
from jaxscore.weights._measures import Measure, Product

_LEVELS_IN_A_BAND = 64


def tracing_work(law: Law, kernel: Ramp) -> int:
    return 2 * SPLITS_AT_ONCE * kernel._work(law)


def arc_count(law: Law, measure: Product, reduced: bool, size: int | None) -> int:
    if size is not None:
        return max(size, SPLITS_AT_ONCE) + 1
    features = law.size if law.has_atoms else law.bumps
    count = (64 if law.has_tails or law.has_breaks else 32) if features == 1 else 64 * features
    # A normal weight must be resolved too, and an unreduced score is far smaller than its terms.
    return min(count * (1 if measure.is_box else 2) * (1 if reduced else 3), 512) + 1


def _box(law: Law, kernel: Ramp, measure: Product) -> Float[Array, "2 2"]:
    """Each axis's ends. They lie far out in a normal weight, where a set may only begin."""
    rows = []
    for plan, axis in zip(plans_for([law], kernel, measure), measure.axes, strict=True):
        margin = 0.0 if isinstance(axis, Interval) else 6 * axis.scale
        rows.append([plan.low - margin, plan.high + margin])
    return jnp.array(rows)


def _traced(
    law: Law, level: Array, kernel: Ramp, measure: Product, count: int
) -> tuple[Arcs, Array]:
    law, level, measure = lax.stop_gradient((law, level, measure))
    box = _box(law, kernel, measure)
    return trace(lambda z: kernel._convolve(law, z) / level - 1, box, measure, count), box


def score(
    law: Law,
    levels: Levels,
    y: Float[Array, "T 2"],
    kernel: Ramp,
    measure: Product,
    reduced: bool,
    size: int | None,
) -> Float[Array, "L T"]:
    law, measure, y = centred(law, measure, y)
    count = arc_count(law, measure, reduced, size)
    # To move the weight is to move the forecast and y the other way, which leaves the box fixed.
    stretch, shift, masses = map(jnp.stack, zip(*(a.motion() for a in measure.axes), strict=True))
    measure, y = lax.stop_gradient(measure), (y - shift[None]) / stretch[None]
    growth = stretch.prod() ** kernel.order

    def above(item: tuple[tuple[Arcs, Array], Array]) -> Array:
        (arcs, box), level = item
        value = strips.score(arcs, box, level / growth, y, kernel, measure, reduced)
        curve = drift.Curve(arcs, box[1, 0], kernel, measure)
        cause = drift.Cause(law, level, stretch, shift)
        return masses.prod() * growth * with_slope_of(value, drift.of_score, (curve, y), cause)

    def at(levels: Array) -> Array:
        curve = partial(_traced, law, kernel=kernel, measure=measure, count=count)
        curves = map_items(curve, levels, tracing_work(law, kernel))
        return map_items(above, (curves, levels), count * len(y))

    if levels.band is None:
        return at(levels.level)
    nodes, weights = gauss_legendre(_LEVELS_IN_A_BAND, y.dtype)

    def mean(one: Levels) -> Array:
        return jnp.dot(weights, at(one.level + (2 * nodes - 1) * one.band), precision="highest")

    return map_items(mean, levels, _LEVELS_IN_A_BAND * count * len(y))


def _curve_under(law: Law, level: Array, kernel: Ramp, measure: Measure) -> drift.Curve:
    """Under a weight that is no product, normal margins that cover it guide the tracing."""
    guide = measure
    if not isinstance(guide, Product):
        ends = [guide.law.landmarks(j).extent(1.5) for j in range(2)]
        guide = Product(tuple(Bell((low + high) / 2, (high - low) / 2) for low, high in ends))
    arcs, box = _traced(law, level, kernel, guide, arc_count(law, guide, False, None))
    return drift.Curve(arcs, box[1, 0], kernel, measure)


def _unmoved(law: Law, level: Array) -> drift.Cause:
    return drift.Cause(law, level, jnp.ones(2, level.dtype), jnp.zeros(2, level.dtype))


def with_drift_of_score(
    value: Array, law: Law, level: Array, y: Array, kernel: Ramp, measure: Measure
) -> Array:
    """A score found by another method, with its derivative in the law."""

    def change(fixed: Any, law: Law) -> Array:
        level, y, measure = fixed
        law, measure, y = centred(law, measure, y)
        return drift.of_score((_curve_under(law, level, kernel, measure), y), _unmoved(law, level))

    return with_slope_of(value, change, (level, y, measure), law)


def with_drift_of_divergence(
    value: Array, law: Law, truth: Law, level: Array, kernel: Ramp, measure: Measure
) -> Array:
    def change(fixed: Any, law: Law) -> Array:
        level, truth, measure = fixed
        origin = origin_of(truth, measure)
        law, truth, measure = law.shifted(origin), truth.shifted(origin), measure.shifted(origin)
        curve = _curve_under(law, level, kernel, measure)
        return drift.of_divergence((curve, truth), _unmoved(law, level))

    return with_slope_of(value, change, (level, truth, measure), law)
