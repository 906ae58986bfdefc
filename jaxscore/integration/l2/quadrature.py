"""L² integrals of one case by quadrature, in one or two variables."""

from typing import Any

from jaxtyping import Array

from jaxscore.core.arrays import Point, masked
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import origin_of
from jaxscore.integration.integrand import fair_excess, l2_integrand
from jaxscore.integration.panels import NODES, from_first_zone, plans_for
from jaxscore.integration.tiles import integrate
from jaxscore.kernels import Dirac
from jaxscore.weights._measures import Measure


def tile_work(law: Law, kernel: Any) -> int:
    return int(NODES**law.dim * kernel._work(law))


def squared_distance(
    law: Law,
    target: Law | None,
    kernel: Any,
    measure: Measure,
    size: int | None,
    *,
    reduced: bool = False,
    fair: bool = False,
) -> Array:
    """∫ (g − g*)² h, where g* belongs to `target`, or is zero without one.

    A point mass at y as the target gives S, or S′ if `reduced`.
    """
    origin = origin_of(law, measure)
    laws = [one.shifted(origin) for one in (law, target) if one is not None]
    measure = measure.shifted(origin)

    def integrand(inputs: Any, corner: Array, z: Point) -> Array:
        laws, kernel, measure = inputs
        g, *target = (kernel._convolve(one.shifted(corner), z) for one in laws)
        value = l2_integrand(g, target[0], reduced) if target else g**2
        if fair:
            value -= fair_excess(laws[0].shifted(corner), kernel, z)
        return value * measure.shifted(corner).density(z)

    # The target's cuts come first, so y keeps its derivative when it lies on a bin's edge.
    plans = [from_first_zone(plan) for plan in plans_for(laws[::-1], kernel, measure)]
    value = integrate(integrand, (laws, kernel, measure), plans, size)
    squares = (one.has_square() for one in laws if isinstance(kernel, Dirac))
    return masked(value, *squares)
