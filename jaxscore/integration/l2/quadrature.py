"""L² integrals of one case by quadrature, in one or two variables."""

from typing import Any

from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import map_items
from jaxscore.core.points import Point
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Law
from jaxscore.integration.integrand import fair_excess, l2_integrand
from jaxscore.integration.l2 import power_tails
from jaxscore.integration.panels import NODES, from_first_zone, plans_for
from jaxscore.integration.problem import Problem, origin_of
from jaxscore.integration.tiles import integrate


def tile_work(p: Problem) -> int:
    return int(NODES**p.dim * sum(map(p.kernel._work, p.laws)))


def score(p: Problem) -> Float[Array, " T"]:
    """w(z − y) is the g of a point mass at y."""
    p = p.tabulated()
    return map_items(lambda y: _squared_distance(p, point_mass(y)), p.y, tile_work(p))


def distance(p: Problem) -> Array:
    """∫ (g − g*)² h, or ∫ g² h without a truth."""
    p = p.tabulated().replace(reduced=False, fair=0.0)
    return _squared_distance(p, p.truth)


def _squared_distance(p: Problem, target: Law | None) -> Array:
    kernel, origin = p.kernel, origin_of(p.law, p.measure)
    laws = [one.shifted(origin) for one in (p.law, target) if one is not None]
    measure, (reduced, fair) = p.measure.shifted(origin), (p.options.reduced, p.options.fair)
    heavy = power_tails.matter(laws, kernel, measure)

    def integrand(inputs: Any, corner: Array, z: Point) -> Array:
        laws, kernel, measure = inputs
        if heavy and kernel._is_step and len(laws) == 2 and not reduced:
            value = power_tails.difference(laws[0].shifted(corner), laws[1].shifted(corner), z) ** 2
        else:
            g, *target = (kernel._convolve(one.shifted(corner), z) for one in laws)
            value = l2_integrand(g, target[0], reduced) if target else g**2
        if fair:
            value -= fair_excess(laws[0].shifted(corner), kernel, z, p.options)
        return value * measure.shifted(corner).density(z)

    # The target's cuts come first, so y keeps its derivative when it lies on a bin's edge.
    plans = [from_first_zone(plan) for plan in plans_for(laws[::-1], kernel, measure)]
    value = integrate(integrand, (laws, kernel, measure), plans, p.options.budget)
    if heavy:
        value += power_tails.remainder(laws, kernel, measure, plans[0].cuts[:2])
    squares = (one.has_square() for one in laws if kernel._is_pointwise)
    return masked(value, *squares)
