"""Level-set scores of the region above a traced curve."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.batches import map_blocks, map_items
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import centred
from jaxscore.integration.level_sets.curve import SPLITS_AT_ONCE, Arcs, trace
from jaxscore.integration.panels import plans_for
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import scaled_power
from jaxscore.special.tables import count_reached, entries
from jaxscore.weights._axes import Interval
from jaxscore.weights._measures import Product

_STEP = Ramp(0)


class _Mark(NamedTuple):
    """A place on each arc: its parameter in [0, 1], and its first coordinate."""

    t: Array
    x: Array


def tracing_work(law: Law) -> int:
    return 2 * SPLITS_AT_ONCE * law.size


def arc_count(law: Law, measure: Product, reduced: bool, size: int | None) -> int:
    if size is not None:
        return max(size, SPLITS_AT_ONCE) + 1
    features = law.size if law.has_atoms else law.bumps
    count = 32 if features == 1 else 64 * features
    # A normal weight must be resolved too, and an unreduced score is far smaller than its terms.
    return min(count * (1 if measure.is_box else 2) * (1 if reduced else 3), 512) + 1


def _box(law: Law, kernel: Ramp, measure: Product) -> Float[Array, "2 2"]:
    """Each axis's ends. They lie far out in a normal weight, where a set may only begin."""
    rows = []
    for plan, axis in zip(plans_for([law], kernel, measure), measure.axes, strict=True):
        margin = 0.0 if isinstance(axis, Interval) else 6 * axis.scale
        rows.append([plan.low - margin, plan.high + margin])
    return jnp.array(rows)


def score(
    law: Law,
    levels: Float[Array, " L"],
    y: Float[Array, "T 2"],
    kernel: Ramp,
    measure: Product,
    reduced: bool,
    size: int | None,
) -> Float[Array, "L T"]:
    law, measure, y = centred(law, measure, y)
    count = arc_count(law, measure, reduced, size)
    box = _box(law, kernel, measure)
    if not reduced:
        y = jnp.clip(y, box[None, :, 0], box[None, :, 1])

    def curve(level: Array) -> Arcs:
        return trace(lambda z: kernel._convolve(law, z) / level - 1, box, measure, count)

    def above(item: tuple[Arcs, Array]) -> Array:
        arcs, level = item
        if not reduced:
            return map_items(partial(_unreduced, arcs, level, measure), y, count)
        cost = level * _moment_above(arcs, measure, 0, 0).sum()
        if len(y) <= count:
            return cost - map_items(partial(_covered, arcs, kernel, measure), y, count)
        table = _tabulated(arcs, kernel.order, measure)
        return map_blocks(lambda y: cost - _look_up(*table, kernel, measure, y), y, 8)

    curves = map_items(curve, levels, tracing_work(law))
    return map_items(above, (curves, levels), count * len(y))


def _parameter(fraction: Array, bulge: Array) -> Array:
    """The t with t + bulge·t(1 − t) = fraction."""
    root = jnp.sqrt(jnp.maximum((1 + bulge) ** 2 - 4 * bulge * fraction, 0.0))
    return jnp.where(fraction < 1, safe_divide(2 * fraction, 1 + bulge + root), 1.0)


def _across(arcs: Arcs, t: Array) -> Array:
    x = arcs.left + (arcs.right - arcs.left) * (t + arcs.bulge * t * (1 - t))
    return jnp.where(t < 1, jnp.minimum(x, arcs.right), arcs.right)


def _height(arcs: Arcs, t: Array) -> Array:
    return arcs.bottom + (arcs.top - arcs.bottom) * (1 - t) * (1 + arcs.bulge * t)


def _reaching_x(arcs: Arcs, x: Array) -> _Mark:
    within = jnp.clip(x, arcs.left, arcs.right)
    return _Mark(
        _parameter(safe_divide(within - arcs.left, arcs.right - arcs.left), arcs.bulge), within
    )


def _falling_to(arcs: Arcs, v: Array) -> _Mark:
    fraction = safe_divide(arcs.top - v, arcs.top - arcs.bottom)
    fraction = jnp.where(v >= arcs.top, 0.0, jnp.where(v <= arcs.bottom, 1.0, fraction))
    t = _parameter(fraction, -arcs.bulge)
    return _Mark(t, _across(arcs, t))


def _ends(arcs: Arcs) -> tuple[_Mark, _Mark]:
    zero = jnp.zeros_like(arcs.left)
    return _Mark(zero, arcs.left), _Mark(zero + 1, arcs.right)


def _later(a: _Mark, b: _Mark) -> _Mark:
    return _Mark(jnp.maximum(a.t, b.t), jnp.maximum(a.x, b.x))


def _sweep(
    arcs: Arcs,
    start: _Mark,
    stop: _Mark,
    column: Callable[[Array], Array],
    measure: Product,
    kernel: Ramp = _STEP,
    origin: Array | None = None,
) -> Array:
    """∫ w(x − origin) h₁(x) column(height of the arc) dx between two marks.

    The column's value at one end is integrated exactly, and only its change by nodes, so a
    long flat arc costs no accuracy.
    """
    axis, origin = measure.axes[0], arcs.left if origin is None else origin
    base = column(_height(arcs, stop.t))
    total = kernel._between(axis, start.x, stop.x, origin, 0) * base
    polynomial = kernel.order == 0 and measure.is_box
    nodes, weights = gauss_legendre(2 if polynomial else 4, base.dtype)
    length = stop.t - start.t

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        t = start.t + length * node[0]
        x, speed = _across(arcs, t), (arcs.right - arcs.left) * (1 + arcs.bulge * (1 - 2 * t))
        density = scaled_power(jnp.maximum(x - origin, 0.0), kernel.order) * axis.density(x)
        return total + node[1] * length * speed * density * (column(_height(arcs, t)) - base), None

    if not polynomial:
        return lax.scan(add, total, (nodes, weights))[0]
    for node in zip(nodes, weights, strict=True):
        total, _ = add(total, node)
    return total


