"""The part of an L² score in one variable that heavy tails put beyond the range of quadrature.

If a tail falls as z^−α, the CRPS's integrand falls as z^−2α. Near α = ½, and under a weight that
extends to infinity, much of the integral lies beyond any range that quadrature could cover. It also
lies where 1 − F is below the rounding error of F.

So each component's tail is continued as a power law, whose exponent comes from the tail's value at
the end of the range and halfway there. Products of power laws have closed-form integrals. The
tiles, the orthants and the Gram matrix all add this remainder.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.points import Point, total
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Measure, Product

Parts = tuple[Float[Array, "K 2"], Float[Array, "K 2"]]
"""The heights and the exponents of K power laws, at the lower end and at the upper end."""


def matter(laws: list[Law], kernel: Smoother, measure: Measure) -> bool:
    """Return whether the integral runs to infinity along a tail that may be heavy."""
    endless = measure.dim == 1 and not measure.has_finite_mass
    return endless and kernel.is_monotone and any(law.has_tails for law in laws)


def difference(first: Law, second: Law, z: Point) -> Array:
    """Return the first CDF less the second, without cancellation where both are near 1."""
    (below, above), (other_below, other_above) = first.tails(z[0]), second.tails(z[0])
    return below * other_above - above * other_below


def parts_beyond(law: Law, order: int, measure: Product, ends: Array, centre: Array) -> Parts:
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


def remainder(laws: list[Law], kernel: Smoother, measure: Measure, ends: Array) -> Array:
    """Return the integral beyond the ends of g², or of the squared difference of two laws' g."""
    assert isinstance(measure, Product)
    heavy = [(i, law) for i, law in enumerate(laws) if law.has_tails]
    centre = lax.stop_gradient(heavy[0][1].centre()[0])
    parts = [(i, parts_beyond(law, kernel.order or 0, measure, ends, centre)) for i, law in heavy]
    return total((-1.0) ** (i + j) * integrals(a, b).sum() for i, a in parts for j, b in parts)
