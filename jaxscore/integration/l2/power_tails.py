"""Heavy tails in the L² scores of one variable, under a weight that extends to infinity.

If a tail falls as z^−α, the CRPS's integrand falls as z^−2α. Near α = ½ much of the integral then
lies beyond any range that quadrature could cover, and where 1 − F is below the rounding error of F.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.points import Point
from jaxscore.forecasts.law import Law
from jaxscore.weights._measures import Measure

Parts = tuple[Float[Array, "K 2"], Float[Array, "K 2"]]
"""For each of K power laws, at the lower and upper end: its height, and its exponent."""


def matter(laws: list[Law], kernel: Any, measure: Measure) -> bool:
    """Return whether the integral runs to infinity along a tail that may be heavy."""
    endless = measure.dim == 1 and not measure.has_finite_mass
    return endless and kernel._is_monotone and any(law.has_tails for law in laws)


def difference(first: Law, second: Law, z: Point) -> Array:
    """Return the first CDF less the second, without cancellation where both are near 1."""
    (below, above), (other_below, other_above) = first.tails(z[0]), second.tails(z[0])
    return below * other_above - above * other_below


def parts_beyond(law: Law, order: int, measure: Any, ends: Array, centre: Array) -> Parts:
    """Return g beyond the quadrature's two ends as a sum of power laws, one per component.

    The heights are scaled so that `integrals` needs no distances.
    """
    ends = lax.stop_gradient(ends)
    distances = jnp.abs(ends - centre)
    below, above = law.tails_by_component(jnp.concatenate([ends, (ends + centre) / 2]))
    far, halfway = (jnp.stack([below[:, i], above[:, i + 1]], 1) for i in (0, 2))
    # A tail that is flat has ended, or is beyond what a user's CDF can resolve.
    used = (far > jnp.finfo(far.dtype).tiny ** 0.45) & (halfway > 2 ** (order + 0.5) * far)
    used &= ~jnp.array(measure.bounded)[None]
    far, halfway = jnp.where(used, far, 1.0), jnp.where(used, halfway, 2.0 ** (order + 1))
    index = jnp.log2(halfway / far)
    heights = jnp.where(used, far, 0.0) * jnp.sqrt(distances)[None]
    for j in range(1, order + 1):
        heights *= distances[None] / (index - j)
    return heights, index - order


def integrals(first: Parts, second: Parts) -> Float[Array, "K L"]:
    """Return the integral beyond the ends of each part of `first` times each part of `second`."""
    heights, exponents = (a[:, None] for a in first)
    return (heights * second[0][None] / (exponents + second[1][None] - 1)).sum(2)


def remainder(laws: list[Law], kernel: Any, measure: Measure, ends: Array) -> Array:
    """Return the integral beyond the ends of g², or of the squared difference of two laws' g."""
    heavy = [(i, law) for i, law in enumerate(laws) if law.has_tails]
    centre = lax.stop_gradient(heavy[0][1].centre()[0])
    parts = [(i, parts_beyond(law, kernel.order, measure, ends, centre)) for i, law in heavy]
    terms = [math.pow(-1, i + j) * integrals(a, b).sum() for i, a in parts for j, b in parts]
    return sum(terms[1:], terms[0])
