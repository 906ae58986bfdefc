"""Any L² score or divergence in one or two variables, by Gauss-Legendre quadrature on tiles.

This is the last row of the table, and covers every call that no faster method does.

The kernel at the observation, w(z − y), is the g of a point mass at y. So a score and a divergence
are both the squared distance between two smoothed laws. The tiles are cut wherever either law or
the weight may jump, and are sized at run time to how fast these vary. The integrand is therefore
smooth on each tile, where Gauss nodes converge quickly. `power_tails.py` adds what heavy tails put
beyond the last tile.
"""

from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.points import Point
from jaxscore.engine.ensembles.fair import fair_excess
from jaxscore.engine.l2 import formula, power_tails
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.problem import origin_of, per_observation
from jaxscore.engine.quadrature.panels import NODES, from_first_zone, plans_for
from jaxscore.engine.quadrature.tiles import integrate
from jaxscore.forecasts.discrete import point_mass
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Measure


def _tile_work(problem: L2Problem) -> int:
    """Return how many numbers an intermediate array holds for one tile."""
    return int(NODES**problem.dim * sum(map(problem.kernel.work, problem.laws)))


scratch = per_observation(_tile_work)


def score(problem: L2Problem) -> Float[Array, " T"]:
    """Return the squared distance from the forecast to a point mass at each observation."""
    problem = problem.tabulated()
    work = _tile_work(problem)
    return map_items(lambda y: _squared_distance(problem, point_mass(y)), problem.y, work)


def divergence(problem: L2Problem) -> Array:
    """Return ∫ (g − g*)² h, or ∫ g² h if there is no truth."""
    problem = problem.tabulated().replace(reduced=False, fair=0.0)
    return _squared_distance(problem, problem.truth)


def _squared_distance(problem: L2Problem, target: Law | None) -> Array:
    """Return ∫ (g − g′)² h or its reduced or fair form, where g′ is the target's g, or zero."""
    kernel, origin = problem.kernel, origin_of(problem.law, problem.measure)
    laws = [one.shifted(origin) for one in (problem.law, target) if one is not None]
    measure, reduced, fair = problem.measure.shifted(origin), problem.reduced, problem.fair
    heavy = power_tails.matter(laws, kernel, measure)

    def integrand(inputs: tuple[list[Law], Smoother, Measure], corner: Array, z: Point) -> Array:
        laws, kernel, measure = inputs
        if heavy and kernel.is_step and len(laws) == 2 and not reduced:
            value = power_tails.difference(laws[0].shifted(corner), laws[1].shifted(corner), z) ** 2
        else:
            g, *target = (kernel.convolve(one.shifted(corner), z) for one in laws)
            value = formula.integrand(g, target[0], reduced) if target else g**2
        if fair:
            value -= fair_excess(laws[0].shifted(corner), kernel, z, fair, problem.is_crps)
        return value * measure.shifted(corner).density(z)

    # The target's cuts come first, so y keeps its derivative when it lies on a bin's edge.
    plans = [from_first_zone(plan) for plan in plans_for(laws[::-1], kernel, measure)]
    value = integrate(integrand, (laws, kernel, measure), plans, problem.budget)
    if heavy:
        value += power_tails.remainder(laws, kernel, measure, plans[0].cuts[:2])
    squares = (one.has_square() for one in laws if kernel.is_pointwise)
    return masked(value, *squares)
