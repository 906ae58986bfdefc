"""Shape derivatives: how an integral over a level set changes as its traced curve moves.

When g changes by dg, the curve moves outwards by dg / |∇g|. An integral over the set then changes
by the integral, along the curve, of its integrand times that distance. Where the curve runs along a
jump of g, it moves with the jump. `curve.py` defines the arcs that make up the curve.

`of_score` and `of_divergence` are linear in that motion. Their values mean nothing, and only their
derivatives are used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.points import Point, product
from jaxscore.engine.level_sets.curve import Arcs
from jaxscore.engine.quadrature.edges import spread
from jaxscore.engine.quadrature.panels import plan_axis
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.runtime.batches import map_blocks
from jaxscore.runtime.operations import entries
from jaxscore.smoothing import RampSmoother
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import scaled_power
from jaxscore.special.ratios import polynomial
from jaxscore.weights._measures import Measure, Product

_NODES = 6  # per arc
_FEW_OBSERVATIONS = 4
_PANELS = 24  # across one bump


class Curve(NamedTuple):
    """A traced level curve, with the kernel and the weight that are integrated along it."""

    arcs: Arcs
    floor: Array  # the bottom of the box, where an arc is no part of the level curve
    kernel: RampSmoother
    measure: Measure


class Motion(NamedTuple):
    """The inputs that move the curve. The set is where g(stretch × z + shift) ≥ level."""

    law: Law
    level: Array
    stretch: Float[Array, " 2"]
    shift: Float[Array, " 2"]


def _refined(curve: Curve, marks: list[Landmarks], bumps: int) -> Arcs:
    """Return the arcs, cut short enough for a few nodes to resolve h, and `bumps` at `marks`.

    Tracing leaves a straight arm in one piece, however long, since the arc fits it exactly.
    """
    measure = curve.measure
    if isinstance(measure, Product):
        bumps += not measure.is_box
    else:  # along an arm, a correlated weight is as narrow as its ridge
        bumps += 3 * max(measure.law.bumps, 1)
    if not bumps:
        return curve.arcs
    plans = (plan_axis(one, curve.kernel, measure, j) for j, one in enumerate(marks))
    panels = min(_PANELS * bumps, 512)
    return curve.arcs.in_order().split_at(*(spread(plan, panels) for plan in plans))


def _flux(curve: Curve, arcs: Arcs, motion: Motion) -> tuple[Point, Float[Array, "arcs nodes"]]:
    """Return nodes on the arcs, and the mass of h that the set gains there per unit of t."""
    t = gauss_legendre(_NODES, arcs.left.dtype)[0][None]
    arcs = Arcs(*(leaf[:, None] for leaf in arcs))
    z, speeds = (arcs.across(t), arcs.height(t)), arcs.speeds(t)
    fixed = lax.stop_gradient(motion)

    def excess(motion: Motion, z: Point) -> Array:
        moved = tuple(motion.stretch[j] * x + motion.shift[j] for j, x in enumerate(z))
        return curve.kernel.convolve(motion.law, moved) - motion.level

    # Along the curve ds / |∇g| = dx / g_v = |dv| / g_x, where g_x and g_v are partial derivatives.
    # A weighted sum of the numerators over that of the denominators is stable on both arms.
    units = [jnp.ptp(jnp.stack(fixed.law.landmarks(j).extent(1.0))) for j in range(2)]
    units = [jnp.where(unit > 0, unit, 1.0) for unit in units]
    direction = tuple(jnp.full_like(z[0], unit) for unit in units)
    rise = jax.jvp(lambda z: excess(fixed, z), (z,), (direction,))[1]
    length = units[1] * speeds[0] + units[0] * speeds[1]
    usable = rise > epsilon(rise) ** 2 * fixed.level
    gain = jnp.where(usable, length / jnp.where(usable, rise, 1.0), 0.0) * excess(motion, z)
    if motion.law.has_atoms and curve.kernel.order == 0:
        # Where g jumps across the level, the curve lies on the jump and moves with it.
        on_jump, pushed = jnp.zeros(gain.shape, bool), jnp.zeros_like(gain)
        for j in range(2):
            jumps = (motion.law.landmarks(j).breaks - motion.shift[j]) / motion.stretch[j]
            if jumps.size:
                distance = z[j][..., None] - lax.stop_gradient(jumps)[None, None]
                nearest = jumps[jnp.abs(distance).argmin(-1)]
                place = lax.stop_gradient(nearest)
                step = 8 * epsilon(place) * (jnp.abs(place) + units[j])
                sides = jnp.stack([place - step, place + step])
                across = (sides, z[1][None]) if j == 0 else (z[0][None], sides)
                slack = fixed.level - fixed.law.threshold(fixed.level)
                before, after = excess(fixed, across) + slack
                crosses = (before < 0) & (after >= 0)
                on_jump |= crosses
                pushed -= jnp.where(crosses, speeds[1 - j] * nearest, 0.0)
        gain = jnp.where(on_jump, pushed, gain)
    # Rounding must not put a node outside the weight's box.
    inset = jnp.clip(z[0], arcs.left, arcs.right), jnp.clip(z[1], arcs.bottom, arcs.top)
    return z, jnp.where(arcs.top > curve.floor, gain * curve.measure.density(inset), 0.0)


def _over_each_arc(flux: Array) -> Array:
    """Return the integral over t of values at each arc's nodes."""
    return jnp.dot(flux, gauss_legendre(_NODES, flux.dtype)[1], precision="highest")


