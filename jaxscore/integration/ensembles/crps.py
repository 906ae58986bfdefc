"""The CRPS of ensembles, E|X − y| − E|X − X′| / 2.

While the members keep their order the score is linear in them. It is Σ gradient × (x − y), where a
member's gradient is its probability times the difference between sign(x − y) and its signed rank.
So one computation gives both the value and the gradient. A CPU finds the value alone by sorting.
"""

import itertools
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_at_least, masked
from jaxscore.core.batches import map_scores
from jaxscore.core.derivatives import with_derivatives_of, with_gradient
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import total
from jaxscore.integration.ensembles.blocks import Block, Rows, over_blocks
from jaxscore.integration.ensembles.ranks import MOST_PAIRED, sign_of_difference, signed_ranks
from jaxscore.integration.integrand import equal_pair_divisor
from jaxscore.integration.problem import Cases, Options, Problem
from jaxscore.special.sorting import sorted_columns, sorted_rows
from jaxscore.special.sums import fused_sum
from jaxscore.weights._measures import Product

FEWEST_SORTED = 129  # members, from which a CPU finds the value alone sooner by sorting
MOST_UNROLLED = 64  # members; beyond this, one kernel for them all compiles for too long
_FEWEST_FOR_A_NETWORK = 2048  # cases, below which its compilation would never be repaid


def score(p: Problem) -> Float[Array, " T"]:
    """Return the CRPS of each case."""
    cases, options = p.cases, p.options
    inputs = cases, p.measure.mirrored() if options.mirrored else p.measure
    count, equal = cases.members.shape[1], cases.weights is None and not options.omit_nan
    if on_accelerator():
        work = count / 8 if equal and count <= MOST_PAIRED else count
    else:  # counting needs no blocks to be fast, and sorting needs long rows more than a warm cache
        work = count / (1024 if equal and count <= MOST_PAIRED else 4)

    def by_ranks(inputs: tuple[Cases, Product]) -> Array:
        return map_scores(partial(_by_ranks, options), work, *inputs)

    if on_accelerator() or options.is_sorted:
        return by_ranks(inputs)
    many = is_at_least(cases.y.shape[0], _FEWEST_FOR_A_NETWORK)
    if count <= MOST_UNROLLED and many and not options.omit_nan:
        return with_derivatives_of(by_ranks, partial(_in_one_pass, options), inputs)
    if count < FEWEST_SORTED:
        return by_ranks(inputs)
    by_gaps = partial(over_blocks, partial(_by_gaps, equal), options, count // 4)
    return with_derivatives_of(by_ranks, by_gaps, inputs)


def _by_ranks(options: Options, cases: Cases, measure: Product) -> Array:
    rows, valid = Rows.of(cases, options)
    x, y = rows.members[..., 0], rows.y
    gaps = x - y
    if not measure.is_flat:  # whose mass must not hide a value that is not finite
        ends = (jnp.where(jnp.isfinite(a), a, 0.0) for a in (y, x))
        gaps = measure.axes[0].mass(*ends) + lax.stop_gradient(0 * gaps)
    inputs = gaps, rows.probs, rows.divisor, *lax.stop_gradient((x, y))
    return masked(with_gradient(partial(_value_and_gradients, options), inputs), valid)


def _value_and_gradients(options: Options, inputs: Any) -> tuple[Array, Any]:
    """The members and y give only the order. `gaps` is the weight's mass from y to each member."""
    gaps, probs, divisor, x, y = inputs
    count, signs = x.shape[1], sign_of_difference(x, y)
    if probs is None:
        pairs = count * equal_pair_divisor(count, options.fair)
        in_order = jnp.arange(1 - count, count, 2, x.dtype)[None]
        ranks = in_order if options.is_sorted else signed_ranks(x, None)
        in_gaps = (pairs * signs - ranks) * (1 / (count * pairs))
        return fused_sum(in_gaps * gaps, 1), (in_gaps, None, None, None, None)
    ranks, inverse = signed_ranks(x, probs), 1 / divisor[:, None]
    pulls = probs * inverse * ranks
    in_gaps = probs * signs - pulls
    in_probs = gaps * signs - (gaps * ranks - signed_ranks(x, probs * gaps)) * inverse
    in_divisor = fused_sum(pulls * gaps, 1) / divisor
    return fused_sum(in_gaps * gaps, 1), (in_gaps, in_probs, in_divisor, None, None)


def _in_one_pass(options: Options, inputs: tuple[Cases, Product]) -> Array:
    """`_by_gaps`, elementwise in the cases, so that XLA makes one kernel of it."""
    cases, measure = inputs
    count, observed = cases.members.shape[1], cases.y[:, 0]
    # Float32 sorts twice as fast, and XLA cancels this conversion against the one that widened it.
    narrow = options.float32_members and measure.is_flat and cases.weights is None
    members = cases.members.astype(jnp.float32) if narrow else cases.members
    x = [members[:, i, 0] for i in range(count)]
    valid = jnp.isfinite(sum(jnp.abs(member.astype(observed.dtype) - observed) for member in x))
    if not measure.is_flat:
        observed, *x = (measure.axes[0].mass(x[0], z) for z in (observed, *x))
    if cases.weights is not None:
        weights = [cases.weights[:, i] for i in range(count)]
        return masked(_of_unequal_columns(options.fair, x, weights, observed), valid)
    return masked(_of_columns(options.fair, x, observed), valid)


def _of_columns(fair: float, x: list[Array], y: Array) -> Array:
    """Of equal, finite members, each an array of cases. They are sorted in their own precision."""
    count, ordered = len(x), [member.astype(y.dtype) for member in sorted_columns(x)[0]]
    miss = sum(jnp.abs(member.astype(y.dtype) - y) for member in x) / count
    gaps = enumerate((b - a for a, b in itertools.pairwise(ordered)), start=1)
    spread = sum(gap * (rank * (count - rank)) for rank, gap in gaps)
    return jnp.asarray(miss - spread / (count**2 * equal_pair_divisor(count, fair)))


def _of_unequal_columns(fair: float, x: list[Array], weights: list[Array], y: Array) -> Array:
    valid, inverse = reduce(jnp.logical_and, (w >= 0 for w in weights)), 1 / total(weights)
    x, probs = sorted_columns(x, [w * inverse for w in weights])
    below, above = (list(itertools.accumulate(row)) for row in (probs, probs[::-1]))
    value = total(p * jnp.abs(member - y) for p, member in zip(probs, x, strict=True))
    steps, zero = range(1, len(x)), jnp.zeros_like(y)
    spread = sum(((x[i] - x[i - 1]) * below[i - 1] * above[-1 - i] for i in steps), zero)
    if fair:  # whose divisor is zero, and so the score NaN, for one member of positive weight
        spread *= 1 - fair + fair / (2 * sum((probs[i] * below[i - 1] for i in steps), zero))
    return masked(value - spread, valid)


def _by_gaps(equal: bool, block: Block, measure: Product) -> Array:
    """E|X − X′| / 2 is ∫ F (1 − F), a sum of positive terms over the gaps between members."""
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
    """A row at a time is several times faster on a CPU than `cumsum`."""
    return lax.scan(lambda a, b: (a + b,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]
