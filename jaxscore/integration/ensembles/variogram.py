"""The variogram score, Σ w_ij (E|X_i − X_j|^p − |y_i − y_j|^p)², with an ensemble per case."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, is_at_least, is_double, masked
from jaxscore.core.batches import map_blocks, map_scores
from jaxscore.core.derivatives import with_derivatives_of, with_itself
from jaxscore.core.platforms import on_accelerator
from jaxscore.integration.ensembles import variogram_gradient
from jaxscore.integration.ensembles.blocks import Block, in_rows, over_blocks
from jaxscore.integration.ensembles.variogram_terms import both_ways, excess_of, products_of_pairs
from jaxscore.integration.integrand import distinct_pairs, tilt_of_pairs
from jaxscore.integration.problem import Cases, Options, Problem
from jaxscore.special.powers import magnitude_to
from jaxscore.special.tables import entries

_MEMBERS_A_STEP = 25
_MOST_IN_ROWS, _MOST_IN_A_TABLE = 64, 4096  # variables


def of_cases(p: Problem) -> Float[Array, " T"]:
    """By the quickest way for this many variables and cases, on this device."""
    cases, count, dim = p.cases.members.shape
    options, inputs = p.options, (p.cases, p.pair_weights)
    if on_accelerator() and dim <= _MOST_IN_A_TABLE:
        shared = options.fair or p.cases.weights is not None  # several sums, whose terms are stored
        work = dim * (count * dim / 16 if shared else max(count / 2, dim))
        work *= 2 if options.fair else 1
        return over_blocks(partial(_by_table, options), options, work, inputs)
    plain = partial(over_blocks, partial(_by_shifts, options), options, count * dim // 2)
    if options.fair:
        return plain(inputs)
    work = min(dim**2 + 28, 128)

    def differentiated(inputs: Any) -> Array:
        held = dim * (count if p.pair_weights is None else max(count, dim / 2)) / 16
        return map_scores(partial(variogram_gradient.of_block, options), held, *inputs)

    def by_rows(inputs: Any) -> Array:
        if inputs[0].weights is not None or options.omit_nan:
            return over_blocks(partial(_by_rows, options.power), options, work, inputs)
        return map_blocks(partial(_of_equals, options.power, inputs[1]), in_rows(inputs[0]), work)

    if dim > _MOST_IN_ROWS or not is_at_least(cases, 64):
        return differentiated(inputs)
    return with_derivatives_of(differentiated, by_rows, inputs)


def _of_equals(order: float, pair_weights: Array | None, cases: Cases) -> Array:
    """With no derivative to protect, a bad value can be left to spoil its own score."""
    y = cases.y.T
    x = cases.members.T.reshape(-1, *y.shape).swapaxes(0, 1)
    block = Block(x, jnp.full_like(x[0], 1 / x.shape[1]), y, jnp.ones_like(y[0]), None)
    value = _by_rows(order, block, pair_weights)
    return masked(value, jnp.isfinite(value))


class _Variables(NamedTuple):
    """Some variables of a block, on the leading axes."""

    members: Float[Array, "*variables N B"]
    y: Float[Array, "*variables 1 B"]

    @classmethod
    def of(cls, block: Block) -> "_Variables":
        return cls(block.members, block.y[:, None])


def _squares(options: Options, probs: Array, a: _Variables, b: _Variables) -> Array:
    """Return the term of each pair of a variable of `a` and one of `b`, which broadcast."""
    order, points = options.power, (a.members, b.members, a.y, b.y)

    def over_members(fn: Callable[[Array], Array], weights: Array) -> Array:
        @partial(jax.checkpoint, prevent_cse=on_accelerator())
        def reduced(weights: Array, *points: Array) -> Array:
            excess = excess_of(order, *points)
            return fn(lax.broadcast_to_rank(weights, excess.ndim) * excess)

        return reduced(weights, *points)

    total = partial(jnp.sum, axis=-2)
    if options.fair and on_accelerator():  # XLA is slow to compile these into each of the sums
        probs, points = lax.optimization_barrier((probs, points))
    plain = over_members(total, probs) ** 2
    if not options.fair:
        return plain
    # Each member is paired with the others alone. Subtracting its own square would cancel for an
    # outlier. The last term is zero unless the members' weights are unequal.
    fair = divide(
        over_members(products_of_pairs, probs),
        lax.broadcast_to_rank(distinct_pairs(probs), plain.ndim),
    )
    observed = magnitude_to(a.y - b.y, order)[..., 0, :]
    fair -= 2 * observed * over_members(total, tilt_of_pairs(probs))
    return options.fair * fair + (1 - options.fair) * plain


def _by_shifts(options: Options, block: Block, pair_weights: Array | None) -> Array:
    """Each variable against each cyclic shift of them, whose slopes need no sum over variables."""
    variables, dim = _Variables.of(block), len(block.y)
    twice = jax.tree.map(lambda a: jnp.concatenate([a, a[: dim // 2]]), variables)
    own = jnp.arange(dim)

    @partial(jax.checkpoint, prevent_cse=False)
    def add(value: Array, shift: Array) -> tuple[Array, None]:
        others = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, shift, dim), twice)
        weights = both_ways(pair_weights, own[:, None], (own[:, None] + shift) % dim)
        weights *= jnp.where(2 * shift == dim, 0.5, 1.0)  # that shift meets each pair twice
        return value + (weights * _squares(options, block.probs, variables, others)).sum(0), None

    return lax.scan(add, jnp.zeros_like(block.y[0]), own[1 : dim // 2 + 1])[0]


def _by_table(options: Options, block: Block, pair_weights: Array | None) -> Array:
    """All pairs of variables in one reduction, and their slopes in a second."""

    def between(a: _Variables, b: _Variables, probs: Array, pair_weights: Array | None) -> Array:
        a, b = (jax.tree.map(partial(jnp.expand_dims, axis=k), v) for k, v in ((1, a), (0, b)))
        weights = 1.0 if pair_weights is None else (pair_weights + pair_weights.T)[..., None] / 2
        return (weights * _squares(options, probs, a, b)).sum((0, 1))

    return with_itself(between, _Variables.of(block), block.probs, pair_weights)


def _by_rows(order: float, block: Block, pair_weights: Array | None) -> Array:
    """Each pair of variables once, as a row that runs over the cases."""
    (dim, count, _), y = block.members.shape, block.y
    rows, columns = np.triu_indices(dim, 1)
    steps = -(-count // _MEMBERS_A_STEP)
    width = -(-count // steps)
    observed = entries(y, rows), entries(y, columns)

    def in_steps(leaf: Array) -> Array:
        leaf = jnp.pad(leaf, [(0, steps * width - count)] + [(0, 0)] * (leaf.ndim - 1))
        return leaf.reshape(steps, width, *leaf.shape[1:])

    def term(x: Array, other: Array) -> Array:
        return (
            magnitude_to(x - other, order)
            if is_double(x)
            else excess_of(order, x, other, *observed)
        )

    @partial(jax.jit, inline=True)  # so that it is traced once for all the members
    def weighted(x: Array, prob: Array) -> Array:
        return prob[None] * term(entries(x, rows), entries(x, columns))

    def add(total: Array, group: Any) -> tuple[Array, None]:
        return sum(map(weighted, *map(jnp.unstack, group)), total), None

    groups = in_steps(block.members.swapaxes(0, 1)), in_steps(block.probs)
    excess = lax.scan(add, -term(*observed), groups)[0]
    return (both_ways(pair_weights, rows[:, None], columns[:, None]) * excess**2).sum(0)