def of_divergence(fixed: tuple[Curve, Law], motion: Motion) -> Array:
    """Return a value whose derivative is ∫ (level − g*) h × the curve's outward speed."""
    curve, truth = fixed
    arcs = _refined(curve, [truth.landmarks(j) for j in (0, 1)], max(truth.bumps, 1))
    z, flux = _flux(curve, arcs, motion)
    shortfall = lax.stop_gradient(motion.level) - curve.kernel.convolve(truth, z)
    return _over_each_arc(flux * shortfall).sum()


def of_score(fixed: tuple[Curve, Float[Array, "T 2"]], motion: Motion) -> Float[Array, " T"]:
    """Return values whose derivatives are ∫ (level − w(z − y)) h(z) × the curve's outward speed.

    In the quadrant above y, w(z − y) is a polynomial in z. So for many observations, moments are
    accumulated along the curve once, and each observation looks up the part in its quadrant.
    """
    curve, y = fixed
    centre, order = lax.stop_gradient(motion.law.centre()), curve.kernel.order
    arcs = _refined(curve, [Landmarks.of_breaks(x[None]) for x in centre], 0)
    if len(y) <= _FEW_OBSERVATIONS:
        return _arc_by_arc(curve, arcs, y, motion)
    arcs = arcs.in_order()
    z, flux = _flux(curve, arcs, motion)
    powers = [(p, q) for p in range(order + 1) for q in range(order + 1)]
    moments = jnp.stack([flux * scaled_power(z[0], p) * scaled_power(z[1], q) for p, q in powers])
    table = _accumulated(moments, arcs)

    def up_to(index: Array, t: Array) -> Array:
        rows = entries(table, index)
        return polynomial(list(jnp.moveaxis(rows, -1, 0)), t[:, None])

    def covered(y: Array) -> Array:
        """Return the moments of the part of the curve in y's quadrant, centred on y."""
        i, j = arcs.cut_by(y[:, 0], y[:, 1])
        start = arcs.take(i).reaching_x(y[:, 0]).t
        stop = arcs.take(j).falling_to(y[:, 1]).t
        between = up_to(j, stop) - up_to(i, start)
        total = sum(
            between[:, k] * scaled_power(-y[:, 0], order - p) * scaled_power(-y[:, 1], order - q)
            for k, (p, q) in enumerate(powers)
        )
        return jnp.where((j > i) | ((j == i) & (stop > start)), total, 0.0)

    cost = lax.stop_gradient(motion.level) * _over_each_arc(flux).sum()
    return cost - map_blocks(covered, y, 8 * len(powers))


def _arc_by_arc(curve: Curve, arcs: Arcs, y: Array, motion: Motion) -> Float[Array, " T"]:
    """Return the same as `of_score` without a table, which suits a few observations.

    Each node's weight is the integral of its Lagrange polynomial within y's quadrant.
    """
    (z, flux), rows = _flux(curve, arcs, motion), Arcs(*(leaf[:, None] for leaf in arcs))
    integrals = [0.0, *_integrals_of_powers(flux.dtype)[:, None]]

    def score(y: Array) -> Array:
        start = jnp.where(y[0] < rows.right, rows.reaching_x(y[0]).t, 1.0)  # an arc may be upright
        stop = jnp.maximum(start, rows.falling_to(y[1]).t)
        w = product(scaled_power(x - y[j], curve.kernel.order) for j, x in enumerate(z))
        covered = w * (polynomial(integrals, stop) - polynomial(integrals, start))
        whole = gauss_legendre(_NODES, flux.dtype)[1][None]
        return (flux * (lax.stop_gradient(motion.level) * whole - covered)).sum()

    return jax.vmap(score)(y)


def _integrals_of_powers(dtype: DTypeLike) -> np.ndarray:
    """Return the map from values at the nodes to the coefficients of t, t², … in their integral."""
    inverse = np.linalg.inv(np.vander(gauss_legendre(_NODES)[0], increasing=True))
    return (inverse / np.arange(1, _NODES + 1)[:, None]).astype(dtype)


def _accumulated(values: Float[Array, "K arcs nodes"], arcs: Arcs) -> Float[Array, "arcs K powers"]:
    """Return the integral along the curve, as a polynomial in t on each arc.

    The integral starts from the curve's corner, so that the long arms cannot swamp what is near it.
    """
    integrals = _integrals_of_powers(values.dtype)
    powers = jnp.einsum("mn,kan->akm", integrals, values, precision="highest")
    totals = _over_each_arc(values).T
    before = (jnp.arange(len(totals)) < jnp.argmin(jnp.abs(arcs.left) + jnp.abs(arcs.top)))[:, None]
    later = jnp.where(before, 0.0, totals)
    start = jnp.pad(later[:-1], ((1, 0), (0, 0))).cumsum(0)
    start -= lax.cumsum(jnp.where(before, totals, 0.0), reverse=True)
    return jnp.concatenate([start[..., None], powers], -1)
