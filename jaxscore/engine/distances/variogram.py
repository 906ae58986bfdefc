"""The variogram score of a batch of ensembles that each have one observation.

The score is Σ w_ij (E|X_i − X_j|^p − |y_i − y_j|^p)². The methods differ in how they visit the
pairs of variables: all at once in a table, one cyclic shift at a time, or as one row per pair.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, is_at_least, is_double, masked
from jaxscore.core.derivatives import with_itself
from jaxscore.engine.distances import variogram_gradient
from jaxscore.engine.distances.problem import VariogramOfEnsembles
from jaxscore.engine.distances.variogram_terms import both_ways, excess_of, products_of_pairs
from jaxscore.engine.ensembles.blocks import Block, in_rows, over_blocks
from jaxscore.engine.ensembles.cases import Cases
from jaxscore.engine.ensembles.fair import distinct_pairs, tilt_of_pairs
from jaxscore.runtime.batches import map_blocks, map_scores
from jaxscore.runtime.operations import entries, in_groups
from jaxscore.special.powers import magnitude_to

_MEMBERS_PER_STEP = 25
_MOST_IN_ROWS, _MOST_IN_A_TABLE = 32, 4096  # variables


class _Form(NamedTuple):
    """The settings of the sums over members."""

    order: float
    fair: float
    isolated: bool  # whether XLA is kept from merging the sums, which an accelerator needs


def fits_a_table(problem: VariogramOfEnsembles) -> bool:
    return problem.dim <= _MOST_IN_A_TABLE


def is_fair(problem: VariogramOfEnsembles) -> bool:
    return bool(problem.options.fair)


def suits_rows(problem: VariogramOfEnsembles) -> bool:
    is_tall = problem.count > _MEMBERS_PER_STEP and problem.dim <= _MOST_IN_ROWS
    return is_tall and is_at_least(problem.cases.y.shape[0], 64)


def table_scratch(problem: VariogramOfEnsembles) -> float:
    count, dim, fair = problem.count, problem.dim, problem.options.fair
    is_stored = fair or problem.cases.weights is not None  # several sums then share their terms
    return dim * (count * dim / 16 if is_stored else max(count / 2, dim)) * (2 if fair else 1)


def shift_scratch(problem: VariogramOfEnsembles) -> int:
    return problem.count * problem.dim // 2


def gradient_scratch(problem: VariogramOfEnsembles) -> float:
    count, dim = problem.count, problem.dim
    return dim * (count if problem.pair_weights is None else max(count, dim / 2)) / 16


def by_table(problem: VariogramOfEnsembles, scratch: float) -> Array:
    """Return the score from the whole table of pairs of variables."""
    of_block = partial(_by_table, _Form(problem.order, problem.options.fair, True))
    return over_blocks(of_block, problem.options, scratch, (problem.cases, problem.pair_weights))


def by_shifts(problem: VariogramOfEnsembles, scratch: float) -> Array:
    """Return the score, which may be fair, one cyclic shift of the variables at a time."""
    of_block = partial(_by_shifts, _Form(problem.order, problem.options.fair, False))
    return over_blocks(of_block, problem.options, scratch, (problem.cases, problem.pair_weights))


def by_gradient(problem: VariogramOfEnsembles, scratch: float) -> Array:
    """Return the plain score, with a gradient that is derived by hand."""
    of_block = partial(variogram_gradient.of_block, problem.order, problem.options)
    return map_scores(of_block, scratch, problem.cases, problem.pair_weights)


def by_rows(problem: VariogramOfEnsembles, scratch: float) -> Array:
    """Return the score with each pair visited once. For a gradient, `by_gradient` takes over."""

    def without_gradient(problem: VariogramOfEnsembles) -> Array:
        order, cases, weights = problem.order, problem.cases, problem.pair_weights
        work = min(problem.dim**2 + 28, 128)
        if problem.has_equal_members:
            return map_blocks(partial(_of_equal_members, order, weights), in_rows(cases), work)
        return over_blocks(partial(_by_rows, order), problem.options, work, (cases, weights))

    return problem.with_gradient_of(by_gradient, scratch, without_gradient)


def _of_equal_members(order: float, pair_weights: Array | None, cases: Cases) -> Array:
    """Return the scores of equally weighted members, for a call that is not differentiated.

    Bad values need no placeholders, because each spoils only its own case's score.
    """
    y = cases.y.T
    x = cases.members.T.reshape(-1, *y.shape).swapaxes(0, 1)
    block = Block(x, jnp.full_like(x[0], 1 / x.shape[1]), y, jnp.ones_like(y[0]), None)
    value = _by_rows(order, block, pair_weights)
    return masked(value, jnp.isfinite(value))


class _Variables(NamedTuple):
    """The members and observations of a block, with the variables on the leading axes."""

    members: Float[Array, "*variables N B"]
    y: Float[Array, "*variables 1 B"]

    @classmethod
    def of(cls, block: Block) -> "_Variables":
        return cls(block.members, block.y[:, None])


def _squares(form: _Form, probs: Array, a: _Variables, b: _Variables) -> Array:
    """Return the term of each pair of a variable of `a` and one of `b`, which broadcast."""
    order, points = form.order, (a.members, b.members, a.y, b.y)

    def over_members(fn: Callable[[Array], Array], weights: Array) -> Array:
        @partial(jax.checkpoint, prevent_cse=form.isolated)
        def reduced(weights: Array, *points: Array) -> Array:
            excess = excess_of(order, *points)
            return fn(lax.broadcast_to_rank(weights, excess.ndim) * excess)

        return reduced(weights, *points)

    total = partial(jnp.sum, axis=-2)
    if form.fair and form.isolated:  # XLA is slow to compile these into each of the sums
        probs, points = lax.optimization_barrier((probs, points))
    plain = over_members(total, probs) ** 2
    if not form.fair:
        return plain
    # Each member is paired with the others only. Subtracting its own square would cancel for an
    # outlier. The last term is zero unless the members' weights are unequal.
    products = over_members(products_of_pairs, probs)
    fair = divide(products, lax.broadcast_to_rank(distinct_pairs(probs), plain.ndim))
    observed = magnitude_to(a.y - b.y, order)[..., 0, :]
    fair -= 2 * observed * over_members(total, tilt_of_pairs(probs))
    return form.fair * fair + (1 - form.fair) * plain


def _by_shifts(form: _Form, block: Block, pair_weights: Array | None) -> Array:
    """Pair the variables with each cyclic shift of them, so the gradient needs no sum over them."""
    variables, dim = _Variables.of(block), len(block.y)
    twice = jax.tree.map(lambda a: jnp.concatenate([a, a[: dim // 2]]), variables)
    own = jnp.arange(dim)

    @partial(jax.checkpoint, prevent_cse=False)
    def add(value: Array, shift: Array) -> tuple[Array, None]:
        others = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, shift, dim), twice)
        weights = both_ways(pair_weights, own[:, None], (own[:, None] + shift) % dim)
        weights *= jnp.where(2 * shift == dim, 0.5, 1.0)  # that shift visits each pair twice
        return value + (weights * _squares(form, block.probs, variables, others)).sum(0), None

    return lax.scan(add, jnp.zeros_like(block.y[0]), own[1 : dim // 2 + 1])[0]


def _by_table(form: _Form, block: Block, pair_weights: Array | None) -> Array:
    """Sum all pairs of variables in one reduction. The gradient takes a second reduction."""

    def between(a: _Variables, b: _Variables, probs: Array, pair_weights: Array | None) -> Array:
        a, b = (jax.tree.map(partial(jnp.expand_dims, axis=k), v) for k, v in ((1, a), (0, b)))
        weights = 1.0 if pair_weights is None else (pair_weights + pair_weights.T)[..., None] / 2
        return (weights * _squares(form, probs, a, b)).sum((0, 1))

    return with_itself(between, _Variables.of(block), block.probs, pair_weights)


def _by_rows(order: float, block: Block, pair_weights: Array | None) -> Array:
    """Visit each pair of variables once, as a row that runs over the cases."""
    y = block.y
    rows, columns = np.triu_indices(len(y), 1)
    observed = entries(y, rows), entries(y, columns)

    def term(x: Array, other: Array) -> Array:
        if is_double(x):
            return magnitude_to(x - other, order)
        return excess_of(order, x, other, *observed)

    @partial(jax.jit, inline=True)  # so that it is traced once for all the members
    def weighted(x: Array, prob: Array) -> Array:
        return prob[None] * term(entries(x, rows), entries(x, columns))

    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return sum(map(weighted, *map(jnp.unstack, group)), total), None

    groups = in_groups((block.members.swapaxes(0, 1), block.probs), _MEMBERS_PER_STEP)
    excess = lax.scan(add, -term(*observed), groups)[0]
    return (both_ways(pair_weights, rows[:, None], columns[:, None]) * excess**2).sum(0)
