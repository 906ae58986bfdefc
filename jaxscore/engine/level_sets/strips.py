"""Integrals over the set that lies above a traced curve.

The curve is a chain of arcs (see `curve.py`). A *strip* is the part of the plane directly above one
arc, so the strips make up the set. The kernel and the weight are products, so the integral up each
vertical line has a closed form, and a few Gauss nodes integrate that along the arc.

The kernel w(z − y) is zero outside y's *quadrant*, the points z ≥ y, and is a polynomial inside it.
With few observations, each one is integrated over every strip. With many, the moments of every run
of neighbouring strips are tabulated. An observation then needs one entry of the table, and the two
arcs that its quadrant cuts.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.engine.level_sets.curve import Arcs, Mark
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_blocks, map_items
from jaxscore.runtime.operations import entries
from jaxscore.smoothing import STEP, RampSmoother
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import scaled_power
from jaxscore.weights._measures import Product


def score(
    problem: LevelSetProblem[Law, RampSmoother, Product], arcs: Arcs, box: Array, level: Array
) -> Float[Array, " T"]:
    """Return ∫ (level − w(z − y)) h(z) over the set above the arcs, or the unreduced CDF score."""
    y, kernel, measure, count = problem.y, problem.kernel, problem.measure, len(arcs.left)
    if not problem.reduced:
        y = jnp.clip(y, box[None, :, 0], box[None, :, 1])
        return map_items(partial(_unreduced, arcs, level, measure), y, count)
    cost = level * _moment_above(arcs, measure, 0, 0).sum()
    if len(y) <= count:
        return cost - map_items(partial(_covered, arcs, kernel, measure), y, count)
    table = _tabulated(arcs, kernel.order, measure)
    return map_blocks(lambda y: cost - _look_up(*table, kernel, measure, y), y, 8)


def _ends(arcs: Arcs) -> tuple[Mark, Mark]:
    zero = jnp.zeros_like(arcs.left)
    return Mark(zero, arcs.left), Mark(zero + 1, arcs.right)


def _later(a: Mark, b: Mark) -> Mark:
    return Mark(jnp.maximum(a.t, b.t), jnp.maximum(a.x, b.x))


def _along_arcs(
    arcs: Arcs,
    start: Mark,
    stop: Mark,
    column: Callable[[Array], Array],
    measure: Product,
    kernel: RampSmoother = STEP,
    origin: Array | None = None,
) -> Array:
    """Return ∫ w(x − origin) h₁(x) column(height of the arc) dx between two marks on each arc.

    h₁ is the weight's first factor, and `column` gives the integral in the second variable. Its
    value at one end is integrated exactly, and only its change by nodes, so a long flat arc costs
    no accuracy.
    """
    axis, origin = measure.axes[0], arcs.left if origin is None else origin
    base = column(arcs.height(stop.t))
    total = kernel.between(axis, start.x, stop.x, origin, 0) * base
    polynomial = kernel.order == 0 and measure.is_box
    nodes, weights = gauss_legendre(2 if polynomial else 4, base.dtype)
    length = stop.t - start.t

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        t = start.t + length * node[0]
        x, speed = arcs.across(t), arcs.speeds(t)[0]
        density = scaled_power(jnp.maximum(x - origin, 0.0), kernel.order) * axis.density(x)
        return total + node[1] * length * speed * density * (column(arcs.height(t)) - base), None

    if not polynomial:
        return lax.scan(add, total, (nodes, weights))[0]
    for node in zip(nodes, weights, strict=True):
        total, _ = add(total, node)
    return total


def _moment_above(arcs: Arcs, measure: Product, across: int, up: int) -> Array:
    """Return a moment of h over the strip above each arc, about the arc's lower left corner."""

    def column(v: Array) -> Array:
        return RampSmoother(up).above(measure.axes[1], v, arcs.bottom)

    return _along_arcs(arcs, *_ends(arcs), column, measure, RampSmoother(across))


