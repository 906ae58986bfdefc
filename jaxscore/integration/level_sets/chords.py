"""Finding where lines along the last axis cross a set of any shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.points import Point, coordinates
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.edges import spread
from jaxscore.integration.nodes import fraction_inside
from jaxscore.integration.panels import Plan
from jaxscore.integration.problem import Problem
from jaxscore.special.roots import find_root, moving_root

_REGION_SAMPLES = {1: 2**14, 2: 2**9}  # along a line, by the number of variables


class Shape(NamedTuple):
    """The set where `excess` is at least zero."""

    excess: Callable[[Point], Array]
    samples: int  # how many points along a line resolve it
    work: int  # numbers in an intermediate for each point
    smooth: bool = False  # whether the peaks of `excess` can be interpolated
    rising: bool = False  # whether `excess` never falls along an axis
    jumps: Array | None = None  # where it may then jump along the last


def samples_for(law: Law, kernel: Any, level: Array) -> int:
    if kernel._is_monotone:
        return 1
    features = law.size if law.has_breaks else law.bumps
    # Where two bumps meet, the outline has notches narrower than either, and worth 1e-4 of a score.
    notches = law.dim == 2 and law.bumps > 1 and is_double(level)
    count = 48 + 16 * features + 48 * law.has_tails + 192 * notches
    return min(count, 1024 if law.dim > 1 else 2**16)


def superlevel_set(law: Law, kernel: Any, level: Array) -> Shape:
    def ratio(z: Point) -> Array:
        return kernel._convolve(law, z) / law.threshold(level)

    samples, work = samples_for(law, kernel, level), kernel._work(law)
    if kernel._is_monotone:
        jumps = law.landmarks(0).breaks if law.dim == 1 and law.has_atoms else None
        return Shape(lambda z: ratio(z) - 1, samples, work, rising=True, jumps=jumps)
    tiny = jnp.finfo(level.dtype).tiny
    # The logarithm of a normal bump is a parabola, which suits both peaks and roots.
    return Shape(lambda z: jnp.log(jnp.maximum(ratio(z), tiny)), samples, work, smooth=True)


def on_shape(method: Callable[[Problem, "Shape", list[Landmarks]], Array], p: Problem) -> Array:
    """Run a method that needs to know only which points are in the set, and gives S′."""
    if p.region is None:
        p = p.centred()
        shape = superlevel_set(p.law, p.kernel, p.level)
        marks = [p.kernel._landmarks(p.law, j) for j in range(p.dim)]
    elif p.measure.has_finite_mass:
        shape = Shape(lambda z: fraction_inside(p, z)[..., 0] - 0.5, _REGION_SAMPLES[p.dim], 1)
        marks = [Landmarks.of_breaks(p.y[:0, 0])] * p.dim
    else:
        raise ValueError(
            "A Region could lie anywhere, so it needs a weight of finite mass. For h = 1, "
            "pass weight=js.weights.Lebesgue(low, high) with a box that holds the region."
        )
    value = method(p, shape, marks)
    if not p.options.reduced:
        value += (1 - p.level) * p.measure.mass_above(coordinates(p.y))
    return value


def sample_points(shape: Shape, plan: Plan) -> Array:
    """Sorted points along the axis, with one on each side of every cut."""
    if shape.rising:
        return plan.cuts[:2]
    margin = 4 * epsilon(plan.cuts) * (jnp.abs(plan.cuts[2:]) + 1e-6 * (plan.high - plan.low))
    cuts = jnp.concatenate([plan.cuts[:2], plan.cuts[2:] - margin, plan.cuts[2:] + margin])
    return spread(plan._replace(cuts=cuts), shape.samples)


def onto_extrema(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Points and values, with each local extremum along the last axis moved to its vertex.

    So a chord or a gap narrower than the spacing still holds a point.
    """
    ends = [(0, 0)] * (x.ndim - 1) + [(1, 1)]

    def improve(state: Any, _: None) -> tuple[Any, None]:
        x, values, trial, wanted = state
        new = fn(trial)
        better = jnp.isnan(values) | ((new - values) * wanted > 0)
        x, values = jnp.where(better, trial, x), jnp.where(better, new, values)
        steps = jnp.diff(x)
        slopes = jnp.diff(values) / steps
        before, after = slopes[..., :-1], slopes[..., 1:]
        span = steps[..., :-1] + steps[..., 1:]
        move = (before / (before - after) * span - steps[..., :-1]) / 2
        turning = (before * after < 0) & jnp.isfinite(move)
        move, wanted = (jnp.pad(jnp.where(turning, a, 0.0), ends) for a in (move, before))
        return (x, values, x + move, wanted), None

    # The first pass only evaluates the points; as a loop, `fn` is compiled once.
    start = x, jnp.full_like(x, jnp.nan), x, jnp.zeros_like(x)
    return lax.scan(improve, start, length=2)[0][:2]


