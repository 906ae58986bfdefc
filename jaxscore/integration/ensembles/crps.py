"""The CRPS of ensembles, E|X − y| − E|X − X′| / 2."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import by_platform, tuned_on_cpu
from jaxscore.integration.ensembles.blocks import Block, over_blocks
from jaxscore.integration.ensembles.pair_sums import over_distinct_pairs, work
from jaxscore.integration.problem import Cases, Problem
from jaxscore.special.powers import magnitude_to
from jaxscore.special.sorting import natively_sorted, sorted_columns, sorted_rows
from jaxscore.weights._measures import Product

_MOST_UNROLLED = 64  # beyond this, one kernel for the whole network compiles for too long
_FEWEST_FOR_A_NETWORK = 2048  # cases, below which its compilation would never be repaid
_MOST_PAIRED = 128


def score(p: Problem) -> Float[Array, " T"]:
    """E|X − y| − E|X − X′| / 2, by the quickest way for this many members and cases."""
    cases, options = p.cases, p.options
    measure = p.measure.mirrored() if options.mirrored else p.measure
    count, equal = cases.members.shape[1], cases.weights is None and not options.omit_nan
    sorting = max(count // 4, 1)  # the network needs long rows more than a warm cache
    if count > _MOST_PAIRED:
        plain = partial(over_blocks, _by_ranks, options, sorting)
    else:
        plain = partial(over_blocks, _by_pairs, options, work(count))
    if equal and count <= _MOST_UNROLLED and len(cases.y) >= _FEWEST_FOR_A_NETWORK:
        return tuned_on_cpu(partial(_in_one_pass, options.fair), plain, (cases, measure))
    if count <= _MOST_PAIRED:
        return plain((cases, measure))
    tuned = partial(over_blocks, partial(_by_gaps, equal), options, sorting)
    return tuned_on_cpu(tuned, plain, (cases, measure))


def _in_one_pass(fair: bool, inputs: tuple[Cases, Product]) -> Array:
    """`_by_gaps`, elementwise in the cases, so that XLA makes one kernel of it."""
    (members, _, y), measure = inputs
    count, observed = members.shape[1], y[:, 0]
    x = [members[:, i, 0] for i in range(count)]
    valid = jnp.isfinite(sum(jnp.abs(member - observed) for member in x))
    if not measure.is_flat:
        observed, *x = (measure.axes[0].mass(x[0], z) for z in (observed, *x))
    miss = sum(jnp.abs(member - observed) for member in x) / count
    gaps = enumerate((b - a for a, b in itertools.pairwise(sorted_columns(x))), start=1)
    spread = sum(gap * (rank * (count - rank)) for rank, gap in gaps)
    return masked(jnp.asarray(miss - spread / (count * (count - fair))), valid)


def _by_gaps(equal: bool, block: Block, measure: Product) -> Array:
    """E|X − X′| / 2 is ∫ F (1 − F), a sum of positive terms over the gaps between members."""
    (x,), w, (y,), distinct = block.chained(measure)
    count, miss = len(x), (w * jnp.abs(x - y[None])).sum(0)
    x, w = sorted_rows(x, None if equal else w)
    if equal:
        rank = jnp.arange(1, count, dtype=x.dtype)[:, None]
        across = rank * (count - rank) / count**2
    else:
        across = _running_sums(w[:-1]) * _running_sums(w[1:], reverse=True)
    return miss - (across * (x[1:] - x[:-1])).sum(0) / distinct


def _running_sums(rows: Array, reverse: bool = False) -> Array:
    """A row at a time is several times faster on a CPU than `cumsum`."""
    return lax.scan(lambda a, b: (a + b,) * 2, jnp.zeros_like(rows[0]), rows, reverse=reverse)[1]


def _distance(_: Any, a: Array, b: Array) -> Array:
    return magnitude_to(a - b, 1)


def _by_pairs(block: Block, measure: Product) -> Array:
    (x,), w, (y,), distinct = block.chained(measure)
    pairs = over_distinct_pairs(_distance, None, x, w)
    return (w * _distance(None, x, y[None])).sum(0) - pairs / (2 * distinct)


def _by_ranks(block: Block, measure: Product) -> Array:
    """Linear in the members while their order holds, and tied members get equal slopes."""
    block = block.chained(measure)
    (x,), w, (y,), distinct = block
    places = lax.broadcasted_iota(jnp.int32, x.shape, 0)
    ordered, order = by_platform(sorted_rows, natively_sorted, lax.stop_gradient(x), places)
    rises = ordered[1:] > ordered[:-1]
    first, last = (
        jnp.pad(rises, (ends, (0, 0)), constant_values=True) for ends in ((1, 0), (0, 1))
    )
    start = lax.cummax(jnp.where(first, places, 0), 0)
    stop = lax.cummin(jnp.where(last, places + 1, len(x)), 0, reverse=True)

    def lead(w: Array, order: Array, start: Array, stop: Array) -> Array:
        """For each member, the weight below it less the weight above it."""
        below = jnp.cumulative_sum(w[order], include_initial=True)
        above = jnp.pad(lax.cumsum(w[order], reverse=True), (0, 1))
        return jnp.zeros_like(w).at[order].set(below[start] - above[stop], unique_indices=True)

    spread = jax.vmap(lead, 1, 1)(w, order, start, stop) * (x - block.centre())
    return (w * (_distance(None, x, y[None]) - spread / distinct[None])).sum(0)
