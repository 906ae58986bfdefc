"""One period's L² score of a pool of forecasts, as the quadratic η′ gram η + linear′ η."""

import math
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import float_types
from jaxscore.core.batches import map_items
from jaxscore.forecasts.law import Law
from jaxscore.integration.l2 import closed_forms, gram
from jaxscore.integration.panels import NODES
from jaxscore.integration.pointwise import term_at_y
from jaxscore.integration.problem import Kind, Problem
from jaxscore.integration.tabulated import prepared
from jaxscore.scores import conditions, methods

Terms = tuple[Float[Array, "N N"], Float[Array, " N"]]


def _count(stack: Law) -> int:
    return len(jax.tree.leaves(stack)[0])


def _is_closed(p: Problem, stacks: list[Law]) -> bool:
    return all(conditions.closed_form(p.replace(law=stack)) for stack in stacks)


def _shares_points(p: Problem, stacks: list[Law]) -> bool:
    """Members would cut the plane into too many tiles, and have exact sums over pairs."""
    smooth = p.dim <= 2 and not any(stack.has_atoms for stack in stacks)
    return p.nodes is not None or (smooth and not _is_closed(p, stacks))


def _point_work(p: Problem, stacks: list[Law]) -> int:
    return sum(_count(stack) * p.kernel._work(stack) for stack in stacks)


def _scratch(p: Problem, stack: Law) -> int:
    p = p.replace(law=stack, observations=stack.size)
    return math.ceil(methods.choose(p).scratch(p))


def work(p: Problem, stacks: list[Law]) -> int:
    """The numbers in an intermediate for one period."""
    pairs = sum(map(_count, stacks)) ** 2
    if not _shares_points(p, stacks):
        return pairs * max(_scratch(p, stack) for stack in stacks)
    return max(
        pairs, (NODES**p.dim if p.nodes is None else len(p.nodes.z)) * _point_work(p, stacks)
    )


def terms(p: Problem, stacks: list[Law]) -> Terms:
    """For the one observation in `p`. Each of `stacks` has several experts on a first axis."""

    def each(fn: Callable[[Problem], Array], p: Problem) -> Array:
        parts = (map_items(lambda law: fn(p.replace(law=law)), a, _scratch(p, a)) for a in stacks)
        return jnp.concatenate([part.ravel() for part in parts])

    if not _shares_points(p, stacks):
        # An inner product is half of the two squared lengths less the squared distance.
        scores, norm = each(methods.solve, p), p.replace(y=None, kind=Kind.L2_DISTANCE)
        own = each(methods.solve, norm) if p.options.reduced else scores
        return (own[:, None] + own[None] - _distances(norm, stacks)) / 2, scores - own
    ready = [jax.vmap(lambda law: prepared(law, p.kernel))(stack) for stack in stacks]
    if p.nodes is None:
        products = gram.by_quadrature(p, ready)
    else:
        products = gram.on_nodes(p, ready, _point_work(p, stacks))
    if p.kernel._is_pointwise:
        return products, each(term_at_y, p)
    if p.options.reduced:
        return products[:-1, :-1], -2 * products[:-1, -1]
    return products, jnp.zeros_like(products[0])


def _distances(p: Problem, stacks: list[Law]) -> Array:
    """∫ (g_i − g_j)² h."""
    if _is_closed(p, stacks):
        overlap = partial(closed_forms.overlap, kernel=p.kernel)
        table = jax.vmap(jax.vmap(overlap, (None, 0)), (0, None))
        shared = jnp.block([[table(a, b) for b in stacks] for a in stacks])
        return shared.diagonal()[:, None] + shared.diagonal()[None] - 2 * shared

    def between(i: int, j: int) -> Array:
        both = stacks[i], stacks[j]
        wanted = np.full(tuple(map(_count, both)), i <= j)
        pairs = np.nonzero(np.triu(wanted, 1) if i == j else wanted)
        values = jnp.zeros(wanted.shape, float_types(both)[1])

        def distance(pair: Any) -> Array:
            law, truth = (jax.tree.map(itemgetter(k), a) for a, k in zip(both, pair, strict=True))
            return methods.solve(p.replace(law=law, truth=truth))

        if not pairs[0].size:
            return values
        scratch = sum(_scratch(p, stack) for stack in both)
        return values.at[pairs].set(map_items(distance, tuple(map(jnp.asarray, pairs)), scratch))

    upper = jnp.block([[between(i, j) for j in range(len(stacks))] for i in range(len(stacks))])
    return upper + upper.T