def along(shape: Shape, lines: Point) -> Callable[[Array], Array]:
    """`excess` at points (lines, n) of the last axis."""
    return lambda v: shape.excess((*(x[:, None] for x in lines), v))


def _start(shape: Shape, lines: Point, ends: Float[Array, "C 2"]) -> Float[Array, "C 1"]:
    """Where each line enters a rising set. In one variable it has its derivatives."""
    excess, low, high = along(shape, lines), ends[:, :1], ends[:, 1:]
    root = find_root(
        lambda v: lax.stop_gradient(excess(v)), *lax.stop_gradient((low, high)), check_ends=True
    )
    if lines:
        return root
    return jnp.where(
        root <= low, low, jnp.where(root >= high, high, moving_root(excess, root, shape.jumps))
    )


def crossings(shape: Shape, lines: Point, plan: Plan, most: int) -> Float[Array, "C n"]:
    """The first `most` points where each line crosses the boundary; the rest are the plan's end."""
    samples, excess = sample_points(shape, plan), along(shape, lines)
    points = jnp.broadcast_to(samples, (len(lines[0]) if lines else 1, len(samples)))
    if shape.rising:
        return find_root(excess, points[:, :1], points[:, 1:], rtol=1e-12, check_ends=True)
    points, values = onto_extrema(excess, points)
    inside = values >= 0
    passed = jnp.cumsum(inside[:, 1:] != inside[:, :-1], 1, dtype=jnp.int32)
    index = (passed[:, None] <= jnp.arange(most, dtype=jnp.int32)[None, :, None]).sum(-1)
    leaving = jnp.take_along_axis(inside, index, 1)
    after = jnp.minimum(index + 1, len(samples) - 1)
    ends = (jnp.take_along_axis(points, jnp.where(a, after, index), 1) for a in (leaving, ~leaving))
    return find_root(excess, *ends, rtol=1e-12 if lines else 0.0)


def sum_over_chords(
    fn: Callable[[Array, Array], Any], shape: Shape, lines: Point, samples: Float[Array, " S"]
) -> Any:
    """The sum of `fn(start, stop)` over the first chord of every line, the second, and so on.

    `lines` holds the other coordinates, each (C,). A line with no chord left gets an empty one.
    """
    excess = along(shape, lines)
    points = jnp.broadcast_to(samples, (len(lines[0]) if lines else 1, len(samples)))
    if shape.rising:
        return fn(_start(shape, lines, points)[:, 0], points[:, -1])
    points, values = onto_extrema(excess, points) if shape.smooth else (points, excess(points))
    inside = jnp.pad(values >= 0, ((0, 0), (1, 1)))
    entries, exits = inside[:, 1:-1] & ~inside[:, :-2], inside[:, 1:-1] & ~inside[:, 2:]
    count = len(samples)
    index = jnp.arange(count)[None]

    def first(marked: Array, start: Array) -> Array:
        return jnp.where(marked & (index >= start[:, None]), index, count).min(1)

    def at(places: Array) -> Array:
        return jnp.take_along_axis(points, jnp.clip(places, 0, count - 1), 1)

    def add_chord(state: tuple[Array, Any]) -> tuple[Array, Any]:
        entry, total = state
        exit_ = first(exits, entry)
        outer = jnp.stack([jnp.where(entry < count, entry - 1, count), exit_ + 1], 1)
        ends = find_root(excess, at(outer), at(jnp.stack([entry, exit_], 1)), xtol=1e-12)
        return first(entries, exit_ + 1), jax.tree.map(jnp.add, total, fn(ends[:, 0], ends[:, 1]))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, points[:, 0], points[:, 0]))
    start = first(entries, jnp.zeros(len(points), index.dtype))
    return lax.while_loop(lambda state: (state[0] < count).any(), add_chord, (start, zero))[1]
