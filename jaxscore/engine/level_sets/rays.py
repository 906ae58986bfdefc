"""The "rays" and "shared rays" methods: a CDF level set in more than two variables.

They cover one level of a law without point masses, under a product weight. Let vⱼ be the mass that
variable j's weight has above zⱼ. In these coordinates h is 1 on a box, and the CDF falls along
every ray from the origin. So each ray leaves the set {F ≥ level} once, and the set's mass is its
volume, which `balls.py` writes as a mean over rays. The part of the set above y is its part within
a smaller box. The score is therefore a difference of two such volumes.

The point at which a ray leaves the set is a root of F − level. Its implicit derivative is the
motion of the boundary, so every first derivative exists. The ball is not fitted again under a
derivative, since the exact volume does not depend on it.

"rays" fits a ball to each volume, and so searches new rays for each observation. "shared rays"
searches more rays once, and cuts them off at each observation's box.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._elliptical import EllipticalDependence
from jaxscore.core.derivatives import with_added_derivative
from jaxscore.core.points import as_point, coordinates, stacked
from jaxscore.core.pytree import with_fields
from jaxscore.engine.level_sets.balls import Ball, fitted
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import broadcast_batch, map_items, map_scores
from jaxscore.smoothing import RampSmoother
from jaxscore.special.correlated import OWN_CDF_POINTS
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._measures import Product

MOST_VARIABLES = 32
RAYS = 2**12
_SHARED_RAYS = 2**14
_MOST_SHARED_VARIABLES = 6
FEWEST_SHARING = 16  # observations
# Sharing is less accurate in more variables, but a sampled CDF would take minutes without it.
_MOST_SHARED_IF_SAMPLED, _FEWEST_SHARING_IF_SAMPLED = 12, 256

_Problem = LevelSetProblem[Law, RampSmoother, Product]


def covers(problem: LevelSetProblem) -> bool:
    if problem.dim <= 2 or problem.region is not None or problem.is_banded:
        return False
    has_steps = any(law.has_atoms for law in problem.laws)
    return problem.is_cdf_under_a_product and not has_steps


def can_share(problem: LevelSetProblem) -> bool:
    if not covers(problem):
        return False
    if problem.dim <= _MOST_SHARED_VARIABLES:
        return problem.observations >= FEWEST_SHARING
    is_costly = any(map(_is_sampled, jax.tree.leaves(problem.law, is_leaf=_is_sampled)))
    is_large = problem.observations >= _FEWEST_SHARING_IF_SAMPLED
    return is_costly and is_large and problem.dim <= _MOST_SHARED_IF_SAMPLED


def rough_from(problem: LevelSetProblem) -> int:
    """Return the fewest variables in which the rays' error has not been measured."""
    return 21


def scratch(problem: LevelSetProblem) -> int:
    work = sum(_with_own_points(law).work(0) for law in problem.laws)
    return RAYS * max(work, problem.dim)


def _is_sampled(part: object) -> bool:
    """Return whether a part of a law estimates its CDF. A normal or t margin has a formula."""
    if isinstance(part, EllipticalDependence):
        return True
    return isinstance(part, EllipticalLaw) and part.dim > 2


def _with_own_points(law: Law) -> Law:
    """Return the law with any sampled CDF on few points, whose errors average out over the rays."""

    def changed(part: object) -> object:
        return with_fields(part, points=OWN_CDF_POINTS) if _is_sampled(part) else part

    return jax.tree.map(changed, law, is_leaf=_is_sampled)


class _Set(NamedTuple):
    """The set {F ≥ level}, in the coordinates v."""

    law: Law
    measure: Product
    level: Array

    @classmethod
    def of(cls, problem: _Problem, law: Law) -> "_Set":
        return cls(_with_own_points(law), problem.measure, problem.level)

    def cdf(self, log_v: Float[Array, "d n"]) -> Float[Array, " n"]:
        z = self.measure.each(lambda h, mass: h.point_below(mass), as_point(jnp.exp(log_v)))
        return self.law.lower_moment(z, 0)

    def excess(self, log_v: Float[Array, "d n"]) -> Float[Array, " n"]:
        """Return a function that is positive outside the set, and nearly linear in log v."""
        limits = jnp.finfo(log_v.dtype)
        cdf = jnp.clip(self.cdf(log_v), limits.tiny**0.9, 1 - limits.epsneg)
        return jnp.log(jnp.log(cdf) / jnp.log(self.level))


