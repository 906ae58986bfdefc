"""Shape derivatives: how an integral over a level set changes as its traced curve moves.

When g changes by dg, the curve moves outwards by dg / |∇g|, and an integral over the set changes
by its integrand along the curve times that. Where the curve runs along a jump of g, it moves with
the jump. Each function here is linear in that motion, and only its derivative means anything.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.batches import map_blocks
from jaxscore.core.points import Point, product
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.edges import spread
from jaxscore.integration.level_sets.curve import Arcs
from jaxscore.integration.panels import plan_axis
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.powers import scaled_power
from jaxscore.special.ratios import polynomial
from jaxscore.special.tables import entries
from jaxscore.weights._measures import Measure, Product

_NODES = 6
_FEW_OBSERVATIONS = 4
_PANELS = 24  # across one bump


class Curve(NamedTuple):
    """A traced level curve, with the kernel and the weight that are integrated along it."""

    arcs: Arcs
    floor: Array  # the bottom of the box, where an arc is no part of the level curve
    kernel: Ramp
    measure: Measure


class Motion(NamedTuple):
    """What moves the curve: the set is where g(stretch × z + shift) ≥ level."""

    law: Law
    level: Array
    stretch: Float[Array, " 2"]
    shift: Float[Array, " 2"]


def _refined(curve: Curve, marks: list[Landmarks], bumps: int) -> Arcs:
    """The arcs, cut short enough for a few nodes to resolve h, and `bumps` at `marks`.

    Tracing leaves a straight arm in one piece, however long, since it encloses no area.
    """
    measure = curve.measure
    if isinstance(measure, Product):
        bumps += not measure.is_box
    else:  # along an arm, a correlated weight is as narrow as its ridge
        bumps += 3 * max(measure.law.bumps, 1)
    if not bumps:
        return curve.arcs
    plans = (plan_axis(one, curve.kernel, measure, j) for j, one in enumerate(marks))
    return curve.arcs.in_order().split_at(
        *(spread(plan, min(_PANELS * bumps, 512)) for plan in plans)
    )


def _flux(curve: Curve, arcs: Arcs, motion: Motion) -> tuple[Point, Float[Array, "arcs nodes"]]:
    """Nodes on the arcs, and the mass of h that the set gains there per unit of t."""
    t = gauss_legendre(_NODES, arcs.left.dtype)[0][None]
    arcs = Arcs(*(leaf[:, None] for leaf in arcs))
    z, speeds = (arcs.across(t), arcs.height(t)), arcs.speeds(t)
    fixed = lax.stop_gradient(motion)

    def excess(motion: Motion, z: Point) -> Array:
        moved = tuple(motion.stretch[j] * x + motion.shift[j] for j, x in enumerate(z))
        return curve.kernel._convolve(motion.law, moved) - motion.level

    # ds / |∇g| = dx / g_v = |dv| / g_x. A mediant of the two serves the steep and the flat arm.
    units = [jnp.ptp(jnp.stack(fixed.law.landmarks(j).extent(1.0))) for j in range(2)]
    units = [jnp.where(unit > 0, unit, 1.0) for unit in units]
    direction = tuple(jnp.full_like(z[0], unit) for unit in units)
    rise = jax.jvp(lambda z: excess(fixed, z), (z,), (direction,))[1]
    length = units[1] * speeds[0] + units[0] * speeds[1]
    usable = rise > epsilon(rise) ** 2 * fixed.level
    gain = jnp.where(usable, length / jnp.where(usable, rise, 1.0), 0.0) * excess(motion, z)
    if motion.law.has_atoms and curve.kernel.order == 0:
        on_jump, pushed = jnp.zeros(gain.shape, bool), jnp.zeros_like(gain)
        for j in range(2):
            jumps = (motion.law.landmarks(j).breaks - motion.shift[j]) / motion.stretch[j]
            if jumps.size:
                distance = z[j][..., None] - lax.stop_gradient(jumps)[None, None]
                nearest = jumps[jnp.abs(distance).argmin(-1)]
                place = lax.stop_gradient(nearest)
                step = 8 * epsilon(place) * (jnp.abs(place) + units[j])
                sides = jnp.stack([place - step, place + step])
                before, after = excess(
                    fixed, (sides, z[1][None]) if j == 0 else (z[0][None], sides)
                )
                after += fixed.level - fixed.law.threshold(fixed.level)
                before += fixed.level - fixed.law.threshold(fixed.level)
                crosses = (before < 0) & (after >= 0)
                on_jump |= crosses
                pushed -= jnp.where(crosses, speeds[1 - j] * nearest, 0.0)
        gain = jnp.where(on_jump, pushed, gain)
    inset = _inside(z, arcs)
    return z, jnp.where(arcs.top > curve.floor, gain * curve.measure.density(inset), 0.0)


def _inside(z: Point, arcs: Arcs) -> Point:
    """Rounding must not put a node outside the weight's box."""
    return jnp.clip(z[0], arcs.left, arcs.right), jnp.clip(z[1], arcs.bottom, arcs.top)


