"""CDF and partial-moment level sets in the plane: trace the curve, integrate, and follow it."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import with_slope_of
from jaxscore.core.platforms import on_accelerator
from jaxscore.forecasts.law import Law
from jaxscore.integration.level_sets import shape_derivative, strips
from jaxscore.integration.level_sets.curve import SPLITS_AT_ONCE, Arcs, trace
from jaxscore.integration.levels import Levels
from jaxscore.integration.panels import plans_for
from jaxscore.integration.problem import Problem
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._measures import Product

_LEVELS_IN_A_BAND = 64


def work(p: Problem) -> int:
    each = _arc_count(p.law, p.measure, p.options.reduced, p.options.budget)
    return max(_tracing_work(p), each * p.options.observations)


def _tracing_work(p: Problem) -> int:
    return 2 * SPLITS_AT_ONCE * p.kernel._work(p.law) * (16 if on_accelerator() else 1)


def _arc_count(law: Law, measure: Product, reduced: bool, budget: int | None) -> int:
    if budget is not None:
        return max(budget, SPLITS_AT_ONCE) + 1
    features = law.size if law.has_atoms else law.bumps
    count = (64 if law.has_tails or law.has_breaks else 32) if features == 1 else 64 * features
    # A normal weight must be resolved too, and an unreduced score is far smaller than its terms.
    return min(count * (1 if measure.is_box else 2) * (1 if reduced else 3), 512) + 1


def _box(law: Law, kernel: Ramp, measure: Product) -> Float[Array, "2 2"]:
    """Each axis's ends. They lie far out in a normal weight, where a set may only begin."""
    if measure.is_box and measure.has_finite_mass:
        return jnp.array([[axis.low, axis.high] for axis in measure.axes])
    margins = (0.0 if measure.is_box else 6 * axis.scale for axis in measure.axes)
    pairs = zip(plans_for([law], kernel, measure), margins, strict=True)
    return jnp.array([[plan.low - margin, plan.high + margin] for plan, margin in pairs])


def _traced(
    law: Law, level: Array, kernel: Ramp, measure: Product, count: int
) -> tuple[Arcs, Array]:
    law, level, measure = lax.stop_gradient((law, level, measure))
    box = _box(law, kernel, measure)
    return trace(lambda z: kernel._convolve(law, z) / level - 1, box, measure, count), box


def score(p: Problem) -> Float[Array, "T L"]:
    """Trace each level's curve, integrate the strips above it, and attach its shape derivative."""
    p = p.tabulated().centred()
    law, levels, y, kernel, measure = p.law, p.levels, p.y, p.kernel, p.measure
    reduced = p.options.reduced
    count = _arc_count(law, measure, reduced, p.options.budget)
    # To move the weight is to move the forecast and y the other way, which leaves the box fixed.
    stretch, shift, masses = map(jnp.stack, zip(*(a.motion() for a in measure.axes), strict=True))
    measure, y = lax.stop_gradient(measure), (y - shift[None]) / stretch[None]
    growth = stretch.prod() ** kernel.order

    def above(item: tuple[tuple[Arcs, Array], Array]) -> Array:
        (arcs, box), level = item
        value = strips.score(arcs, box, level / growth, y, kernel, measure, reduced)
        curve = shape_derivative.Curve(arcs, box[1, 0], kernel, measure)
        motion = shape_derivative.Motion(law, level, stretch, shift)
        value = with_slope_of(value, shape_derivative.of_score, (curve, y), motion)
        return masses.prod() * growth * value

    def at(levels: Array) -> Array:
        curve = partial(_traced, law, kernel=kernel, measure=measure, count=count)
        curves = map_items(curve, levels, _tracing_work(p))
        return map_items(above, (curves, levels), count * len(y))

    if levels.band is None:
        return at(levels.level).T
    nodes, weights = gauss_legendre(_LEVELS_IN_A_BAND, y.dtype)

    def mean(one: Levels) -> Array:
        return jnp.dot(weights, at(one.level + (2 * nodes - 1) * one.band), precision="highest")

    return map_items(mean, levels, _LEVELS_IN_A_BAND * count * len(y)).T


def with_shape_derivative(score: Callable[[Problem], Array], p: Problem) -> Array:
    """The score or divergence at one level by another method, with its derivative in the law."""
    if p.dim == 1 or p.law is None or not p.kernel._is_monotone:
        return score(p)
    value = score(p.replace(law=lax.stop_gradient(p.law)))
    return with_slope_of(value, _change, p.replace(law=None), p.law)


def _change(fixed: Problem, law: Law) -> Array:
    p = fixed.replace(law=law).centred()
    guide = p.measure
    if not guide.is_separable:  # normal margins that cover it guide the tracing
        low, high = jnp.array([guide.law.landmarks(j).extent(1.5) for j in range(2)]).T
        guide = Product.of_normals((low + high) / 2, (high - low) / 2)
    arcs, box = _traced(p.law, p.level, p.kernel, guide, _arc_count(law, guide, False, None))
    curve = shape_derivative.Curve(arcs, box[1, 0], p.kernel, p.measure)
    motion = shape_derivative.Motion(p.law, p.level, jnp.ones_like(box[0]), jnp.zeros_like(box[0]))
    if p.truth is None:
        return shape_derivative.of_score((curve, p.y), motion)
    return shape_derivative.of_divergence((curve, p.truth), motion)
