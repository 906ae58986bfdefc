"""The places where lines along the last axis cross a set of any shape.

A *line* fixes every coordinate but the last. `lines` holds those coordinates, as one array of
length C per variable. In one variable it is empty, and stands for the axis itself. A *chord* is an
interval of a line that lies inside the set.

Each line is sampled, and a root search refines every change between inside and outside. A chord is
found only if a sample falls in it, so samples are placed by need, and are moved onto the peaks and
troughs of a smooth g. If g never decreases, a line has at most one chord and needs one search.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.points import Point, coordinates
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature.edges import spread
from jaxscore.engine.quadrature.panels import Plan
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.smoothing import Smoother
from jaxscore.special.roots import find_root, implicit_root

_REGION_SAMPLES = {1: 2**14, 2: 2**9}  # along a line, by the number of variables
T = TypeVar("T")
_Search = tuple[Array, Array, Array, Array]  # points, values, trial points, and the way to improve


class Shape(NamedTuple):
    """A set, given as the points where `excess` is at least zero, with hints for searching it."""

    excess: Callable[[Point], Array]
    samples: int  # how many points along a line resolve it
    work: int  # how many numbers an intermediate array holds per point
    smooth: bool = False  # whether the peaks of `excess` can be interpolated
    rising: bool = False  # whether `excess` never falls along an axis
    jumps: Array | None = None  # where a rising `excess` may jump along the last axis


def samples_for(law: Law, kernel: Smoother, level: Array) -> int:
    """Return how many samples along a line are enough to find every chord of a level set."""
    if kernel.is_monotone:
        return 1
    features = law.size if law.has_breaks else law.bumps
    # Where two bumps meet, the outline has narrow notches, which change a score by about 1e-4.
    notches = law.dim == 2 and law.bumps > 1 and is_double(level)
    count = 48 + 16 * features + 48 * law.has_tails + 192 * notches
    return min(count, 1024 if law.dim > 1 else 2**16)


def superlevel_set(law: Law, kernel: Smoother, level: Array) -> Shape:
    """Return the set where g ≥ level."""

    def ratio(z: Point) -> Array:
        return kernel.convolve(law, z) / law.threshold(level)

    samples, work = samples_for(law, kernel, level), kernel.work(law)
    if kernel.is_monotone:
        jumps = law.landmarks(0).breaks if law.dim == 1 and law.has_atoms else None
        return Shape(lambda z: ratio(z) - 1, samples, work, rising=True, jumps=jumps)
    tiny = jnp.finfo(level.dtype).tiny
    # The logarithm of a normal bump is a parabola, which suits both peaks and roots.
    return Shape(lambda z: jnp.log(jnp.maximum(ratio(z), tiny)), samples, work, smooth=True)


def on_shape(method: Callable[..., Array], problem: LevelSetProblem) -> Array:
    """Return the score from a method that needs to know only which points are in the set.

    The set is the forecast's level set or the call's `Region`. `method(problem, shape, landmarks)`
    gives the reduced score, and the term in y alone is added here if the call wants it.
    """
    if problem.region is None:
        problem = problem.centred()
        shape = superlevel_set(problem.law, problem.kernel, problem.level)
        marks = [problem.kernel.landmarks(problem.law, j) for j in range(problem.dim)]
    elif problem.measure.has_finite_mass:
        samples = _REGION_SAMPLES[problem.dim]
        shape = Shape(lambda z: problem.fraction_inside(z)[..., 0] - 0.5, samples, 1)
        marks = [Landmarks.of_breaks(problem.y[:0, 0])] * problem.dim
    else:
        raise ValueError(
            "A Region could lie anywhere, so it needs a weight of finite mass. For h = 1, "
            "pass weight=js.weights.Lebesgue(low, high) with a box that holds the region."
        )
    value = method(problem, shape, marks)
    if not problem.reduced:
        value += (1 - problem.level) * problem.measure.mass_above(coordinates(problem.y))
    return value


def sample_points(shape: Shape, plan: Plan) -> Array:
    """Return sorted points along the axis, with one on each side of every cut."""
    if shape.rising:
        return plan.cuts[:2]
    margin = 4 * epsilon(plan.cuts) * (jnp.abs(plan.cuts[2:]) + 1e-6 * (plan.high - plan.low))
    cuts = jnp.concatenate([plan.cuts[:2], plan.cuts[2:] - margin, plan.cuts[2:] + margin])
    return spread(plan._replace(cuts=cuts), shape.samples)


def onto_extrema(fn: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Return points and values of `fn`, with each local extremum moved closer to the true one.

    The point moves along the last axis, to the vertex of the parabola through it and its two
    neighbours. A chord or a gap that is narrower than the spacing then still holds a point.
    """
    ends = [(0, 0)] * (x.ndim - 1) + [(1, 1)]

    def improve(state: _Search, _: None) -> tuple[_Search, None]:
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

    # The first pass only evaluates the points. Using a loop means that `fn` is compiled once.
    start = x, jnp.full_like(x, jnp.nan), x, jnp.zeros_like(x)
    return lax.scan(improve, start, length=2)[0][:2]