def _total(flux: Array) -> Array:
    return jnp.dot(flux, gauss_legendre(_NODES, flux.dtype)[1], precision="highest")


def of_divergence(fixed: tuple[Curve, Law], motion: Motion) -> Array:
    """Its derivative in `motion` is ∫ (level − g*) h × the curve's outward speed."""
    curve, truth = fixed
    arcs = _refined(curve, [truth.landmarks(j) for j in (0, 1)], max(truth.bumps, 1))
    z, flux = _flux(curve, arcs, motion)
    return _total(flux * (lax.stop_gradient(motion.level) - curve.kernel._convolve(truth, z))).sum()


def of_score(fixed: tuple[Curve, Float[Array, "T 2"]], motion: Motion) -> Float[Array, " T"]:
    """Its derivative in `motion` is ∫ (level − w(z − y)) h(z) × the curve's outward speed."""
    curve, y = fixed
    centre, order = lax.stop_gradient(motion.law.centre()), curve.kernel.order
    arcs = _refined(curve, [Landmarks.of_breaks(x[None]) for x in centre], 0)
    if len(y) <= _FEW_OBSERVATIONS:
        return _arc_by_arc(curve, arcs, y, motion)
    arcs = arcs.in_order()
    z, flux = _flux(curve, arcs, motion)
    powers = [(p, q) for p in range(order + 1) for q in range(order + 1)]
    moments = jnp.stack([flux * scaled_power(z[0], p) * scaled_power(z[1], q) for p, q in powers])
    table = _running(moments, arcs)

    def up_to(index: Array, t: Array) -> Array:
        rows = entries(table, index)
        return polynomial(list(jnp.moveaxis(rows, -1, 0)), t[:, None])

    def covered(y: Array) -> Array:
        """The moments over the stretch of the curve in y's quadrant, re-centred on y."""
        i, j = arcs.cut_by(y[:, 0], y[:, 1])
        start = arcs.take(i).reaching_x(y[:, 0]).t
        stop = arcs.take(j).falling_to(y[:, 1]).t
        between = up_to(j, stop) - up_to(i, start)
        total = sum(
            between[:, k] * scaled_power(-y[:, 0], order - p) * scaled_power(-y[:, 1], order - q)
            for k, (p, q) in enumerate(powers)
        )
        return jnp.where((j > i) | ((j == i) & (stop > start)), total, 0.0)

    cost = lax.stop_gradient(motion.level) * _total(flux).sum()
    return cost - map_blocks(covered, y, 8 * len(powers))


def _arc_by_arc(curve: Curve, arcs: Arcs, y: Array, motion: Motion) -> Float[Array, " T"]:
    """With no table: each node's weight is the integral of its polynomial within y's quadrant."""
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


def _integrals_of_powers(dtype: Any) -> np.ndarray:
    """From values at the nodes to the coefficients of t, t², ... in their integral from 0 to t."""
    inverse = np.linalg.inv(np.vander(gauss_legendre(_NODES)[0], increasing=True))
    return (inverse / np.arange(1, _NODES + 1)[:, None]).astype(dtype)


def _running(values: Float[Array, "K arcs nodes"], arcs: Arcs) -> Float[Array, "arcs K powers"]:
    """The integral along the curve as a polynomial in t on each arc.

    It starts from the curve's corner, so that the long arms cannot swamp what is near it.
    """
    powers = jnp.einsum(
        "mn,kan->akm", _integrals_of_powers(values.dtype), values, precision="highest"
    )
    totals = _total(values).T
    before = (jnp.arange(len(totals)) < jnp.argmin(jnp.abs(arcs.left) + jnp.abs(arcs.top)))[:, None]
    later = jnp.where(before, 0.0, totals)
    start = jnp.pad(later[:-1], ((1, 0), (0, 0))).cumsum(0)
    start -= lax.cumsum(jnp.where(before, totals, 0.0), reverse=True)
    return jnp.concatenate([start[..., None], powers], -1)
