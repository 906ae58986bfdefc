"""Level sets of a density, blurred or not, in more than two variables.

The set lies where g is large, so the nodes are drawn from g itself. They move smoothly with the
parameters, which makes the gradient of a band that of the value returned.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates, product, safe_divide, stacked
from jaxscore.core.batches import map_items
from jaxscore.forecasts.law import Law
from jaxscore.integration.frame import centred, origin_of
from jaxscore.integration.levels import Levels
from jaxscore.integration.nodes import NodeSet, sum_over_nodes
from jaxscore.kernels import Dirac
from jaxscore.special.sobol import fixed_uniforms
from jaxscore.weights._axes import Bell
from jaxscore.weights._measures import Measure, Product

COUNT = 2**15
AROUND_Y = 2**11


def _with_noise(points: Point, u: Array, kernel: Any, measure: Measure) -> NodeSet:
    """The points plus the kernel's noise, kept to the weight's box, and weighted by h."""
    box = measure.box()
    columns, masses = [], []
    for j, x in enumerate(points):
        noise = Bell(x, kernel.bandwidth[j])
        ends = (x - jnp.inf, x + jnp.inf) if box is None else (box[0][j], box[1][j])
        low, high = (noise.clip(end) for end in ends)
        columns.append(noise.draw(u[:, j], low, high))
        masses.append(noise.mass(low, high))
    z = tuple(jnp.broadcast_arrays(*columns))
    weights = product(masses) * measure.density_within(z)
    return NodeSet(stacked(z), jnp.broadcast_to(weights, z[0].shape))


def _from_g(law: Law, kernel: Any, measure: Measure) -> NodeSet:
    """Nodes whose weights integrate a function against g h."""
    count = COUNT // (1 if kernel._work(law) < 256 else 4)
    u = fixed_uniforms(count, 2 * law.dim + 1, law.centre().dtype)
    u, noise = u[:, : law.dim + 1], u[:, law.dim + 1 :]
    if isinstance(kernel, Dirac):
        points, weights = law.weighted_draws(u, measure.box())
        return NodeSet(stacked(points), weights * measure.density_within(points))
    points, weights = law.weighted_draws(u, None)
    nodes = _with_noise(points, noise[jnp.arange(len(weights)) % count], kernel, measure)
    return NodeSet(nodes.z, weights * nodes.weights)


def score(
    law: Law, levels: Levels, y: Float[Array, "T d"], kernel: Any, measure: Product
) -> Float[Array, "T L"]:
    """For the Dirac kernel, only the term in the level."""
    law, measure, y = centred(law, measure, y)
    levels, work = levels.with_leading(1), kernel._work(law) + levels.level.size

    def cost(z: Point, weights: Array) -> Array:
        g = kernel._convolve(law, z)[:, None]
        least = levels.level if levels.band is None else levels.ends[0]
        return (weights[:, None] * levels.cost(levels.share(law, g)) / jnp.maximum(g, least)).sum(0)

    total = sum_over_nodes(cost, _from_g(law, kernel, measure), work)[None]
    if isinstance(kernel, Dirac):
        return jnp.broadcast_to(total, (len(y), total.size))

    def share(z: Point, weights: Array) -> Array:
        return (weights[:, None] * levels.share(law, kernel._convolve(law, z)[:, None])).sum(0)

    def covered(y: Array) -> Array:
        nodes = _with_noise(
            coordinates(y[None]), fixed_uniforms(AROUND_Y, len(y), y.dtype), kernel, measure
        )
        return sum_over_nodes(share, NodeSet(nodes.z, nodes.weights / AROUND_Y), work)

    return total - map_items(covered, y, AROUND_Y * work)


def divergence(
    law: Law, truth: Law, levels: Levels, kernel: Any, measure: Measure
) -> Float[Array, " L"]:
    """On nodes drawn from g + g*."""
    origin = origin_of(truth, measure)
    law, truth, measure = law.shifted(origin), truth.shifted(origin), measure.shifted(origin)
    levels = levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        g, true = (kernel._convolve(one, z)[:, None] for one in (law, truth))
        value = levels.divergence(levels.share(law, g), levels.share(truth, true), true)
        return (weights[:, None] * safe_divide(value, jnp.where(value == 0, 1.0, g + true))).sum(0)

    both = zip(*(_from_g(one, kernel, measure) for one in (law, truth)), strict=True)
    work = kernel._work(law) + kernel._work(truth) + levels.level.size
    return sum_over_nodes(on_block, NodeSet(*map(jnp.concatenate, both)), work)
