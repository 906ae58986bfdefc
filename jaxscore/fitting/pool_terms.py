"""One period's L² score of a pool of forecasts, as the quadratic η′ gram η + linear′ η.

The pool's g is Σ η_i g_i, so its score is quadratic in the weights η (Section 6.1 of the paper).
Where the experts can share quadrature points, `engine/l2/gram.py` gives the inner products
directly. Otherwise they follow from each expert's score and the divergences between experts, each
computed by its own best method.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import float_types
from jaxscore.engine.l2 import closed_forms, gram
from jaxscore.engine.l2.gram import Stacks
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.quadrature.panels import NODES
from jaxscore.engine.quadrature.tabulated import prepared
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items


def _count(stack: Law) -> int:
    return len(jax.tree.leaves(stack)[0])


def _has_closed_forms(problem: L2Problem, stacks: Stacks) -> bool:
    return all(closed_forms.covers(problem.replace(law=stack)) for stack in stacks)


def _shares_points(problem: L2Problem, stacks: Stacks) -> bool:
    """Return whether all the experts are integrated on the same nodes or tiles.

    Ensembles would cut the plane into too many tiles, and have exact sums over pairs instead.
    """
    smooth = problem.dim <= 2 and not any(stack.has_atoms for stack in stacks)
    return problem.nodes is not None or (smooth and not _has_closed_forms(problem, stacks))


def _point_work(problem: L2Problem, stacks: Stacks) -> int:
    """Return the memory per point at which every g is evaluated."""
    return sum(_count(stack) * problem.kernel.work(stack) for stack in stacks)


def _scratch(problem: L2Problem, stack: Law) -> int:
    """Return the memory per expert of the method that scores the stack's laws."""
    problem = problem.replace(law=stack, observations=stack.size)
    return math.ceil(problem.choose().scratch_for(problem))


def work(problem: L2Problem, stacks: Stacks) -> int:
    """Return how many numbers an intermediate array holds for one period."""
    pairs = sum(map(_count, stacks)) ** 2
    if not _shares_points(problem, stacks):
        return pairs * max(_scratch(problem, stack) for stack in stacks)
    points = NODES**problem.dim if problem.nodes is None else len(problem.nodes.z)
    return max(pairs, points * _point_work(problem, stacks))


def terms(problem: L2Problem, stacks: Stacks) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    """Return `gram` and `linear` for the problem's one observation, in the order of the stacks."""

    def each(fn: Callable[[L2Problem], Array], problem: L2Problem) -> Array:
        def of_stack(stack: Law) -> Array:
            return map_items(lambda a: fn(problem.replace(law=a)), stack, _scratch(problem, stack))

        return jnp.concatenate([of_stack(stack).ravel() for stack in stacks])

    if not _shares_points(problem, stacks):
        # An inner product is half of the two squared lengths less the squared distance.
        scores, norm = each(L2Problem.solve, problem), problem.replace(y=None, is_divergence=True)
        own = each(L2Problem.solve, norm) if problem.reduced else scores
        return (own[:, None] + own[None] - _distances(norm, stacks)) / 2, scores - own
    ready = [jax.vmap(lambda law: prepared(law, problem.kernel))(stack) for stack in stacks]
    if problem.nodes is None:
        products = gram.by_quadrature(problem, ready)
    else:
        products = gram.on_nodes(problem, ready, _point_work(problem, stacks))
    if problem.kernel.is_pointwise:
        return products, each(L2Problem.term_at_y, problem)
    if problem.reduced:
        return products[:-1, :-1], -2 * products[:-1, -1]
    return products, jnp.zeros_like(products[0])


def _distances(problem: L2Problem, stacks: Stacks) -> Array:
    """Return the matrix of divergences ∫ (g_i − g_j)² h between the experts."""
    if _has_closed_forms(problem, stacks):
        shared = gram.table_of(partial(closed_forms.overlap, kernel=problem.kernel), stacks)
        return shared.diagonal()[:, None] + shared.diagonal()[None] - 2 * shared

    def between(i: int, j: int) -> Array:
        """Return the divergences between two stacks, with zeros on and below the diagonal."""
        both = stacks[i], stacks[j]
        wanted = np.full(tuple(map(_count, both)), i <= j)
        pairs = np.nonzero(np.triu(wanted, 1) if i == j else wanted)
        values = jnp.zeros(wanted.shape, float_types(both)[1])

        def distance(pair: tuple[Array, ...]) -> Array:
            law, truth = (jax.tree.map(itemgetter(k), a) for a, k in zip(both, pair, strict=True))
            return problem.replace(law=law, truth=truth).solve()

        if not pairs[0].size:
            return values
        scratch = sum(_scratch(problem, stack) for stack in both)
        return values.at[pairs].set(map_items(distance, tuple(map(jnp.asarray, pairs)), scratch))

    upper = jnp.block([[between(i, j) for j in range(len(stacks))] for i in range(len(stacks))])
    return upper + upper.T
