"""L² scores of a continuous law in more than two variables, from quasi-random draws.

The draws are smooth functions of the parameters, so the gradient is that of the value returned.
Each component of a mixture has its own, so the score is an exact quadratic in their weights.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates, product, safe_divide
from jaxscore.core.batches import map_items
from jaxscore.core.derivatives import is_zero
from jaxscore.forecasts.blend import over_components
from jaxscore.forecasts.law import Law, with_density
from jaxscore.forecasts.sampled import balanced, dealt
from jaxscore.integration.frame import centred, is_step, origin_of
from jaxscore.integration.l2.pairs import plain_pairing
from jaxscore.kernels import Dirac, Gaussian
from jaxscore.special import normal
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._measures import Measure, Product

COUNT = 2**15
_ONE_AT_A_TIME = 2 * COUNT  # on a CPU, reverse mode is slow to sum over a short leading axis


def _uniforms(law: Law) -> Point:
    return dealt(fixed_uniforms(COUNT, 2 * law.dim + 2, law.centre().dtype), law, 2)


def _draws(law: Law, u: Array, kernel: Any) -> tuple[Point, Array]:
    """A partial moment rests on the lower tail, so the first variable is drawn there more often."""
    if isinstance(kernel, Gaussian) or is_step(kernel):
        return law.weighted_draws(u, None)
    points, weights = law.weighted_draws(u.at[:, 1].power(2), None)
    return points, 2 * u[:, 1] * weights


def _against(law: Law, u: Array, kernel: Any, measure: Any) -> Callable[[Point], Array]:
    """For n points a or one, n terms whose sum estimates E k(a, X)."""
    points, weights = _draws(law, u, kernel)
    if not isinstance(kernel, Gaussian) or law.has_atoms:
        describe, combine = plain_pairing(kernel, measure)
        described = describe(points)
        return lambda a: weights * combine(describe(a), described)
    # k is a narrow bump, which few draws of X would hit, so as many are drawn from the bump.
    width, density = 2**0.5 * kernel.bandwidth, with_density(law).density

    def term(a: Point, x: Point, at_x: Array) -> Array:
        axes = enumerate(measure.axes)
        h = product(axis.smoothed((a[j] + x[j]) / 2, width[j] / 2) for j, axis in axes)
        return h * balanced(at_x, normal.product_pdf(tuple(map(jnp.subtract, a, x)), width))

    noise, own = tuple(width[:, None] * normal.quantile(u[:, 1:].T)), density(points)

    def both(a: Point) -> Array:
        near = tuple(map(jnp.add, a, noise))
        return weights * term(a, points, own) + term(a, near, density(near)) / COUNT

    return both


def _overlap(first: Law, second: Law, u: Point, kernel: Any, measure: Any) -> Array:
    """∫ g g′ h."""
    if isinstance(kernel, Dirac):
        z, weights = first.weighted_draws(u[0], measure.box())
        return (weights * with_density(second).density(z) * measure.density_within(z)).sum()

    def of_one(one: Law) -> Array:
        points, weights = _draws(one, u[0], kernel)

        def of_other(other: Law) -> Array:
            total = (weights * _against(other, u[1], kernel, measure)(points)).sum()
            if not is_step(kernel):
                return COUNT * total
            # The MCRPS's terms nearly cancel, so their weights must sum to exactly one.
            return total / (weights * other.weighted_draws(u[1], None)[1]).sum()

        return over_components(second, of_other)

    return over_components(first, of_one)


def squared_norm(law: Law, kernel: Any, measure: Measure) -> Array:
    """∫ g² h."""
    origin = origin_of(law, measure)
    law = law.shifted(origin)
    return _overlap(law, law, _uniforms(law), kernel, measure.shifted(origin))


@jax.custom_jvp
def _step_sums(weights: Array, masses: Point, observed: Point) -> Float[Array, " T"]:
    """Σ weights × Π min(masses, observed) for each observation."""

    def one(y: Point) -> Array:
        return (weights * product(map(jnp.minimum, masses, y))).sum()

    return map_items(one, observed, len(weights))


def _step_sums_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In logarithms, every variable's slope shares the one product."""
    weights, masses, observed = primals

    def relative(values: Point, changes: Any) -> list[Array | None]:
        pairs = zip(values, changes, strict=True)
        return [None if is_zero(change) else safe_divide(change, value) for value, change in pairs]

    of_masses = relative(masses, tangents[1])

    def one(item: tuple[Point, list[Array | None]]) -> Array:
        change = jnp.zeros_like(weights) if is_zero(tangents[0]) else tangents[0] / scale
        for mass, own, y, other in zip(masses, of_masses, *item, strict=True):
            change += jnp.where(
                mass < y, 0.0 if own is None else own, 0.0 if other is None else other
            )
        return (scale * product(map(jnp.minimum, masses, item[0])) * change).sum()

    scale = jnp.maximum(weights, jnp.finfo(weights.dtype).eps ** 2)
    items = observed, relative(observed, tangents[2])
    return _step_sums(*primals), map_items(
        one, items, _ONE_AT_A_TIME, recompute=len(observed[0]) > 1
    )


_step_sums.defjvp(_step_sums_jvp, symbolic_zeros=True)


def score(
    law: Law, y: Float[Array, "T d"], kernel: Any, measure: Product, reduced: bool
) -> Float[Array, " T"]:
    law, measure, y = centred(law, measure, y)
    z, u, (describe, combine) = coordinates(y), _uniforms(law), plain_pairing(kernel, measure)

    def masses(points: Point) -> Point:
        return tuple(moments[0] for _, moments in describe(points))

    def observed(one: Law, own: Array) -> Array:
        if is_step(kernel):
            points, weights = one.weighted_draws(own, None)
            return _step_sums(weights / weights.sum(), masses(points), masses(z))
        terms = _against(one, own, kernel, measure)
        return map_items(lambda y: terms(y).sum(), z, _ONE_AT_A_TIME, recompute=len(y) > 1)

    # Both sets of draws, so that their errors partly cancel those of the pair term.
    cross = over_components(law, lambda one: observed(one, u[0]) + observed(one, u[1]))
    value = _overlap(law, law, u, kernel, measure) - cross
    return value if reduced else value + combine(describe(z), describe(z))


def divergence(law: Law, truth: Law, kernel: Any, measure: Measure) -> Array:
    """The same uniform numbers serve both laws, so the error shrinks with their difference."""
    origin = origin_of(truth, measure)
    law, truth, measure = law.shifted(origin), truth.shifted(origin), measure.shifted(origin)
    settings = _uniforms(truth), kernel, measure
    own, other = (_overlap(a, law, *settings) - _overlap(a, truth, *settings) for a in (law, truth))
    return own - other
