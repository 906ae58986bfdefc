"""Level sets of a bivariate normal density, whose boundary is known."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.core.points import coordinates
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration.problem import Problem
from jaxscore.special import normal
from jaxscore.special.bivariate_normal import conditional_scale
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._factors import Factor, NormalFactor

_BUMP_KNOTS = (-8.0, -5.0, -2.5, 0.0, 2.5, 5.0, 8.0)
_NODES = 20
WORK = 32 * _NODES


def score(p: Problem) -> Float[Array, " T"]:
    """∫ (level − w(z − y)) h(z) over the ellipse, exactly along its vertical chords."""
    p, budget = p.centred(), p.options.budget
    assert isinstance(p.law, NormalLaw)
    law = p.law if p.kernel._is_pointwise else p.law.blurred(p.kernel.bandwidth)
    y, level, kernel, measure = p.y, p.level, p.kernel, p.measure
    squared_radius = 2 * jnp.log(law.density(coordinates(law.loc)) / level)
    radius = jnp.sqrt(jnp.clip(squared_radius, 0.0, normal.FAR**2))
    order = _NODES if budget is None else max(budget // 4, 2)
    first, second = measure.axes
    knots = [_knots(axis) for axis in measure.axes]
    x, weights, bottom, top = _chords(law, radius, knots, order)
    mass = (weights * first.density(x) * second.mass(bottom, top)).sum()
    if kernel._is_pointwise:
        return jnp.full(len(y), level * mass)

    def covered(y: Array) -> Array:
        near = [
            jnp.append(knots[j], _knots(NormalFactor(y[j], kernel.bandwidth[j]))) for j in range(2)
        ]
        x, weights, bottom, top = _chords(law, radius, near, order)
        across = weights * first.density(x) * kernel._factor(x - y[0], 0)
        return (across * kernel._between(second, bottom, top, y[1], 1)).sum()

    return level * mass - (map_items(covered, y, WORK))


def _knots(axis: Factor) -> Array:
    if isinstance(axis, NormalFactor):
        return axis.loc + axis.scale * np.array(_BUMP_KNOTS, axis.loc.dtype)
    return jnp.stack([axis.low, axis.high])


def _chords(
    law: NormalLaw, radius: Array, knots: list[Array], order: int
) -> tuple[Array, Array, Array, Array]:
    """Nodes and weights across the ellipse, and the ends of its chord at each node.

    Panels end wherever the boundary meets a knot of either axis.
    """

    def chord(known: Array, j: int) -> tuple[Array, Array]:
        u = jnp.clip(normal.standardise(known - law.loc[1 - j], law.scale[1 - j]), -radius, radius)
        half = conditional_scale(law.rho) * jnp.sqrt((radius - u) * (radius + u))
        middle = law.loc[j] + law.scale[j] * law.rho * u
        return middle - law.scale[j] * half, middle + law.scale[j] * half

    ends = law.loc[0] + law.scale[0] * jnp.stack([-radius, radius])
    edges = jnp.sort(jnp.concatenate([ends, jnp.clip(knots[0], *ends), *chord(knots[1], 0)]))
    # x = sin²(πt / 2) on each panel straightens out the square roots at the ellipse's ends.
    t, weights = gauss_legendre(order)
    nodes, weights = np.sin(np.pi * t / 2) ** 2, weights * np.pi / 2 * np.sin(np.pi * t)
    x = edges[:-1, None] + jnp.outer(jnp.diff(edges), nodes.astype(edges.dtype))
    return x, jnp.outer(jnp.diff(edges), weights.astype(edges.dtype)), *chord(x, 1)
