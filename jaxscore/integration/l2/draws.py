"""L² scores of a continuous law in more than two variables, from quasi-random draws.

The draws are smooth functions of the parameters, so the gradient is that of the value returned.
Each component of a mixture has its own, so the score is an exact quadratic in their weights.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates, product
from jaxscore.core.batches import map_items
from jaxscore.forecasts.blend import over_components
from jaxscore.forecasts.law import Law, with_density
from jaxscore.forecasts.sampled import balanced
from jaxscore.integration.frame import centred, origin_of
from jaxscore.integration.l2 import pairs
from jaxscore.kernels import Dirac, Gaussian
from jaxscore.special import normal
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._measures import Measure, Product

COUNT = 2**15


def uniforms(law: Law) -> tuple[Array, Array]:
    """Two independent sets. Their columns alternate, since Sobol's first are the best."""
    u = fixed_uniforms(COUNT, 2 * law.dim + 2, law.centre().dtype)
    first, second = (jnp.roll(u[:, k::2], 0 if law.has_tails else 1, 1) for k in range(2))
    return first, second


def _against(law: Law, u: Point, kernel: Any, measure: Any, pairing: Any) -> Callable[..., Array]:
    """For points a, (n, d) or (1, d), n terms whose sum estimates E k(a, X)."""
    points, weights = law.weighted_draws(u[1], None)
    if not isinstance(kernel, Gaussian) or law.has_atoms:
        described = pairing.describe(points)
        return lambda a: weights * pairing.combine(pairing.describe(a), described)
    # k is a narrow bump, which few draws of X would hit, so as many are drawn from the bump.
    width, density = 2**0.5 * kernel.bandwidth, with_density(law).density

    def term(a: Array, x: Array) -> Array:
        middle = coordinates((a + x) / 2)
        h = product(axis.smoothed(middle[j], width[j] / 2) for j, axis in enumerate(measure.axes))
        return h * balanced(density(coordinates(x)), normal.product_pdf(coordinates(a - x), width))

    noise = width[None] * ndtri(u[1][:, 1:])
    return lambda a: weights * term(a, points) + term(a, a + noise) / COUNT


def _overlap(first: Law, second: Law, u: Point, kernel: Any, measure: Any, pairing: Any) -> Array:
    """∫ g g′ h, less a constant if the pairing is centred."""
    if isinstance(kernel, Dirac):
        points, weights = first.weighted_draws(u[0], measure.box())
        z = coordinates(points)
        return (weights * with_density(second).density(z) * measure.density_within(z)).sum()

    def of_one(one: Law) -> Array:
        points, weights = one.weighted_draws(u[0], None)

        def of_other(other: Law) -> Array:
            terms = COUNT * weights * _against(other, u, kernel, measure, pairing)(points)
            if isinstance(kernel, Gaussian):
                return terms.sum()
            return terms.sum() / (COUNT * weights * other.weighted_draws(u[1], None)[1]).sum()

        return over_components(second, of_other)

    return over_components(first, of_one)


def _pairing(law: Law, kernel: Any, measure: Measure, reduced: bool) -> Any:
    if isinstance(kernel, Dirac):
        return None
    corner = jnp.stack([law.landmarks(j).extent(2.0)[1] for j in range(law.dim)])
    return pairs.pairing_near(lax.stop_gradient(corner), kernel, measure, reduced)


def squared_norm(law: Law, measure: Measure) -> Array:
    """∫ f² h."""
    origin = origin_of(law, measure)
    law = law.shifted(origin)
    return _overlap(law, law, uniforms(law), Dirac(), measure.shifted(origin), None)


def score(
    law: Law, y: Float[Array, "T d"], kernel: Any, measure: Product, reduced: bool
) -> Float[Array, " T"]:
    law, measure, y = centred(law, measure, y)
    u, pairing = uniforms(law), _pairing(law, kernel, measure, reduced)

    def observed(one: Law) -> Array:
        # Both sets of draws, so that their errors partly cancel those of the pair term.
        both = [_against(one, order, kernel, measure, pairing) for order in (u, u[::-1])]
        return map_items(
            lambda y: (both[0](y[None]) + both[1](y[None])).sum(), y, COUNT, recompute=True
        )

    value = _overlap(law, law, u, kernel, measure, pairing) - over_components(law, observed)
    return value if reduced else value + pairing.combine(*[pairing.describe(y)] * 2)


def divergence(law: Law, truth: Law, kernel: Any, measure: Measure) -> Array:
    """The same uniform numbers serve both laws, so the error shrinks with their difference."""
    origin = origin_of(truth, measure)
    law, truth, measure = law.shifted(origin), truth.shifted(origin), measure.shifted(origin)
    settings = uniforms(truth), kernel, measure, _pairing(truth, kernel, measure, False)
    own, other = (_overlap(a, law, *settings) - _overlap(a, truth, *settings) for a in (law, truth))
    return own - other
