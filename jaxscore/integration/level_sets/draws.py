"""Level sets of a density, blurred or not, in more than two variables.

The set lies where g is large, so the nodes are drawn from g itself. They move smoothly with the
parameters, which makes the gradient of a band that of the value returned.
"""

from operator import itemgetter
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.core.points import Point, coordinates, map_variables, product, stacked
from jaxscore.forecasts.law import Law
from jaxscore.integration.nodes import fraction_inside, level_set_divergence, sum_over_nodes
from jaxscore.integration.problem import NodeSet, Problem
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._factors import NormalFactor
from jaxscore.weights._measures import Measure

COUNT = 2**15
AROUND_Y = 2**11


def _with_noise(points: Point, u: Array, kernel: Any, measure: Measure) -> NodeSet:
    """The points plus the kernel's noise, kept to the weight's box, and weighted by h."""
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


def _from_g(law: Law, kernel: Any, measure: Measure) -> NodeSet:
    """Nodes whose weights integrate a function against g h."""
    count = COUNT // (1 if kernel._work(law) < 256 else 4)
    u = fixed_uniforms(count, 2 * law.dim + 1, law.centre().dtype)
    u, noise = u[:, : law.dim + 1], u[:, law.dim + 1 :]
    if kernel._is_pointwise:
        points, weights = law.weighted_draws(u, measure.box())
        return NodeSet(stacked(points), weights * measure.density_within(points))
    points, weights = law.weighted_draws(u, None)
    nodes = _with_noise(points, noise[jnp.arange(len(weights)) % count], kernel, measure)
    return NodeSet(nodes.z, weights * nodes.weights)


def score(p: Problem) -> Float[Array, "#T L"]:
    """level × ∫ h on draws from g, less ∫ w(z − y) h on draws around y, both over the set."""
    p = p.centred()
    law, levels, y, kernel, measure = p.law, p.levels, p.y, p.kernel, p.measure
    levels, work = levels.with_leading(1), kernel._work(law) + levels.level.size

    def cost(z: Point, weights: Array) -> Array:
        g = kernel._convolve(law, z)[:, None]
        least = levels.level if levels.band is None else levels.ends[0]
        each = levels.cost(levels.fraction(law, g)) / jnp.maximum(g, least)
        return (weights[:, None] * each).sum(0)

    total = sum_over_nodes(cost, _from_g(law, kernel, measure), work)[None]
    if kernel._is_pointwise:
        return total

    def fraction(z: Point, weights: Array) -> Array:
        return (weights[:, None] * fraction_inside(p, z)).sum(0)

    def covered(y: Array) -> Array:
        nodes = _with_noise(
            coordinates(y[None]), fixed_uniforms(AROUND_Y, len(y), y.dtype), kernel, measure
        )
        return sum_over_nodes(fraction, NodeSet(nodes.z, nodes.weights / AROUND_Y), work)

    return total - map_items(covered, y, AROUND_Y * work)


def divergence(p: Problem) -> Float[Array, " L"]:
    """On nodes drawn from g + g*."""
    p = p.centred()
    both = zip(*(_from_g(law, p.kernel, p.measure) for law in p.laws), strict=True)
    nodes = NodeSet(*map(jnp.concatenate, both))
    return level_set_divergence(p.replace(nodes=nodes), per_density=True)