def _ball(regions: list[_Set], log_box: Array) -> Ball:
    """Return the ball that fits the union of the sets within the box."""
    regions, log_box = lax.stop_gradient((regions, log_box))
    return fitted(lambda at: jnp.stack([one.excess(at) for one in regions]).min(0), log_box)


def _search(region: _Set, ball: Ball, surface: Array, log_box: Array) -> Float[Array, " n"]:
    """Return the distance at which each ray leaves the set, without derivatives."""
    region, log_box = lax.stop_gradient((region, log_box))
    return ball.to_boundary(region.excess, surface, log_box)


def _motion(fixed: tuple[_Set, Array, Array], moving: tuple[_Set, Array]) -> Array:
    """Return a function whose derivative is that of the distances to some boundary points."""
    region, points, heading = fixed
    slope = jax.jvp(region.excess, (points,), (jnp.broadcast_to(heading, points.shape),))[1]
    is_crossing = slope > jnp.finfo(points.dtype).eps ** 2
    return jnp.where(is_crossing, -1 / slope, 0.0) * moving[0].excess(moving[1])


def _moving(region: _Set, ball: Ball, surface: Array, distances: Array) -> Float[Array, " n"]:
    """Return the distances with their implicit derivatives, in the set and in the surface."""
    points = surface + ball.heading * jnp.where(distances < jnp.inf, distances, 0.0)[None]
    return with_added_derivative(
        distances, _motion, (region, points, ball.heading), (region, points)
    )


def ratios(distances: Array) -> Float[Array, " n"]:
    """Return exp(s), with a finite derivative where the distance s is infinite."""
    is_far = distances == jnp.inf
    return jnp.where(is_far, jnp.inf, jnp.exp(jnp.where(is_far, 0.0, distances)))


def volume_within(ball: Ball, surface: Array, in_set: Array, log_box: Array) -> Array:
    """Return the volume of the part of the set that lies within a box, given `ratios`."""
    tiny = jnp.finfo(log_box.dtype).tiny
    in_box = jnp.exp(ball.to_box(surface, log_box))
    part = jnp.where(in_box < in_set, in_box, in_set).mean()
    # Where the set fills most of the box, the rays' error is mostly their error for the box alone.
    estimate, log_exact = in_box.mean(), log_box.sum() - ball.log_volume
    log_share = jnp.log(part + tiny) - jnp.maximum(log_exact, jnp.log(estimate + tiny))
    log_trust = lax.stop_gradient(2 * log_share)
    part += jnp.exp(log_trust + log_exact) - jnp.exp(log_trust) * estimate
    is_empty = ball.is_empty | (log_box == 2 * math.log(tiny)).any()
    return jnp.where(is_empty, 0.0, jnp.exp(ball.log_volume) * part)


def _own_volume(region: _Set, log_box: Array) -> Array:
    """Return the volume of the set within a box, from rays that are fitted to that part of it."""
    ball = _ball([region], log_box)
    surface, fixed_box = ball.surface(RAYS), lax.stop_gradient(log_box)
    distances = _search(region, ball, surface, log_box)
    # Only a few rays end on any one face of the box, so they give a noisy derivative in it. Along
    # an axis whose face matters, the ball is therefore stretched with the box.
    to_faces = ball.to_faces(surface, fixed_box)
    ends = jnp.minimum(distances, to_faces.min(0))
    on_faces = jnp.where(to_faces == ends[None], jax.nn.softmax(ends)[None], 0.0).sum(1)
    stretch = jnp.minimum(3 * on_faces / ball.heading[:, 0], 1.0) * (log_box - fixed_box)
    ball, surface = ball._replace(log_axes=ball.log_axes + stretch), surface + stretch[:, None]
    return volume_within(ball, surface, ratios(_moving(region, ball, surface, distances)), log_box)


