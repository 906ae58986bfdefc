"""L² scores of one forecast against many observations, in time O(nodes + observations).

For the CDF and partial moments, the term that joins forecast and observation is an integral
over the orthant above y. That is a piecewise polynomial in y, tabulated once.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double, safe_divide
from jaxscore.core.batches import map_blocks
from jaxscore.forecasts.ensemble import point_mass
from jaxscore.forecasts.law import Landmarks, Law
from jaxscore.integration.frame import centred
from jaxscore.integration.l2 import pairs
from jaxscore.integration.l2.closed_forms import mean_over_components
from jaxscore.integration.l2.quadrature import squared_distance
from jaxscore.integration.panels import plan_axis, spread
from jaxscore.kernels import Ramp
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._measures import Product

LEAST_OBSERVATIONS = 128  # below this, quadrature for each observation is as quick
_PANELS_A_ZONE = 48


def score(
    law: Law, y: Float[Array, "T d"], kernel: Ramp, measure: Product, reduced: bool
) -> Float[Array, " T"]:
    law, measure, y = centred(law, measure, y)
    if reduced:
        cross = mean_over_components(law, partial(_above, y=y, kernel=kernel, measure=measure))
        return squared_distance(law, None, kernel, measure, None) - 2 * cross
    # With r = g − w_c for a central point c, S(y) = S(c) − 2 ∫ r (w_y − w_c) h + ∫ (w_y − w_c)² h.
    # Each term is as small as the score, however sharp the forecast or wide the weight.
    centre, y = _reference_point(law, y)
    points = jnp.concatenate([centre[None], y])
    cross = mean_over_components(
        law, partial(_above, y=points, kernel=kernel, measure=measure, centre=centre)
    )
    return (
        squared_distance(law, point_mass(centre), kernel, measure, None)
        - 2 * (cross[1:] - cross[0])
        + pairs.score(point_mass(centre), y, kernel, measure, reduced=False, fair=False)
    )


def _reference_point(law: Law, y: Array) -> tuple[Array, Array]:
    """A central point, and y, nudged so that the point ties with nothing.

    Two of the terms have kinks there that cancel, but their slopes at the kink would not.
    """
    fixed = lax.stop_gradient(law)
    spans = jnp.stack([jnp.ptp(jnp.stack(fixed.landmarks(j).extent(1.0))) for j in range(law.dim)])
    centre = fixed.centre() + 2**-9.5 * spans
    nudge = 2 * epsilon(y) * jnp.abs(centre)
    return centre, y + jnp.where(y == centre[None], nudge[None], 0.0)


def _above(
    law: Law, *, y: Array, kernel: Ramp, measure: Product, centre: Array | None = None
) -> Float[Array, " T"]:
    """∫ (g(z) − w(z − centre)) w(z − y) h(z) dz for each y."""
    size = max(5 if is_double(y) else 4, kernel.order + 2)
    edges = [_edges(law, kernel, measure, centre, j) for j in range(law.dim)]
    nodes = jnp.asarray(gauss_legendre(size, y.dtype)[0])
    axes = range(law.dim)
    z = tuple(
        lax.expand_dims(
            (edge[1:, None] - jnp.outer(jnp.diff(edge), nodes)).ravel(), [i for i in axes if i != j]
        )
        for j, edge in enumerate(edges)
    )
    values = kernel._convolve(law, z)
    if centre is not None:
        values -= kernel._at(tuple(x - centre[j] for j, x in enumerate(z)))
    table = (values * measure.density(z)).reshape([n for e in edges for n in (len(e) - 1, size)])
    for edge in edges:  # each pass works on the first axis pair and moves it to the back
        table = jnp.moveaxis(_integrated(table, jnp.diff(edge), kernel.order + 1), (0, 1), (-2, -1))
    table = jnp.moveaxis(table, 2, 1) if law.dim == 2 else table
    edges = [jnp.concatenate([2 * edge[:1] - edge[-1:], edge]) for edge in edges]
    return jnp.asarray(map_blocks(partial(_look_up, table, edges), y, 16))


def _edges(law: Law, kernel: Ramp, measure: Product, centre: Array | None, j: int) -> Array:
    marks = law.landmarks(j)
    if centre is not None:
        marks = Landmarks.joined(marks, Landmarks.of_breaks(centre[j : j + 1]))
    plan = plan_axis(marks, kernel, measure, j)
    return spread(plan, 1 + _PANELS_A_ZONE * len(plan.zones.step), cut_zones=True)


def _integrated(values: Array, widths: Array, times: int) -> Array:
    """From values (panels, nodes, ...) to the coefficients of their repeated integral from above.

    The variable runs from 0 at a panel's right edge to 1 at its left. One more panel, as wide
    as all the others, comes first: there the integral is a polynomial for ever.
    """
    nodes, weights = gauss_legendre(values.shape[1])
    to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
    # The total comes from the Gauss weights, which are far better conditioned than the powers.
    operator = np.concatenate([weights[None], to_powers]).astype(values.dtype)
    fitted = jnp.einsum("mn,pn...->pm...", operator, values, precision="highest")
    fitted = jnp.concatenate([jnp.zeros_like(fitted[:1]), fitted])
    mean, powers = fitted[:, :1], fitted[:, 1:]
    widths = jnp.concatenate([widths.sum(keepdims=True), widths])
    widths = lax.expand_dims(widths, range(1, values.ndim))
    for done in range(times):
        degrees = np.arange(1, powers.shape[1] + 1, dtype=values.dtype)
        powers = powers * widths / lax.expand_dims(degrees, [0, *range(2, values.ndim)])
        totals = powers.sum(1, keepdims=True) if done else mean * widths
        later = jnp.concatenate([totals[1:], jnp.zeros_like(totals[:1])])
        powers = jnp.concatenate([lax.cumsum(later, 0, reverse=True), powers], 1)
    return powers


def _look_up(table: Array, edges: list[Array], y: Array) -> Array:
    panels, positions = [], []
    for j, edge in enumerate(edges):
        panel = jnp.searchsorted(edge[1:-1], y[:, j], side="right", method="scan_unrolled")
        right = edge[panel + 1]
        inside = y[:, j] < right
        panels.append(panel)
        positions.append(safe_divide(jnp.where(inside, right - y[:, j], 0.0), right - edge[panel]))
    value = table[tuple(panels)]
    for position in positions:
        position = lax.expand_dims(position, range(1, value.ndim - 1))
        total = value[:, -1]
        for power in range(value.shape[1] - 2, -1, -1):
            total = total * position + value[:, power]
        value = total
    return value
