"""The "curve" method: CDF and lower-partial-moment level sets in two variables.

It covers equations (13) and (14) of the paper under a weight that is a product over the variables.
Here g never decreases along an axis, so the set is everything above one falling curve. There are
three steps:

- `curve.py` traces that curve as a chain of *arcs*, which are short pieces of parabola.
- `strips.py` integrates over the *strip* above each arc. The strips make up the set.
- `shape_derivative.py` supplies the derivative, as an integral along the curve. The search for the
  curve is therefore never differentiated.

The curve does not depend on y, so it is traced once for all observations. The score of a band of
levels (see `engine/levels.py`) is a Gauss-Legendre mean over levels, with one curve for each. That
is worthwhile only for many observations, and `bands.py` handles the other calls.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.derivatives import with_added_derivative
from jaxscore.engine.level_sets import shape_derivative, strips
from jaxscore.engine.level_sets.curve import SPLITS_AT_ONCE, Arcs, trace, tracing_work
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.level_sets.shape_derivative import Curve, Motion
from jaxscore.engine.levels import Levels
from jaxscore.engine.quadrature.panels import plans_for
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import RampSmoother
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._measures import Distribution, Measure, Product

_LEVELS_IN_A_BAND = 64
_MANY_OBSERVATIONS = 32  # from this many, a band's curves are traced once for them all
_Problem = LevelSetProblem[Law, RampSmoother, Product]


def covers(problem: LevelSetProblem) -> bool:
    is_curve = problem.dim == 2 and problem.region is None and problem.kernel.is_monotone
    is_worthwhile = not problem.is_banded or problem.observations >= _MANY_OBSERVATIONS
    return is_curve and problem.is_separable and is_worthwhile


def scratch(problem: _Problem) -> int:
    count = _arc_count(problem.law, problem.measure, problem.reduced, problem.budget)
    return max(tracing_work(problem.kernel.work(problem.law)), count * problem.observations)


def _arc_count(law: Law, measure: Product, reduced: bool, budget: int | None) -> int:
    """Return how many arcs to trace, which grows with the detail that the curve can have."""
    if budget is not None:
        return max(budget, SPLITS_AT_ONCE) + 1
    features = law.size if law.has_atoms else law.bumps
    count = (64 if law.has_tails or law.has_breaks else 32) if features == 1 else 64 * features
    # A normal weight must be resolved too, and an unreduced score is far smaller than its terms.
    return min(count * (1 if measure.is_box else 2) * (1 if reduced else 3), 512) + 1


def _box(law: Law, kernel: RampSmoother, measure: Product) -> Float[Array, "2 2"]:
    """Return each axis's ends. They lie far out in a normal weight, as a set may begin there."""
    if measure.is_box and measure.has_finite_mass:
        return jnp.array([[axis.low, axis.high] for axis in measure.axes])
    margins = (0.0 if measure.is_box else 6 * axis.scale for axis in measure.axes)
    pairs = zip(plans_for([law], kernel, measure), margins, strict=True)
    return jnp.array([[plan.low - margin, plan.high + margin] for plan, margin in pairs])


def _traced(
    law: Law, level: Array, kernel: RampSmoother, measure: Product, count: int
) -> tuple[Arcs, Array]:
    """Return the arcs of one level's curve and the box that holds them, without derivatives."""
    law, level, measure = lax.stop_gradient((law, level, measure))
    box = _box(law, kernel, measure)
    return trace(lambda z: kernel.convolve(law, z) / level - 1, box, measure, count), box


def score(problem: _Problem) -> Float[Array, "T L"]:
    """Return the score at each level, by tracing its curve and integrating the strips above it."""
    problem = problem.tabulated().centred()
    law, levels, kernel, measure = problem.law, problem.levels, problem.kernel, problem.measure
    count = _arc_count(law, measure, problem.reduced, problem.budget)
    # Moving the weight is the same as moving the forecast and y the other way. So the weight stays
    # fixed, and its derivatives enter through `stretch`, `shift` and `masses`.
    stretch, shift, masses = map(jnp.stack, zip(*(a.motion() for a in measure.axes), strict=True))
    measure, y = lax.stop_gradient(measure), (problem.y - shift[None]) / stretch[None]
    growth = stretch.prod() ** kernel.order

    def above(item: tuple[tuple[Arcs, Array], Array]) -> Array:
        (arcs, box), level = item
        value = strips.score(problem.replace(y=y, measure=measure), arcs, box, level / growth)
        curve, motion = Curve(arcs, box[1, 0], kernel, measure), Motion(law, level, stretch, shift)
        value = with_added_derivative(value, shape_derivative.of_score, (curve, y), motion)
        return masses.prod() * growth * value

    def at(levels: Array) -> Array:
        curve = partial(_traced, law, kernel=kernel, measure=measure, count=count)
        curves = map_items(curve, levels, tracing_work(kernel.work(law)))
        return map_items(above, (curves, levels), count * len(y))

    if levels.band is None:
        return at(levels.level).T
    nodes, weights = gauss_legendre(_LEVELS_IN_A_BAND, y.dtype)

    def mean(one: Levels) -> Array:
        return jnp.dot(weights, at(one.level + (2 * nodes - 1) * one.band), precision="highest")

    return map_items(mean, levels, _LEVELS_IN_A_BAND * count * len(y)).T


def with_shape_derivative(score: Callable[[_Problem], Array], problem: _Problem) -> Array:
    """Return another method's score or divergence at one level, with its derivative in the law.

    The derivative is added only where a curve bounds the set: for a monotone g in two variables.
    """
    if problem.dim == 1 or problem.law is None or not problem.kernel.is_monotone:
        return score(problem)
    value = score(problem.replace(law=lax.stop_gradient(problem.law)))
    return with_added_derivative(value, _change_with_law, problem.replace(law=None), problem.law)


def _change_with_law(fixed: _Problem, law: Law) -> Array:
    """Return a value whose derivative in `law` is that of the score or divergence."""
    problem = fixed.replace(law=law).centred()
    guide: Measure = problem.measure
    if isinstance(guide, Distribution):  # tracing needs a product, so cover the weight with one
        low, high = jnp.array([guide.law.landmarks(j).extent(1.5) for j in range(2)]).T
        guide = Product.of_normals((low + high) / 2, (high - low) / 2)
    count = _arc_count(law, guide, False, None)
    arcs, box = _traced(problem.law, problem.level, problem.kernel, guide, count)
    curve = Curve(arcs, box[1, 0], problem.kernel, problem.measure)
    motion = Motion(problem.law, problem.level, jnp.ones_like(box[0]), jnp.zeros_like(box[0]))
    if problem.truth is None:
        return shape_derivative.of_score((curve, problem.y), motion)
    return shape_derivative.of_divergence((curve, problem.truth), motion)