def _log_boxes(problem: _Problem) -> Float[Array, "rows d"]:
    """Return the far corner of the weight's whole box, and then of its part above each y."""
    limits = jnp.finfo(problem.level.dtype)
    lowest = jnp.full((1, problem.dim), -(limits.max**0.5), limits.dtype)
    corners = coordinates(lowest if problem.y is None else jnp.concatenate([lowest, problem.y]))
    return log_corner(stacked(problem.measure.masses_above(corners)))


def log_corner(masses: Array) -> Array:
    """Return the logarithms of a box's sides, with the value that marks an empty side."""
    limits = jnp.finfo(masses.dtype)
    has_mass = masses > limits.tiny**0.5
    return jnp.where(has_mass, jnp.log(jnp.where(has_mass, masses, 1.0)), 2 * math.log(limits.tiny))


def _from_volumes(problem: _Problem, volumes: Array) -> Float[Array, " T"]:
    value = problem.level * volumes[0] - volumes[1:]
    if problem.reduced:
        return value
    return value + (1 - problem.level) * problem.measure.mass_above(coordinates(problem.y))


def score(problem: _Problem) -> Float[Array, " T"]:
    """Return the score, with new rays for each observation."""
    problem = problem.centred()
    log_boxes, work = _log_boxes(problem), scratch(problem)
    regions = broadcast_batch(_Set.of(problem, problem.law), (), log_boxes.shape[:1])

    def on_block(block: tuple[_Set, Array], _: None) -> Array:
        return map_items(lambda one: _own_volume(*one), block, work)

    return _from_volumes(problem, map_scores(on_block, work, (regions, log_boxes), None))


def shared_score(problem: _Problem) -> Float[Array, " T"]:
    """Return the score, with the same rays for every observation."""
    problem = problem.centred()
    region, log_boxes = _Set.of(problem, problem.law), _log_boxes(problem)
    ball = _ball([region], log_boxes[0])
    surface = ball.surface(_SHARED_RAYS)
    groups, work = surface.reshape(problem.dim, -1, RAYS).swapaxes(0, 1), scratch(problem)
    found = map_items(lambda group: _search(region, ball, group, log_boxes[0]), groups, work)
    distances = map_items(
        lambda a: _moving(region, ball, *a), (groups, found), work, recompute=True
    )
    volume = partial(volume_within, ball, surface, ratios(distances.ravel()))
    return _from_volumes(problem, map_items(volume, log_boxes, surface.size, recompute=True))


def divergence(problem: _Problem) -> Array:
    """Return the integral of |level − F*| along each ray, between the two sets' boundaries."""
    problem = problem.centred()
    regions, log_box = [_Set.of(problem, law) for law in problem.laws], _log_boxes(problem)[0]
    ball = _ball(regions, log_box)
    surface = ball.surface(RAYS)
    to_box = ball.to_box(surface, log_box)

    def end(region: _Set) -> Array:
        """Return exp(s / 3) where each ray leaves the set. The integrand is smooth in this."""
        distances = _moving(region, ball, surface, _search(region, ball, surface, log_box))
        return jnp.exp(jnp.minimum(distances, to_box) / 3)

    ours, true = map(end, regions)

    def term(node: tuple[Array, Array]) -> Array:
        t = jnp.maximum(true + node[0] * (ours - true), jnp.finfo(ours.dtype).eps)
        gap = problem.level - regions[1].cdf(surface + ball.heading * 3 * jnp.log(t)[None])
        return node[1] * (gap * (ours - true) * 3 * t**2).mean()

    nodes, weights = map(jnp.asarray, gauss_legendre(6, log_box.dtype))
    total = map_items(term, (nodes, weights), scratch(problem), recompute=True).sum()
    return jnp.where(ball.is_empty, 0.0, jnp.exp(ball.log_volume) * total)
