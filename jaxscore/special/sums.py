"""Sums over broadcast tables, in forms that XLA computes without storing the table."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.core.platforms import on_accelerator

GROUP = 16  # terms that a CPU adds in one pass
LONGEST_FUSED = 32  # XLA's CPU compiler splits a longer sum, and stores its terms
_TERMS_PER_STEP = 2**26  # on an accelerator


def fused_sum(terms: Array, *axes: int) -> Array:
    """Return `terms.sum(axes)`, in a form that a CPU computes along with the terms."""
    axes = tuple(axis % terms.ndim for axis in axes)
    return terms.sum(axes) if on_accelerator() else _sum_on_a_cpu(axes, terms)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sum_on_a_cpu(axes: tuple[int, ...], terms: Array) -> Array:
    """XLA hands a plain sum to a library, and first stores every broadcast factor of its terms."""
    zero = np.zeros((), terms.dtype)
    if max(terms.shape[axis] for axis in axes) > LONGEST_FUSED:
        return jnp.where(terms == 0, zero, terms).sum(axes)  # a select keeps the terms in one array
    # Subtracting the negative hides the sum from the library, so that nothing is stored.
    return lax.reduce(terms, zero, lambda a, b: lax.sub(a, lax.neg(b)), axes)


@_sum_on_a_cpu.defjvp
def _sum_on_a_cpu_jvp(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _sum_on_a_cpu(axes, *primals), tangents[0].sum(axes)


def group_size(length: int) -> int:
    """Return how many terms `sum_in_groups` should take at once, if each has `length` numbers."""
    return max(_TERMS_PER_STEP // length, 1) if on_accelerator() else GROUP


def sum_in_groups(terms: Callable[..., Any], operands: Any, most: int) -> Any:
    """Sum `terms(*operands)` over the first axis, taking at most `most` entries at a time.

    The last group is filled with zeros, so one operand must be a weight that multiplies each term.
    `terms` may return a tree of arrays.
    """

    def of_group(group: Any) -> Any:
        return jax.tree.map(lambda table: fused_sum(table, 0), terms(*group))

    count = len(jax.tree.leaves(operands)[0])
    if count <= most:
        return of_group(operands)
    steps = -(-count // most)
    width = -(-count // steps)

    def in_groups(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, steps * width - count)] + [(0, 0)] * (leaf.ndim - 1))
        return leaf.reshape(steps, width, *leaf.shape[1:])

    groups, traced_once = jax.tree.map(in_groups, operands), jax.jit(of_group, inline=True)
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), groups)
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced_once.eval_shape(first))

    def add(total: Any, group: Any) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, traced_once(group)), None

    return lax.scan(add, zeros, groups)[0]
