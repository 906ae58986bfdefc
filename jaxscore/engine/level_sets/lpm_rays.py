"""The "LPM rays" method: a level set of a lower partial moment (LPM) in many variables.

The score is the level times the set's mass under the weight h, less its mass under w(z − y) h(z).
In many variables the second measure lies in a corner that few fixed nodes reach. But it is a
product over the variables, like h, so both masses are volumes of the kind that `rays.py` finds.

The rays for one observation cost about as much as the fixed nodes do for all of them. So the method
covers only a few observations, and only as many variables as make the nodes inaccurate.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.points import as_point, coordinates, stacked
from jaxscore.engine.level_sets import balls, rays
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature import nodes
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_blocks
from jaxscore.smoothing import RampSmoother
from jaxscore.special.roots import find_fraction
from jaxscore.weights._factors import Factor
from jaxscore.weights._measures import Product

_BITS = 16  # to which a point is found from the mass above it

_Problem = LevelSetProblem[Law, RampSmoother, Product]


def covers(problem: LevelSetProblem) -> bool:
    if problem.region is not None or problem.is_banded or not problem.kernel.order:
        return False
    if problem.dim < nodes.rough_from(problem) or problem.observations >= rays.FEWEST_SHARING:
        return False
    return problem.is_separable and problem.measure.has_finite_mass and not problem.law.has_atoms


def _mass(problem: _Problem, y: Float[Array, " d"], has_kernel: Array) -> Array:
    """Return the set's mass under w(z − y) h(z) if `has_kernel`, and otherwise under h above y."""
    law, kernel, measure = problem.law, problem.kernel, problem.measure

    def above(h: Factor, z: Array, y: Array) -> Array:
        return jnp.where(has_kernel, kernel.above(h, z, y), h.moments_above(z, 0)[0])

    def point_below(h: Factor, mass: Array, y: Array) -> Array:
        low = h.clip(y)

        def point(fraction: Array) -> Array:
            return low + fraction * (h.high - low)

        def gap(fraction: Array) -> Array:
            return mass[None] - above(h, point(fraction), y)

        return point(find_fraction(gap, mass.shape, mass.dtype, _BITS))

    def excess(log_v: Float[Array, "d n"]) -> Float[Array, " n"]:
        z = stacked(measure.each(point_below, as_point(jnp.exp(log_v)), as_point(y)))
        g = map_blocks(lambda z: kernel.convolve(law, coordinates(z)), z, kernel.work(law))
        return jnp.log(problem.level) - jnp.log(jnp.maximum(g, jnp.finfo(g.dtype).tiny))

    log_box = rays.log_corner(stacked(measure.each(lambda h, y: above(h, y, y), as_point(y))))
    ball = balls.fitted(excess, log_box)
    surface = ball.surface(rays.RAYS)
    distances = ball.to_boundary(excess, surface, log_box)
    return rays.volume_within(ball, surface, rays.ratios(distances), log_box)


def score(problem: _Problem) -> Float[Array, " T"]:
    problem = problem.centred()
    lowest = problem.measure.nearest(jnp.full_like(problem.y[0], -jnp.inf))
    rows = jnp.concatenate([lowest[None], problem.y])
    masses = lax.map(lambda row: _mass(problem, *row), (rows, jnp.arange(len(rows)) > 0))
    return problem.level * masses[0] - masses[1:]
