"""The CRPS of a batch of ensembles in one variable, each against one observation.

The CRPS is E|X − y| − E|X − X′| / 2. Under a weight h the same formula holds, once each distance is
replaced by the mass of h between its two ends.

While the members keep their order, the score is linear in them. It is Σ gradient × (x − y), where a
member's gradient is its probability times the difference between sign(x − y) and its signed rank.
So one computation gives both the value and the gradient, in `by_ranks` and `by_table`.

When no gradient is wanted, a CPU is faster by sorting. E|X − X′| / 2 is then ∫ F (1 − F), a sum
over the gaps between neighbouring members. `by_network` does this for many small ensembles, and
`by_gaps` for large ones.
"""

import itertools
from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import is_at_least, masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.core.points import total
from jaxscore.engine.ensembles.blocks import Block, Rows, over_blocks
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.engine.ensembles.counts import MOST_UNROLLED_MEMBERS
from jaxscore.engine.ensembles.fair import equal_pair_divisor
from jaxscore.engine.l2.problem import CrpsOfEnsembles
from jaxscore.engine.l2.ranks import MOST_PAIRED, signed_ranks
from jaxscore.runtime.batches import map_scores
from jaxscore.runtime.operations import (
    LONGEST_FUSED,
    fused_sum,
    sign_of_difference,
    sorted_columns,
    sorted_rows,
)
from jaxscore.weights._measures import Product

FEWEST_SORTED = 129  # from this many members on, a CPU finds the value alone faster by sorting
_FEWEST_FOR_A_NETWORK = 2048  # with fewer cases, a network would not repay its compilation

_Ranking = Callable[[Array, Array | None], Array]  # the signed ranks of members with some weights
_Inputs = tuple[Array, Array | None, Array, Array, Array]  # gaps, probs, divisor, members and y


def covers(problem: CrpsOfEnsembles) -> bool:
    return not problem.event_shape


def suits_a_network(problem: CrpsOfEnsembles) -> bool:
    """Return whether there are many ensembles, each small enough to unroll its sort."""
    few = problem.count <= MOST_UNROLLED_MEMBERS and not problem.options.omit_nan
    return covers(problem) and few and is_at_least(problem.cases.y.shape[0], _FEWEST_FOR_A_NETWORK)


def suits_sorting(problem: CrpsOfEnsembles) -> bool:
    return covers(problem) and problem.count >= FEWEST_SORTED and not problem.is_sorted


def cpu_scratch(problem: CrpsOfEnsembles) -> float:
    """Return the memory per case on a CPU. It is understated, to make the blocks longer.

    Counting needs no blocks to be fast, and sorting needs long rows more than a warm cache.
    """
    is_counted = problem.has_equal_members and problem.count <= MOST_PAIRED
    return problem.count / (1024 if is_counted else 4)


def accelerator_scratch(problem: CrpsOfEnsembles) -> float:
    return problem.count / (8 if problem.has_equal_members and problem.count <= MOST_PAIRED else 1)


def by_ranks(problem: CrpsOfEnsembles, scratch: float, longest_table: int = LONGEST_FUSED) -> Array:
    """Return the CRPS from the members' signed ranks, which also give its gradient."""
    ranking = _ranks_in_order if problem.is_sorted else partial(signed_ranks, longest_table)
    return map_scores(partial(_from_ranks, problem.options, ranking), scratch, *_inputs(problem))


def by_table(problem: CrpsOfEnsembles, scratch: float) -> Array:
    """Return `by_ranks` with all pairs in one reduction, which an accelerator fuses."""
    return by_ranks(problem, scratch, MOST_PAIRED)


def by_network(problem: CrpsOfEnsembles, scratch: float) -> Array:
    """Return the CRPS by a sorting network. If it is differentiated, `by_ranks` takes over."""
    return problem.with_gradient_of(by_ranks, scratch, _in_one_pass)


