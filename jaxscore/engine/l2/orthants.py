"""The L² scores of one forecast against many observations, in time O(nodes + observations).

This covers the CDF and the lower partial moments, in one or two variables, under a product weight.

The only term of the score that joins forecast and observation is ∫ g(z) w(z − y) h(z) dz. For the
step kernel, that is the integral of g h over the orthant above y. For a ramp of order n it is the
same integral repeated n + 1 times, by Cauchy's formula for repeated integration. So g h is fitted
by a polynomial on each cell of a grid, and the polynomials are integrated once for all
observations. Each observation then costs one look-up.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.core.points import Point
from jaxscore.engine.l2 import pairs, power_tails, tiles
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.quadrature.edges import Mesh, mesh
from jaxscore.engine.quadrature.panels import plan_axis
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.runtime.batches import map_blocks
from jaxscore.runtime.operations import entries
from jaxscore.smoothing import RampSmoother
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._measures import Product

_FEWEST_OBSERVATIONS = 128  # below this, quadrature for each observation is as quick
# Together with the fixed panels these make even counts, which vectorise.
_PANELS_IN_A_BOX = 27
_PANELS_PER_ZONE = 47

_Positions = tuple[Array, ...]  # per variable, where each observation lies within its panel
_LookUp = tuple[Array, Array, _Positions]  # the table, each observation's cell, and its position


def covers(problem: L2Problem) -> bool:
    """Return whether there are many observations, and the table is of a practical size.

    In two variables, the table would be too large for a heavy tail under a weight of infinite mass,
    or for a CDF with many steps.
    """
    law, measure = problem.law, problem.measure
    many = problem.observations >= _FEWEST_OBSERVATIONS and problem.budget is None
    if not (many and problem.kernel.is_monotone and problem.is_separable):
        return False
    has_endless_tail = law.has_tails and not measure.has_finite_mass
    return problem.dim == 1 or not (has_endless_tail or (law.has_atoms and law.size > 256))


def score(problem: L2Problem[Law, RampSmoother, Product]) -> Float[Array, " T"]:
    """Return the score, from a table of the integral above y.

    Write w_y for w(z − y), and let r = g − w_c for a point c near the forecast's centre. Then

        S(y) = ∫ r² h − 2 ∫ r (w_y − w_c) h + ∫ (w_y − w_c)² h.

    Each term is as small as the score, however sharp the forecast or wide the weight. The reduced
    score S′ is the same with w_c = 0 and without the last term.
    """
    problem = problem.tabulated().centred()
    law, y, kernel, measure = problem.law, problem.y, problem.kernel, problem.measure
    centre = None if problem.reduced else _reference_point(law)

    def terms(part: Law) -> Array:
        meshes = [_mesh(part, kernel, measure, centre, j) for j in range(law.dim)]
        size = max(5 if is_double(y) else 4, kernel.order + 2) + (law.dim == 1 and part.has_tails)
        z, volume = _grid([one.edges for one in meshes], size)
        step = 0.0 if centre is None else kernel.at(tuple(x - centre[j] for j, x in enumerate(z)))
        heavy = power_tails.matter([part], kernel, measure)
        # A heavy tail's integrals above y and above c are both huge, so integrate from y to c.
        origin = centre if heavy and kernel.is_step else None
        if origin is None:
            residual = kernel.convolve(part, z) - step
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
    return law.average(terms) + tiles.divergence(problem.replace(truth=target))


def _reference_point(law: Law) -> Array:
    """Return the point c, which is near the law's centre but avoids round numbers.

    Two terms of the score have kinks at y = c. The kinks cancel, but the gradients exactly at them
    would not. So `score` also nudges an observation that still equals c.
    """
    fixed = lax.stop_gradient(law)
    marks = [fixed.landmarks(j) for j in range(law.dim)]
    # A heavy tail's outer quantiles would move the point far from the centre.
    ends = (a._replace(breaks=a.breaks[:0]) if a.centre.size else a for a in marks)
    spans = jnp.stack([jnp.ptp(jnp.stack(a.extent(1.0))) for a in ends])
    return fixed.centre() + 2**-9.5 * spans


def _grid(edges: list[Array], size: int) -> tuple[Point, Array]:
    """Return the Gauss nodes, which run leftwards within each panel, and each node's volume."""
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
    """Return a function of y: the values integrated `times` times, up to `origin` or infinity."""
    table = values.reshape([n for one in meshes for n in (len(one.edges) - 1, size)])
    for one in meshes:  # each pass works on the first pair of axes and moves it to the back
        past = None if origin is None else (one.edges[:-1] + one.edges[1:] > 2 * origin[0])[:, None]
        table = jnp.moveaxis(_integrated(table, jnp.diff(one.edges), times, past), (0, 1), (-2, -1))
    if len(meshes) == 2:
        table = lax.collapse(jnp.moveaxis(table, 2, 1), 0, 2)

    def look_up(y: Array) -> Array:
        panels, positions = zip(*(one.locate(y[:, j]) for j, one in enumerate(meshes)), strict=True)
        cell = panels[0] if len(meshes) == 1 else panels[0] * (len(meshes[1].edges) - 1) + panels[1]
        return _polynomial(table, cell, positions)

    return look_up


def _mesh(law: Law, kernel: RampSmoother, measure: Product, centre: Array | None, j: int) -> Mesh:
    """Return the panels along variable j, with an edge at the reference point if there is one."""
    marks = law.landmarks(j)
    if centre is not None:
        marks = Landmarks.joined(marks, Landmarks.of_breaks(centre[j : j + 1]))
    plan = plan_axis(marks, kernel, measure, j)
    panels = _PANELS_IN_A_BOX if measure.is_box else _PANELS_PER_ZONE
    rings = 16 if law.dim == 2 else 128
    extra = panels * len(plan.zones.step) + rings * len(plan.tails.step)
    return mesh(plan, extra + (centre is None), rings)


def _integrated(values: Array, widths: Array, times: int, past: Array | None) -> Array:
    """Return the polynomial coefficients of the values' repeated integral from above.

    The values have shape (panels, nodes, ...). A polynomial's variable runs from 0 at its panel's
    right edge to 1 at the left edge. In the first panel h is zero, so that panel's polynomial holds
    however far left y lies. Panels that are `past` the integral's upper limit count negatively.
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


@jax.custom_jvp
def _polynomial(table: Array, cell: Array, positions: _Positions) -> Array:
    """Return each cell's polynomial. Fetching one coefficient at a time is fastest here."""
    return _horner(partial(entries, table, cell), table.shape[-1], positions)


@_polynomial.defjvp
def _polynomial_jvp(primals: _LookUp, tangents: _LookUp) -> tuple[Array, Array]:
    """Differentiate a form that fetches whole cells, so that reverse mode scatters only once."""
    table, cell, positions = primals

    def by_cells(table: Array, positions: _Positions) -> Array:
        value = entries(table, cell)
        for position in positions:
            position = lax.expand_dims(position, range(1, value.ndim - 1))
            terms = jnp.unstack(value, axis=1)
            value = _horner(terms.__getitem__, len(terms), (position,))
        return value

    return jax.jvp(by_cells, (table, positions), (tangents[0], tangents[2]))


def _horner(coefficient: Callable[..., Array], terms: int, positions: _Positions) -> Array:
    """Return Σ coefficient(i, j, ...) x^i y^j ..., by Horner's rule in each variable in turn."""
    if not positions:
        return coefficient()
    total = _horner(partial(coefficient, terms - 1), terms, positions[1:])
    for power in reversed(range(terms - 1)):
        total = total * positions[0] + _horner(partial(coefficient, power), terms, positions[1:])
    return total
