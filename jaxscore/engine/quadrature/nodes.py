"""Sums over fixed nodes drawn from the weight h, as in Section 5.1 of the paper.

A *node* is a point z with a weight, and a weighted sum over the nodes estimates an integral against
h. The nodes come from the call's rule or from a discrete weight. In more than two variables, a
score that has no better method uses default Sobol nodes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import float_types
from jaxscore.core.points import Point, coordinates, scratch_factor
from jaxscore.engine.problem import Draws
from jaxscore.engine.quadrature.problem import Integral, IntegralT, NodeSet
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.runtime.batches import block_size, in_blocks
from jaxscore.weights._measures import Measure

_NODES_AT_ONCE = 16  # each block of nodes leaves room for this many observations
_DEFAULT_NODES = 2**16
CHOOSE_A_WEIGHT = (
    "Choose a weight that covers the data, such as weight=js.weights.Uniform(low, high) or "
    "js.weights.Normal(loc, scale)."
)


def sum_over_nodes(fn: Callable[[Point, Array], Array], nodes: NodeSet, work: int) -> Array:
    """Return the sum of `fn(z, weights)` over blocks of nodes. Each node needs `work` numbers."""
    count = len(nodes.z)
    size = block_size(count, work)
    fn = jax.checkpoint(fn, prevent_cse=False)
    if size == count:
        return fn(coordinates(nodes.z), nodes.weights)
    weights = jnp.pad(nodes.weights, (0, -count % size)).reshape(-1, size)
    blocks = jax.vmap(coordinates)(in_blocks(nodes.z, size)), weights
    zero = jnp.zeros_like(jax.eval_shape(fn, *jax.tree.map(lambda leaf: leaf[0], blocks)))
    return lax.scan(lambda total, block: (total + fn(*block), None), zero, blocks)[0]


def are_given(problem: Integral) -> bool:
    """Return whether the call's rule, or a discrete weight, fixes the nodes."""
    return problem.nodes is not None


def work(problem: Integral, levels: int = 0) -> int:
    """Return how many numbers an intermediate array holds per node."""
    of_g = sum(problem.kernel.work(law) for law in problem.laws) + levels
    return max(of_g, min(problem.observations, _NODES_AT_ONCE) * scratch_factor(problem.dim))


def rough_from(problem: Integral) -> int:
    """Return the fewest variables in which fixed points of the weight can err by more than 5%."""
    return 9


def drawn_nodes(rule: Draws, measure: Measure, dtype: DTypeLike) -> NodeSet:
    """Return the rule's draws from h, with weights that estimate integrals against h."""
    if not measure.has_finite_mass:
        raise ValueError(f"Drawing nodes needs a weight of finite mass. {CHOOSE_A_WEIGHT}")
    z, mass = measure.draws(rule._uniforms(measure.uniforms, dtype))
    return NodeSet(z, jnp.broadcast_to(mass / len(z), len(z)))


def with_default_nodes(problem: IntegralT) -> IntegralT:
    """Return the problem on fixed Sobol nodes, with CDFs only as accurate as the nodes need."""
    cheap = all(isinstance(law, DiscreteLaw) for law in problem.laws)
    rule = rules.Sobol(jax.random.key(0), _DEFAULT_NODES // (1 if cheap else 2))
    law, truth = (None if law is None else law.coarse() for law in (problem.law, problem.truth))
    nodes = drawn_nodes(rule, problem.measure, float_types(law)[1])
    return problem.replace(law=law, truth=truth, nodes=nodes)


def by_default(function: Callable[[IntegralT], Array]) -> Callable[[IntegralT], Array]:
    """Return a method for given nodes as one that draws the default nodes first."""
    return lambda problem: function(with_default_nodes(problem))
