"""The "draws from g" method: density level sets in more than two variables.

It covers the Dirac and Gaussian kernels, for a law that can be drawn from. Such a set is a small
part of the space, which nodes from the weight h would seldom hit. But it lies where g is large, and
g is a density, so the method uses importance sampling from g itself:

    ∫_A h(z) dz = E[1{Z in A} h(Z) / g(Z)],  for Z drawn from g

In the set A, g is at least the level, so the ratio 1 / g is bounded. The Gaussian kernel's term in
y is likewise a mean over draws from w, centred on y.

The draws are fixed Sobol points, and move smoothly with the parameters. For a band of levels, the
gradient is therefore that of the value returned.
"""

from operator import itemgetter

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import Point, coordinates, map_variables, product, stacked
from jaxscore.engine.level_sets import on_nodes
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature.nodes import sum_over_nodes
from jaxscore.engine.quadrature.problem import NodeSet
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import GaussianSmoother
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._factors import NormalFactor
from jaxscore.weights._measures import Measure

_DRAWS = 2**15
_DRAWS_AROUND_Y = 2**11


def covers(problem: LevelSetProblem) -> bool:
    return problem.dim > 2 and problem.region is None


def _with_noise(points: Point, u: Array, kernel: GaussianSmoother, measure: Measure) -> NodeSet:
    """Return the points plus the kernel's noise, kept within the weight's box and weighted by h."""
    far = jnp.full(len(points), jnp.inf, u.dtype)

    def of_variable(x: Array, u: Array, width: Array, low: Array, high: Array) -> list[Array]:
        noise = NormalFactor(x, width)
        low, high = noise.clip(low), noise.clip(high)
        return [noise.draw(u, low, high), noise.mass(low, high)]

    box = measure.box() or (-far, far)
    both = map_variables(of_variable, points, coordinates(u), kernel.bandwidth, *box)
    z, masses = (map_variables(itemgetter(k), both) for k in (0, 1))
    weights = product(masses) * measure.density_within(z)
    return NodeSet(stacked(z), jnp.broadcast_to(weights, len(u)))


def _from_g(law: Law, kernel: GaussianSmoother, measure: Measure) -> NodeSet:
    """Return nodes whose weights integrate a function against g h."""
    count = _DRAWS // (1 if kernel.work(law) < 256 else 4)
    u = fixed_uniforms(count, 2 * law.dim + 1, law.centre().dtype)
    u, noise = u[:, : law.dim + 1], u[:, law.dim + 1 :]
    if kernel.is_pointwise:
        points, weights = law.weighted_draws(u, measure.box())
        return NodeSet(stacked(points), weights * measure.density_within(points))
    points, weights = law.weighted_draws(u, None)
    nodes = _with_noise(points, noise[jnp.arange(len(weights)) % count], kernel, measure)
    return NodeSet(nodes.z, weights * nodes.weights)


def score(problem: LevelSetProblem[Law, GaussianSmoother]) -> Float[Array, "#T L"]:
    """Return level × ∫ h, less ∫ w(z − y) h, both over the set."""
    problem = problem.centred()
    law, kernel, measure = problem.law, problem.kernel, problem.measure
    levels, work = problem.levels.with_leading(1), kernel.work(law) + problem.level.size

    def cost(z: Point, weights: Array) -> Array:
        g = kernel.convolve(law, z)[:, None]
        least = levels.level if levels.band is None else levels.ends[0]
        each = levels.cost(levels.fraction(law, g)) / jnp.maximum(g, least)
        return (weights[:, None] * each).sum(0)

    total = sum_over_nodes(cost, _from_g(law, kernel, measure), work)[None]
    if kernel.is_pointwise:
        return total

    def fraction(z: Point, weights: Array) -> Array:
        return (weights[:, None] * problem.fraction_inside(z)).sum(0)

    def covered(y: Array) -> Array:
        u = fixed_uniforms(_DRAWS_AROUND_Y, len(y), y.dtype)
        nodes = _with_noise(coordinates(y[None]), u, kernel, measure)
        return sum_over_nodes(fraction, NodeSet(nodes.z, nodes.weights / _DRAWS_AROUND_Y), work)

    return total - map_items(covered, problem.y, _DRAWS_AROUND_Y * work)


def divergence(problem: LevelSetProblem[Law, GaussianSmoother]) -> Float[Array, " L"]:
    """Return the divergence on nodes drawn from g + g*, which cover both sets."""
    problem = problem.centred()
    both = (_from_g(law, problem.kernel, problem.measure) for law in problem.laws)
    nodes = NodeSet(*map(jnp.concatenate, zip(*both, strict=True)))
    return on_nodes.divergence(problem.replace(nodes=nodes), per_density=True)
