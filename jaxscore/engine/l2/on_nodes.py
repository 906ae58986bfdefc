"""The paper's estimator of an L² score, its equation (15): a mean over nodes drawn from h.

This covers any law and kernel when the call fixes the nodes, by a sampling rule or a discrete
weight. With default nodes, it is also the last resort in more than two variables.

The integral of a function against h is the function's expectation under h, times the mass of h. A
weighted sum over the nodes estimates that. The forecast's g is evaluated once per node, and is
shared by all its observations.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import Point
from jaxscore.engine.ensembles.fair import fair_excess
from jaxscore.engine.l2 import pairs
from jaxscore.engine.l2.formula import integrand
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.quadrature import kernel_sums, nodes


def needs_default_nodes(problem: L2Problem) -> bool:
    """Return whether a law in more than two variables has neither an exact method nor draws."""
    if problem.nodes is not None or problem.dim <= 2:
        return False
    has_pairing = problem.kernel.is_pointwise or pairs.has_closed_form(problem)
    return not has_pairing or any(law.lacks_draws for law in problem.laws)


def scratch(problem: L2Problem) -> int:
    return len(problem.nodes.z) * max(nodes.work(problem), problem.observations)


def score(problem: L2Problem) -> Float[Array, " T"]:
    """Return the weighted sum over the nodes of (g(z) − w(z − y))², or its reduced or fair form."""
    law, kernel, reduced = problem.tabulated().law, problem.kernel, problem.reduced

    def on_block(z: Point, weights: Array) -> Array:
        g = kernel.convolve(law, z)

        def against(w: Array, values: tuple[Array, Array]) -> Array:
            return kernel_sums.weighted_sums(integrand(values[0][None], w, reduced), values[1])

        if kernel_sums.suits_sums_above(problem, z):
            below, above = (integrand(g, jnp.full_like(g, w), reduced) for w in (0, 1))
            value = (weights * below).sum()
            value += kernel_sums.sums_above(weights * (above - below), z, problem.y)
        else:
            value = kernel_sums.for_each_y(problem, against, z, (g, weights))
        if problem.fair:
            value -= (weights * fair_excess(law, kernel, z, problem.fair, problem.is_crps)).sum()
        return value

    return nodes.sum_over_nodes(on_block, problem.nodes, nodes.work(problem))


def divergence(problem: L2Problem) -> Array:
    """Return the weighted sum over the nodes of (g − g*)², or of g² if there is no truth."""
    laws = problem.tabulated().laws

    def on_block(z: Point, weights: Array) -> Array:
        g, *true = (problem.kernel.convolve(law, z) for law in laws)
        return jnp.sum(weights * (g - sum(true)) ** 2)

    return nodes.sum_over_nodes(on_block, problem.nodes, nodes.work(problem))
