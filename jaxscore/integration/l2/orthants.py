"""L² scores of one forecast against many observations, in time O(nodes + observations).

For the CDF and partial moments, the term that joins forecast and observation is an integral
over the orthant above y. That is a piecewise polynomial in y, tabulated once.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.batches import map_blocks
from jaxscore.core.points import Point
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.integration.edges import Mesh, mesh
from jaxscore.integration.l2 import pairs, power_tails, quadrature
from jaxscore.integration.panels import plan_axis
from jaxscore.integration.problem import Problem
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.special.tables import entries
from jaxscore.weights._measures import Product

_LEAST_OBSERVATIONS = 128  # below this, quadrature for each observation is as quick
# With the fixed panels these make even counts, which vectorise.
_PANELS_IN_A_BOX = 27
_PANELS_A_ZONE = 47


def covers(p: Problem) -> bool:
    """In the plane, an unbounded heavy tail or a staircase would need too large a table."""
    many = p.options.observations >= _LEAST_OBSERVATIONS and p.options.budget is None
    too_large = (p.law.has_tails and not p.measure.has_finite_mass) or (
        p.law.has_atoms and p.law.size > 256
    )
    return many and p.kernel._is_monotone and p.is_separable and (p.dim == 1 or not too_large)


def score(p: Problem) -> Float[Array, " T"]:
    """S(y) = ∫ r² h − 2 ∫ r (w_y − w_c) h + ∫ (w_y − w_c)² h, with r = g − w_c and c central.

    Each term is then as small as the score, however sharp the forecast or wide the weight.
    S′ is the same with w_c = 0 and without the last term.
    """
    p = p.tabulated().centred()
    law, y, kernel, measure = p.law, p.y, p.kernel, p.measure
    centre = None if p.options.reduced else _reference_point(law)

    def terms(part: Law) -> Array:
        meshes = [_mesh(part, kernel, measure, centre, j) for j in range(law.dim)]
        size = max(5 if is_double(y) else 4, kernel.order + 2) + (law.dim == 1 and part.has_tails)
        z, volume = _grid([one.edges for one in meshes], size)
        step = 0.0 if centre is None else kernel._at(tuple(x - centre[j] for j, x in enumerate(z)))
        heavy = power_tails.matter([part], kernel, measure)
        # A heavy tail's integral above y and that above c are both huge, so neither is formed.
        origin = centre if heavy and kernel._is_step else None
        if origin is None:
            residual = kernel._convolve(part, z) - step
        else:
            residual, step = power_tails.difference(part, point_mass(origin), z), 0.0
        weighted = residual * measure.density(z)
        # A mixture's ∫ r² h is not the mean of its components'; it is added below.
        constant = (volume * weighted * (2 * step + (residual if part is law else 0.0))).sum()
        if heavy and part is law:
            ends = meshes[0].knots[jnp.array([1, -1])]
            constant += power_tails.remainder([law], kernel, measure, ends)
        orthant = _tabulated(weighted, meshes, size, kernel.order + 1, origin)

        def on_block(y: Array) -> Array:
            if centre is None:
                return constant - 2 * orthant(y)
            y = y + jnp.where(y == centre[None], 2 * epsilon(y) * jnp.abs(centre)[None], 0.0)
            return constant - 2 * orthant(y) + pairs.between_points(centre, y, kernel, measure)

        return map_blocks(on_block, y, 16)

    if not isinstance(law, MixtureLaw):
        return terms(law)
    target = None if centre is None else point_mass(centre)
    return law.average(terms) + quadrature.distance(p.replace(truth=target))


def _reference_point(law: Law) -> Array:
    """A central point off any round number. An observation that still ties with it is nudged.

    Two of the terms have kinks there that cancel, but their slopes at the kink would not.
    """
    fixed = lax.stop_gradient(law)
    marks = [fixed.landmarks(j) for j in range(law.dim)]
    # A heavy tail's outer quantiles would move the point far from the centre.
    ends = (a._replace(breaks=a.breaks[:0]) if a.centre.size else a for a in marks)
    spans = jnp.stack([jnp.ptp(jnp.stack(a.extent(1.0))) for a in ends])
    return fixed.centre() + 2**-9.5 * spans


def _grid(edges: list[Array], size: int) -> tuple[Point, Array]:
    """Gauss nodes, running leftwards within each panel, and the volume each stands for."""
    nodes, weights = gauss_legendre(size, edges[0].dtype)
    z, volume = [], jnp.ones((), edges[0].dtype)
    for j, edge in enumerate(edges):
        others, widths = [i for i in range(len(edges)) if i != j], jnp.diff(edge)
        z.append(lax.expand_dims((edge[1:, None] - jnp.outer(widths, nodes)).ravel(), others))
        volume *= lax.expand_dims(jnp.outer(widths, weights).ravel(), others)
    return tuple(z), volume


def _tabulated(
    values: Array, meshes: list[Mesh], size: int, times: int, origin: Array | None
) -> Callable[[Array], Array]:
    """Return the values on the grid integrated `times` times, from y up to `origin` or infinity."""
    table = values.reshape([n for one in meshes for n in (len(one.edges) - 1, size)])
    for one in meshes:  # each pass works on the first pair of axes and moves it to the back
        past = None if origin is None else (one.edges[:-1] + one.edges[1:] > 2 * origin[0])[:, None]
        table = jnp.moveaxis(_integrated(table, jnp.diff(one.edges), times, past), (0, 1), (-2, -1))
    if len(meshes) == 2:
        table = lax.collapse(jnp.moveaxis(table, 2, 1), 0, 2)
    return partial(_look_up, table, meshes)


def _mesh(law: Law, kernel: Ramp, measure: Product, centre: Array | None, j: int) -> Mesh:
    marks = law.landmarks(j)
    if centre is not None:
        marks = Landmarks.joined(marks, Landmarks.of_breaks(centre[j : j + 1]))
    plan = plan_axis(marks, kernel, measure, j)
    panels = _PANELS_IN_A_BOX if measure.is_box else _PANELS_A_ZONE
    rings = 16 if law.dim == 2 else 128
    extra = panels * len(plan.zones.step) + rings * len(plan.tails.step)
    return mesh(plan, extra + (centre is None), rings)


def _integrated(values: Array, widths: Array, times: int, past: Array | None) -> Array:
    """From values (panels, nodes, ...) to the coefficients of their repeated integral from above.

    The variable runs from 0 at a panel's right edge to 1 at its left. In the first panel h is
    zero, so its polynomial holds however far left y lies. Panels that are `past` the integral's
    upper limit count negatively.
    """
    nodes, weights = gauss_legendre(values.shape[1])
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    # The total comes from the Gauss weights, which are far better conditioned than the powers.
    operator = np.concatenate([weights[None], to_powers]).astype(values.dtype)
    fitted = jnp.einsum("mn,pn...->pm...", operator, values, precision="highest")
    fitted = fitted.at[0].set(0.0)
    mean, powers = fitted[:, :1], fitted[:, 1:]
    widths = lax.expand_dims(widths, range(1, values.ndim))
    for done in range(times):
        degrees = np.arange(1, powers.shape[1] + 1, dtype=values.dtype)
        powers = powers * widths / lax.expand_dims(degrees, [0, *range(2, values.ndim)])
        totals = powers.sum(1, keepdims=True) if done else mean * widths
        before = totals if past is None else jnp.where(past, 0.0, totals)
        later = lax.cumsum(jnp.concatenate([before[1:], jnp.zeros_like(before[:1])]), 0, True)
        if past is not None:
            later -= lax.cumsum(jnp.where(past, totals, 0.0), 0)
        powers = jnp.concatenate([later, powers], 1)
    return powers


def _look_up(table: Array, meshes: list[Mesh], y: Array) -> Array:
    panels, positions = zip(*(one.locate(y[:, j]) for j, one in enumerate(meshes)), strict=True)
    cell = panels[0] if len(meshes) == 1 else panels[0] * (len(meshes[1].edges) - 1) + panels[1]
    return _polynomial(table, cell, positions)


@jax.custom_jvp
def _polynomial(table: Array, cell: Array, positions: tuple[Array, ...]) -> Array:
    """Fetching each coefficient as it is needed is the fastest way to the value."""
    return _horner(lambda powers: entries(table, cell, *powers), table.shape[-1], positions)


@_polynomial.defjvp
def _polynomial_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Fetching whole cells makes reverse mode one scatter, not one a coefficient."""
    table, cell, positions = primals

    def by_cells(table: Array, positions: tuple[Array, ...]) -> Array:
        value = entries(table, cell)
        for position in positions:
            position = lax.expand_dims(position, range(1, value.ndim - 1))
            terms = jnp.unstack(value, axis=1)
            value = _horner(lambda powers, terms=terms: terms[powers[0]], len(terms), (position,))
        return value

    return jax.jvp(by_cells, (table, positions), (tangents[0], tangents[2]))


def _horner(
    coefficient: Callable[..., Array],
    terms: int,
    positions: tuple[Array, ...],
    powers: tuple[int, ...] = (),
) -> Array:
    if len(powers) == len(positions):
        return coefficient(powers)
    total = _horner(coefficient, terms, positions, (*powers, terms - 1))
    for power in range(terms - 2, -1, -1):
        total *= positions[len(powers)]
        total += _horner(coefficient, terms, positions, (*powers, power))
    return total