def along(shape: Shape, lines: Point) -> Callable[[Array], Array]:
    """Return `excess` as a function of the last coordinate, given with shape (lines, n)."""
    return lambda v: shape.excess((*(x[:, None] for x in lines), v))


def _entry(shape: Shape, lines: Point, ends: Float[Array, "C 2"]) -> Float[Array, "C 1"]:
    """Return where each line enters a rising set. Only in one variable does it have derivatives."""
    excess, low, high = along(shape, lines), ends[:, :1], ends[:, 1:]
    bracket = lax.stop_gradient((low, high))
    root = find_root(lambda v: lax.stop_gradient(excess(v)), *bracket, check_ends=True)
    if lines:
        return root
    moving = implicit_root(excess, root, shape.jumps)
    return jnp.where(root <= low, low, jnp.where(root >= high, high, moving))


def crossings(shape: Shape, lines: Point, plan: Plan, most: int) -> Float[Array, "C n"]:
    """Return each line's first `most` crossings of the boundary, padded with the plan's end."""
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
    fn: Callable[[Array, Array], T], shape: Shape, lines: Point, samples: Float[Array, " S"]
) -> T:
    """Return the sum of `fn(start, stop)` over the lines' first chords, second chords, and so on.

    `start` and `stop` have one entry per line. A line with no chord left gets an empty chord.
    """
    excess = along(shape, lines)
    points = jnp.broadcast_to(samples, (len(lines[0]) if lines else 1, len(samples)))
    if shape.rising:
        return fn(_entry(shape, lines, points)[:, 0], points[:, -1])
    points, values = onto_extrema(excess, points) if shape.smooth else (points, excess(points))
    inside = jnp.pad(values >= 0, ((0, 0), (1, 1)))
    entries, exits = inside[:, 1:-1] & ~inside[:, :-2], inside[:, 1:-1] & ~inside[:, 2:]
    count = len(samples)
    index = jnp.arange(count)[None]

    def first(marked: Array, start: Array) -> Array:
        return jnp.where(marked & (index >= start[:, None]), index, count).min(1)

    def at(places: Array) -> Array:
        return jnp.take_along_axis(points, jnp.clip(places, 0, count - 1), 1)

    def add_chord(state: tuple[Array, T]) -> tuple[Array, T]:
        entry, total = state
        exit_ = first(exits, entry)
        outer = jnp.stack([jnp.where(entry < count, entry - 1, count), exit_ + 1], 1)
        ends = find_root(excess, at(outer), at(jnp.stack([entry, exit_], 1)), xtol=1e-12)
        return first(entries, exit_ + 1), jax.tree.map(jnp.add, total, fn(ends[:, 0], ends[:, 1]))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(fn, points[:, 0], points[:, 0]))
    start = first(entries, jnp.zeros(len(points), index.dtype))
    return lax.while_loop(lambda state: (state[0] < count).any(), add_chord, (start, zero))[1]