def by_gaps(problem: CrpsOfEnsembles, scratch: float) -> Array:
    """Return the CRPS by sorting. If it is differentiated, `by_ranks` takes over."""
    of_block = partial(_from_gaps, problem.has_equal_members)
    alone = partial(over_blocks, of_block, problem.options, problem.count // 4)
    return problem.with_gradient_of(by_ranks, scratch, lambda one: alone(_inputs(one)))


def _inputs(problem: CrpsOfEnsembles) -> tuple[Cases, Product]:
    """Return the cases and the weight as they were given. The CRPS is unchanged by reflection."""
    measure = problem.measure
    return problem.cases, measure.mirrored() if problem.options.mirrored else measure


def _ranks_in_order(x: Array, weights: Array | None) -> Array:
    """Return the signed ranks of equally weighted members that are already sorted."""
    return jnp.arange(1 - x.shape[1], x.shape[1], 2, x.dtype)[None]


def _from_ranks(options: Options, ranking: _Ranking, cases: Cases, measure: Product) -> Array:
    """Return the CRPS of one block of cases, with its gradient attached."""
    rows, valid = Rows.of(cases, options)
    x, y = rows.members[..., 0], rows.y
    gaps = x - y
    if not measure.is_flat:  # adding 0 * gaps keeps a value that is not finite from being hidden
        ends = (jnp.where(jnp.isfinite(a), a, 0.0) for a in (y, x))
        gaps = measure.axes[0].mass(*ends) + lax.stop_gradient(0 * gaps)
    inputs = gaps, rows.probs, rows.divisor, *lax.stop_gradient((x, y))
    value = with_gradient(partial(_value_and_gradients, options.fair, ranking), inputs)
    return masked(value, valid)


def _value_and_gradients(fair: float, ranking: _Ranking, inputs: _Inputs) -> tuple[Array, object]:
    """Return the CRPS, and its gradient in each of the inputs.

    `gaps` is the mass of h from y to each member. The members x and y supply only the order.
    """
    gaps, probs, divisor, x, y = inputs
    count, signs = x.shape[1], sign_of_difference(x, y)
    if probs is None:
        pairs, ranks = count * equal_pair_divisor(count, fair), ranking(x, None)
        in_gaps = (pairs * signs - ranks) * (1 / (count * pairs))
        return fused_sum(in_gaps * gaps, 1), (in_gaps, None, None, None, None)
    ranks, inverse = ranking(x, probs), 1 / divisor[:, None]
    weighted_ranks = probs * inverse * ranks
    in_gaps = probs * signs - weighted_ranks
    in_probs = gaps * signs - (gaps * ranks - ranking(x, probs * gaps)) * inverse
    in_divisor = fused_sum(weighted_ranks * gaps, 1) / divisor
    return fused_sum(in_gaps * gaps, 1), (in_gaps, in_probs, in_divisor, None, None)


def _in_one_pass(problem: CrpsOfEnsembles) -> Array:
    """Return the CRPS by steps that are elementwise in the cases, which XLA fuses into one."""
    cases, measure = _inputs(problem)
    count, fair, observed = problem.count, problem.options.fair, cases.y[:, 0]
    # Float32 sorts twice as fast, and XLA cancels this conversion against the one that widened it.
    narrow = problem.float32_members and measure.is_flat and cases.weights is None
    members = cases.members.astype(jnp.float32) if narrow else cases.members
    x = [members[:, i, 0] for i in range(count)]
    valid = jnp.isfinite(sum(jnp.abs(member.astype(observed.dtype) - observed) for member in x))
    if not measure.is_flat:
        observed, *x = (measure.axes[0].mass(x[0], z) for z in (observed, *x))
    if cases.weights is not None:
        weights = [cases.weights[:, i] for i in range(count)]
        return masked(_of_unequal_columns(fair, x, weights, observed), valid)
    return masked(_of_equal_columns(fair, x, observed), valid)


def _of_equal_columns(fair: float, x: list[Array], y: Array) -> Array:
    """Return the CRPS of equally weighted members, each given as an array over the cases.

    The members must be finite. They are sorted in their own precision.
    """
    count, ordered = len(x), [member.astype(y.dtype) for member in sorted_columns(x)[0]]
    miss = sum(jnp.abs(member.astype(y.dtype) - y) for member in x) / count
    gaps = enumerate((b - a for a, b in itertools.pairwise(ordered)), start=1)
    spread = sum(gap * (rank * (count - rank)) for rank, gap in gaps)
    return jnp.asarray(miss - spread / (count**2 * equal_pair_divisor(count, fair)))


def _of_unequal_columns(fair: float, x: list[Array], weights: list[Array], y: Array) -> Array:
    """Return the CRPS of weighted members, each given as an array over the cases."""
    valid, inverse = reduce(jnp.logical_and, (w >= 0 for w in weights)), 1 / total(weights)
    x, probs = sorted_columns(x, [w * inverse for w in weights])
    below, above = (list(itertools.accumulate(row)) for row in (probs, probs[::-1]))
    value = total(p * jnp.abs(member - y) for p, member in zip(probs, x, strict=True))
    steps, zero = range(1, len(x)), jnp.zeros_like(y)
    spread = sum(((x[i] - x[i - 1]) * below[i - 1] * above[-1 - i] for i in steps), zero)
    if fair:  # if only one member has positive weight, this divides by zero and gives NaN
        spread *= 1 - fair + fair / (2 * sum((probs[i] * below[i - 1] for i in steps), zero))
    return masked(value - spread, valid)


def _from_gaps(equal: bool, block: Block, measure: Product) -> Array:
    """Return the CRPS of one block, with ∫ F (1 − F) as a sum of positive terms over the gaps."""
    (x,), w, (y,), divisor, _ = block.chained(measure)
    count, miss = len(x), (w * jnp.abs(x - y[None])).sum(0)
    x, w = sorted_rows(x, None if equal else w)
    if equal:
        rank = jnp.arange(1, count, dtype=x.dtype)[:, None]
        across = rank * (count - rank) / float(count) ** 2
    else:
        across = _running_sums(w[:-1]) * _running_sums(w[1:], reverse=True)
    return miss - (across * (x[1:] - x[:-1])).sum(0) / divisor


def _running_sums(rows: Array, reverse: bool = False) -> Array:
    """Return the cumulative sums of the rows. On a CPU, this is much faster than `cumsum`."""
    return lax.scan(lambda a, b: (a + b,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]