def _above_arcs(
    arcs: Arcs, y1: Array, y2: Array, kernel: RampSmoother, measure: Product
) -> tuple[Array, Array]:
    """Return ∫ w h over each strip while its arc is above y, and the x at which that stops."""
    start, fallen = arcs.reaching_x(y1), arcs.falling_to(y2)
    column = partial(kernel.above, measure.axes[1], y=y2)
    return _along_arcs(arcs, start, _later(start, fallen), column, measure, kernel, y1), fallen.x


def _beyond(
    x: Array, end: Array, y1: Array, y2: Array, kernel: RampSmoother, measure: Product
) -> Array:
    """Return ∫ w h to the right of x, where the curve has fallen below y."""
    first, second = measure.axes
    return kernel.between(first, x, end, y1, 0) * kernel.above(second, y2, y2)


def _covered(arcs: Arcs, kernel: RampSmoother, measure: Product, y: Array) -> Array:
    """Return ∫ w(z − y) h(z) over the set."""
    strips, fallen = _above_arcs(arcs, y[0], y[1], kernel, measure)
    x = jnp.where(arcs.top > y[1], fallen, arcs.left.min()).max()
    return strips.sum() + _beyond(x, arcs.right.max(), y[0], y[1], kernel, measure)


def _unreduced(arcs: Arcs, level: Array, measure: Product, y: Array) -> Array:
    """Return the unreduced CDF score, as a sum of positive terms. With H for the mass of h, it is

    level × H(the set less y's quadrant) + (1 − level) × H(the quadrant less the set)
    """
    first, second = measure.axes
    begin, end = _ends(arcs)
    reached = arcs.reaching_x(y[0])
    fallen = _later(reached, arcs.falling_to(y[1]))
    spare = _along_arcs(arcs, begin, reached, lambda v: STEP.above(second, v, v), measure)
    spare += _along_arcs(arcs, fallen, end, lambda v: second.mass(v, y[1]), measure)
    missed = _along_arcs(arcs, reached, fallen, lambda v: second.mass(y[1], v), measure).sum()
    left_of_the_set = first.mass(y[0], jnp.maximum(y[0], arcs.left.min()))
    missed += left_of_the_set * STEP.above(second, y[1], y[1])
    return level * spare.sum() + (1 - level) * missed


def _tabulated(arcs: Arcs, order: int, measure: Product) -> tuple[Arcs, Array]:
    """Return the sorted arcs, and the moments above each run of arcs i to j, about its corner.

    Every entry is a sum of positive terms, so no look-up takes a difference.
    """
    arcs = arcs.in_order()
    ks = range(order + 1)  # the powers of a moment
    own = jnp.array([[_moment_above(arcs, measure, p, q) for q in ks] for p in ks])

    def shifts(distance: Array) -> Array:
        """Return at [p, r, i, j] what moment r adds to p if the corner moves by distance[i, j]."""
        rows = [[scaled_power(distance, abs(p - r)) * float(r <= p) for r in ks] for p in ks]
        return jnp.triu(jnp.array(rows))

    across = shifts(arcs.left[None] - arcs.left[:, None])
    up = shifts(arcs.bottom[:, None] - arcs.bottom[None])
    lowered = jnp.einsum("rsa,qsaj->rqaj", own, up, precision="highest")
    return arcs, jnp.einsum("pria,rqaj->ijpq", across, lowered, precision="highest")


def _look_up(arcs: Arcs, runs: Array, kernel: RampSmoother, measure: Product, y: Array) -> Array:
    """Return `_covered`, from the two arcs that y's quadrant cuts and the run between them."""
    y1, y2, last = y[:, 0], y[:, 1], len(arcs.left) - 1
    i, j = arcs.cut_by(y1, y2)

    def add_arc(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        index = jnp.where(k == 0, i, j)
        strip, fallen = _above_arcs(arcs.take(index), y1, y2, kernel, measure)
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
    total, fallen = lax.fori_loop(0, 2, add_arc, (jnp.where(j > i + 1, between, 0.0), y1))
    return total + _beyond(fallen, arcs.right[-1], y1, y2, kernel, measure)