def _moment_above(arcs: Arcs, measure: Product, across: int, up: int) -> Array:
    """A moment of h over the strip above each arc, about the arc's lower left corner."""

    def column(v: Array) -> Array:
        return Ramp(up)._above(measure.axes[1], v, arcs.bottom)

    return _sweep(arcs, *_ends(arcs), column, measure, Ramp(across))


def _above_arcs(
    arcs: Arcs, y1: Array, y2: Array, kernel: Ramp, measure: Product
) -> tuple[Array, Array]:
    """∫ w h over each arc's strip while the arc is above y, and where it stops being so."""
    start, fallen = _reaching_x(arcs, y1), _falling_to(arcs, y2)
    column = partial(kernel._above, measure.axes[1], y=y2)
    return _sweep(arcs, start, _later(start, fallen), column, measure, kernel, y1), fallen.x


def _beyond(x: Array, end: Array, y1: Array, y2: Array, kernel: Ramp, measure: Product) -> Array:
    """∫ w h right of x, where the curve has fallen below y."""
    first, second = measure.axes
    return kernel._between(first, x, end, y1, 0) * kernel._above(second, y2, y2)


def _covered(arcs: Arcs, kernel: Ramp, measure: Product, y: Array) -> Array:
    """∫ w(z − y) h(z) over the set."""
    strips, fallen = _above_arcs(arcs, y[0], y[1], kernel, measure)
    x = jnp.where(arcs.top > y[1], fallen, arcs.left.min()).max()
    return strips.sum() + _beyond(x, arcs.right.max(), y[0], y[1], kernel, measure)


def _unreduced(arcs: Arcs, level: Array, measure: Product, y: Array) -> Array:
    """level × H(the set less y's quadrant) + (1 − level) × H(the quadrant less the set)."""
    first, second = measure.axes
    begin, end = _ends(arcs)
    reached = _reaching_x(arcs, y[0])
    fallen = _later(reached, _falling_to(arcs, y[1]))
    spare = _sweep(arcs, begin, reached, lambda v: _STEP._above(second, v, v), measure)
    spare += _sweep(arcs, fallen, end, lambda v: second.mass(v, y[1]), measure)
    missed = _sweep(arcs, reached, fallen, lambda v: second.mass(y[1], v), measure).sum()
    missed += first.mass(y[0], jnp.maximum(y[0], arcs.left.min())) * _STEP._above(
        second, y[1], y[1]
    )
    return level * spare.sum() + (1 - level) * missed


def _tabulated(arcs: Arcs, order: int, measure: Product) -> tuple[Arcs, Array]:
    """The arcs in order, and the moments above each run of them, i to j, about its corner.

    Every entry is a sum of positive terms, so no look-up takes a difference.
    """
    keys = arcs.left, arcs.right, -arcs.top, -arcs.bottom, arcs.bulge
    left, right, top, bottom, bulge = lax.sort(keys, num_keys=4)
    arcs = Arcs(left, right, -top, -bottom, bulge)
    powers = range(order + 1)
    own = jnp.array([[_moment_above(arcs, measure, p, q) for q in powers] for p in powers])

    def shifts(distance: Array) -> Array:
        """[p, r, i, j]: what moment r adds to moment p when the corner moves by distance[i, j]."""
        rows = [[scaled_power(distance, abs(p - r)) * (r <= p) for r in powers] for p in powers]
        return jnp.triu(jnp.array(rows))

    across = shifts(arcs.left[None] - arcs.left[:, None])
    up = shifts(arcs.bottom[:, None] - arcs.bottom[None])
    lowered = jnp.einsum("rsa,qsaj->rqaj", own, up, precision="highest")
    return arcs, jnp.einsum("pria,rqaj->ijpq", across, lowered, precision="highest")


def _look_up(arcs: Arcs, runs: Array, kernel: Ramp, measure: Product, y: Array) -> Array:
    """`_covered`, from the two arcs that y's quadrant cuts and the run between them."""
    y1, y2, last = y[:, 0], y[:, 1], len(arcs.left) - 1
    i, j = count_reached(arcs.right[:-1], y1), last - count_reached(arcs.top[:0:-1], y2)

    def add_arc(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = jnp.where(k == 0, i, j)
        strip, fallen = _above_arcs(
            Arcs(*(entries(a, index) for a in arcs)), y1, y2, kernel, measure
        )
        return state[0] + jnp.where((k == 0) | (j > i), strip, 0.0), fallen

    start, stop = jnp.minimum(i + 1, last), jnp.maximum(j - 1, 0)
    moments, order = entries(runs, start, stop), kernel.order
    between = sum(
        moments[:, p, q]
        * scaled_power(entries(arcs.left, start) - y1, order - p)
        * scaled_power(entries(arcs.bottom, stop) - y2, order - q)
        for p in range(order + 1)
        for q in range(order + 1)
    )
    start_state = jnp.where(j > i + 1, between, 0.0), y1
    total, fallen = lax.fori_loop(0, 2, add_arc, start_state)
    return total + _beyond(fallen, arcs.right[-1], y1, y2, kernel, measure)
