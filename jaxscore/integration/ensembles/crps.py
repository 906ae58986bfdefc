"""The CRPS of ensembles, E|X − y| − E|X − X′| / 2.

While the members keep their order it is linear in them: Σ slope × (x − y), where a member's slope
is its weight times sign(x − y) less its signed rank. So the value and the gradient are one job.
"""

import itertools
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import map_scores
from jaxscore.core.derivatives import is_zero, with_derivatives_of
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import total
from jaxscore.integration.ensembles import ranks
from jaxscore.integration.ensembles.blocks import Block, over_blocks
from jaxscore.integration.ensembles.ranks import MOST_UNROLLED, sign_of_difference, signed_ranks
from jaxscore.integration.integrand import equal_pair_divisor
from jaxscore.integration.problem import Cases, Options, Problem
from jaxscore.special.sorting import sorted_columns, sorted_rows
from jaxscore.special.tables import materialised
from jaxscore.weights._measures import Product

FEWEST_SORTED = 129  # members, from which a CPU finds the value alone sooner by sorting
_FEWEST_FOR_A_NETWORK = 2048  # cases, below which its compilation would never be repaid
_FEW_PAIRS = 2**19  # in all, for which the plain form's quick compilation matters more


def score(p: Problem) -> Float[Array, " T"]:
    """By the quickest way for this many members and cases, on this device."""
    cases, options = p.cases, p.options
    inputs = cases, p.measure.mirrored() if options.mirrored else p.measure
    count, equal = cases.members.shape[1], cases.weights is None and not options.omit_nan
    rows = max(count // 4, 1)  # sorting needs long rows more than a warm cache
    if on_accelerator() and equal and ranks.are_from_pairs(count):
        return map_scores(partial(_of_equals, options), count / 8, *inputs)
    if on_accelerator():
        return over_blocks(_of_block, options, count, inputs)
    if options.is_sorted or (equal and count <= MOST_UNROLLED):
        plain = partial(_of_equals, options)
        if options.is_sorted or len(cases.y) < _FEWEST_FOR_A_NETWORK:
            return plain(*inputs)
        return with_derivatives_of(lambda a: plain(*a), partial(_in_one_pass, options), inputs)
    plain = partial(over_blocks, _of_block, options, count if ranks.are_from_pairs(count) else rows)
    if count <= MOST_UNROLLED and not options.omit_nan and len(cases.y) >= _FEWEST_FOR_A_NETWORK:
        return with_derivatives_of(plain, partial(_in_one_pass, options), inputs)
    if count < FEWEST_SORTED:
        return plain(inputs)
    by_gaps = partial(over_blocks, partial(_by_gaps, equal), options, rows)
    return with_derivatives_of(plain, by_gaps, inputs)


def _of_block(block: Block, measure: Product) -> Array:
    (x,), probs, (y,), divisor, _ = block
    gaps = measure.axes[0].mass(y[None], x)
    signs = divisor[None] * sign_of_difference(x, y[None])
    return _signed_sum(0, probs * gaps, signs, x, probs) / divisor


def _of_equals(options: Options, cases: Cases, measure: Product) -> Array:
    """With the members last, as they were given, so that nothing is copied."""
    x, y = cases.members[..., 0], cases.y
    count = x.shape[1]
    divisor, gaps = count * equal_pair_divisor(count, options.fair), x - y
    if not measure.is_flat:  # which must not hide a value that is not finite
        ends = (jnp.where(jnp.isfinite(a), a, 0.0) for a in (y, x))
        gaps = measure.axes[0].mass(*ends) + lax.stop_gradient(0 * gaps)
    signs = divisor * sign_of_difference(x, y)
    if options.is_sorted:
        value = (gaps * (signs - jnp.arange(1 - count, count, 2, x.dtype)[None])).sum(1)
    else:
        value = _signed_sum(1, gaps, signs, x, None)
    return masked(value / (count * divisor), jnp.isfinite(value))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _signed_sum(axis: int, gaps: Array, signs: Array, x: Array, weights: Array | None) -> Array:
    """Σ gaps × (signs − signed ranks), over the members."""
    if x.size * x.shape[axis] <= _FEW_PAIRS:
        return (gaps * (signs - ranks.by_broadcasting(x, weights, axis))).sum(axis)
    return _sum(gaps * (signs - signed_ranks(x, weights, axis)), axis)


def _signed_sum_jvp(axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    gaps, signs, x, weights = primals
    slopes = materialised(signs, lambda signs: signs - signed_ranks(x, weights, axis))
    value = _sum(gaps * slopes, axis)
    factors = (lambda: slopes, lambda: gaps, None, lambda: signed_ranks(x, gaps, axis))
    parts = (
        (factor() * change).sum(axis)
        for factor, change in zip(factors, tangents, strict=True)
        if factor and change is not None and not is_zero(change)
    )
    return value, sum(parts, jnp.zeros_like(value))


_signed_sum.defjvp(_signed_sum_jvp, symbolic_zeros=True)


def _sum(terms: Array, axis: int) -> Array:
    """A CPU is slow to reduce a short last axis."""
    unrolled = axis == 1 and not on_accelerator()
    return total(jnp.unstack(terms, axis=1)) if unrolled else terms.sum(axis)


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
        across = rank * (count - rank) / count**2
    else:
        across = _running_sums(w[:-1]) * _running_sums(w[1:], reverse=True)
    return miss - (across * (x[1:] - x[:-1])).sum(0) / divisor


def _running_sums(rows: Array, reverse: bool = False) -> Array:
    """A row at a time is several times faster on a CPU than `cumsum`."""
    return lax.scan(lambda a, b: (a + b,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]
