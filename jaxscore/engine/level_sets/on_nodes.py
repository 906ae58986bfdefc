"""The "nodes" and "default nodes" methods: the paper's estimator, its equation (16).

The score is an integral against the weight h, so a mean of its integrand over nodes drawn from h
estimates it, for any forecast, kernel and number of variables. "nodes" covers the calls whose rule,
or discrete weight, fixes the nodes. "default nodes" draws Sobol nodes when there are more than two
variables and no better method applies.

At a single level the estimate is a step function of the forecast, so only a band has a derivative.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.points import Point
from jaxscore.engine.level_sets.guards import first_derivatives_only
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature import guards, lattice
from jaxscore.engine.quadrature.kernel_sums import for_each_y, weighted_sums
from jaxscore.engine.quadrature.nodes import sum_over_nodes
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law


def needs_default_nodes(problem: LevelSetProblem) -> bool:
    """Return whether a law in more than two variables has neither an exact method nor draws."""

    def has_no_method(law: Law) -> bool:
        if isinstance(law, DiscreteLaw) and problem.is_separable:
            is_rising_band = problem.is_banded and problem.kernel.is_monotone
            return is_rising_band and not lattice.covers(problem.replace(law=law))
        return law.lacks_draws or not problem.is_of_a_density

    return problem.nodes is None and problem.dim > 2 and any(map(has_no_method, problem.laws))


def scratch(problem: LevelSetProblem) -> int:
    return len(problem.nodes.z) * max(problem.node_work, problem.observations)


def guard(problem: LevelSetProblem) -> LevelSetProblem:
    where = "in more than two variables" if problem.dim > 2 else "on fixed nodes"
    return guards.on_nodes(first_derivatives_only(problem, f"A level set {where}"))


def score(problem: LevelSetProblem) -> Float[Array, "#T L"]:
    """Return the weighted sum of level − w(z − y) over the nodes that lie in the set."""
    problem, levels = problem.tabulated(), problem.levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        reached, weights = problem.fraction_inside(z), weights[:, None]
        where_w_is_zero = weights * levels.cost(reached)
        if problem.kernel.is_pointwise:
            return where_w_is_zero.sum(0, keepdims=True)

        if problem.reduced:
            covered = for_each_y(problem, weighted_sums, z, weights * reached)
            return where_w_is_zero.sum(0)[None] - covered
        missed = for_each_y(problem, weighted_sums, z, weights * levels.missed(reached))
        spare = for_each_y(problem, lambda w, a: weighted_sums(1 - w, a), z, where_w_is_zero)
        return missed + spare

    return sum_over_nodes(on_block, problem.nodes, problem.node_work)


def divergence(problem: LevelSetProblem, per_density: bool = False) -> Float[Array, " L"]:
    """Return the weighted sum of |level − g*| over the nodes that lie in only one of the sets.

    Set `per_density` if the nodes' weights are for integrals against (g + g*) h, and not h.
    """
    problem, levels = problem.tabulated(), problem.levels.with_leading(1)

    def on_block(z: Point, weights: Array) -> Array:
        g, true = (problem.kernel.convolve(law, z)[:, None] for law in problem.laws)
        inside, truly_inside = map(levels.fraction, problem.laws, (g, true))
        value = levels.divergence(inside, truly_inside, true)
        if per_density:
            value = safe_divide(value, jnp.where(value == 0, 1.0, g + true))
        return (weights[:, None] * value).sum(0)

    return sum_over_nodes(on_block, problem.nodes, problem.node_work)
