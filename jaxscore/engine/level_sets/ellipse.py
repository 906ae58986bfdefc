"""The "ellipse" method: level sets of a bivariate normal density.

It covers a single level with the Dirac or Gaussian kernel, under a weight that is a product over
the variables. Then g is a normal density, so the set is an ellipse and needs no search. The
integral along each vertical *chord* (the part of a vertical line inside the ellipse) has a closed
form, and Gauss-Legendre rules on a few panels integrate across the chords.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.points import coordinates
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import GaussianSmoother
from jaxscore.special import normal
from jaxscore.special.bivariate_normal import conditional_scale
from jaxscore.special.gauss import gauss_legendre
from jaxscore.weights._factors import Factor, NormalFactor
from jaxscore.weights._measures import Product

_BUMP_KNOTS = (-8.0, -5.0, -2.5, 0.0, 2.5, 5.0, 8.0)  # in standard deviations
_NODES = 20
_WORK = 32 * _NODES

scratch = per_observation(lambda problem: _WORK * problem.law.size)


def covers(problem: LevelSetProblem) -> bool:
    return isinstance(problem.law, NormalLaw) and problem.is_separable and problem.is_of_a_density


def score(problem: LevelSetProblem[NormalLaw, GaussianSmoother, Product]) -> Float[Array, " T"]:
    """Return ∫ (level − w(z − y)) h(z) over the ellipse."""
    problem, budget = problem.centred(), problem.budget
    y, level, kernel, measure = problem.y, problem.level, problem.kernel, problem.measure
    law = problem.law if kernel.is_pointwise else problem.law.blurred(kernel.bandwidth)
    squared_radius = 2 * jnp.log(law.density(coordinates(law.loc)) / level)
    radius = jnp.sqrt(jnp.clip(squared_radius, 0.0, normal.FAR**2))
    order = _NODES if budget is None else max(budget // 4, 2)
    first, second = measure.axes
    knots = [_knots(axis) for axis in measure.axes]
    x, weights, bottom, top = _chords(law, radius, knots, order)
    mass = (weights * first.density(x) * second.mass(bottom, top)).sum()
    if kernel.is_pointwise:
        return jnp.full(len(y), level * mass)

    def covered(y: Array) -> Array:
        bumps = (NormalFactor(y[j], kernel.bandwidth[j]) for j in range(2))
        near = list(map(jnp.append, knots, map(_knots, bumps)))
        x, weights, bottom, top = _chords(law, radius, near, order)
        across = weights * first.density(x) * kernel.factor(x - y[0], 0)
        return (across * kernel.between(second, bottom, top, y[1], 1)).sum()

    return level * mass - map_items(covered, y, _WORK)


def _knots(axis: Factor) -> Array:
    """Return the points between which a factor is smooth enough for one panel."""
    if isinstance(axis, NormalFactor):
        return axis.loc + axis.scale * np.array(_BUMP_KNOTS, axis.loc.dtype)
    return jnp.stack([axis.low, axis.high])


def _chords(
    law: NormalLaw, radius: Array, knots: list[Array], order: int
) -> tuple[Array, Array, Array, Array]:
    """Return nodes and weights across the ellipse, and the two ends of the chord at each node.

    Panels end wherever the boundary meets a knot of either axis.
    """

    def chord(known: Array, j: int) -> tuple[Array, Array]:
        """Return the boundary's two values of variable j, given the other variable."""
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
