"""The multivariate CRPS (MCRPS) of a batch of ensembles, each against one observation.

This covers any number of variables, under a weight h that is a product over them.

Let k(a, b) be the mass of h above both a and b. Expanding the square in equation (5) of the paper
gives Σ p_i p_j k(x_i, x_j), where y counts as one more member, of probability −1. For a product
weight, k is the product over the variables of the smaller of two masses, so the sum is exact.

The probabilities then add up to zero, so a constant can be subtracted from k. Subtracting the mass
above the points' upper corner keeps the digits of a sharp forecast. In each variable, `extra` is
the mass from a point up to that corner, and `base` is the mass above the corner.
"""

from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked, safe_divide
from jaxscore.core.derivatives import with_gradient
from jaxscore.core.points import Point, product, stacked, unrolled
from jaxscore.engine.ensembles.blocks import Block, Rows, over_blocks
from jaxscore.engine.ensembles.cases import Cases, Options
from jaxscore.engine.ensembles.pair_sums import over_distinct_pairs
from jaxscore.engine.l2.problem import CrpsOfEnsembles
from jaxscore.runtime.batches import map_scores
from jaxscore.runtime.operations import GROUP, fused_sum, group_size, materialised, sum_in_groups
from jaxscore.weights._measures import Product

_MOST_FUSED = 8  # the most variables whose product is unrolled into one loop over the members
_Inputs = tuple[Array, Array, Array, Array | None, Array]  # extra, base, points, probs and divisor


def has_few_variables(problem: CrpsOfEnsembles) -> bool:
    return problem.dim <= _MOST_FUSED


def cpu_scratch(problem: CrpsOfEnsembles) -> float:
    return problem.count * max(GROUP, problem.dim) / 4


def accelerator_scratch(problem: CrpsOfEnsembles) -> float:
    tables = 1 if has_few_variables(problem) else 8  # with many variables, several are stored
    return tables * problem.count * max(problem.count / 32, problem.dim / 2)


def by_members(problem: CrpsOfEnsembles, scratch: float) -> Float[Array, " T"]:
    """Return the MCRPS from each member's sum over the others, which also gives its gradient."""
    return map_scores(partial(_of_rows, problem.options), scratch, problem.cases, problem.measure)


def by_pairs(problem: CrpsOfEnsembles, scratch: float) -> Float[Array, " T"]:
    """Return the MCRPS with each pair visited once. For a gradient, `by_members` takes over."""
    options = problem.options
    alone = partial(over_blocks, partial(_value_alone, options), options, 4 * problem.count)
    return problem.with_gradient_of(by_members, scratch, lambda a: alone((a.cases, a.measure)))


def _masses(options: Options, measure: Product, points: Array, axis: int) -> tuple[Array, Array]:
    """Return `extra` and `base`, as the module's docstring defines them.

    The points run along `axis`, and the variables along the first axis.
    """
    points = -points if options.mirrored else points
    corner = lax.stop_gradient(points).max(axis, keepdims=True)
    base = measure.masses_above(corner)
    return stacked(measure.masses(points, corner), 0), stacked(base, 0)


def _value_alone(options: Options, block: Block, measure: Product) -> Array:
    """Return the MCRPS of one block. With no sum per member, a CPU visits each pair only once."""
    x, probs, y, divisor, _ = block
    extra, above = _masses(options, measure, jnp.concatenate([x, y[:, None]], 1), 1)
    own, observed, base = (unrolled(a) for a in (extra[:, :-1], extra[:, -1:], above))
    kernel = jax.jit(_mass_above_both, inline=True)  # so that it is traced once for all shifts
    pairs = over_distinct_pairs(lambda base, a, b: kernel(a, b, base), base, own, probs) / divisor
    singles = (1 - options.fair) * probs * kernel(own, own, base) - 2 * kernel(own, observed, base)
    return pairs + (probs * singles).sum(0) + kernel(observed, observed, base)[0]


def _of_rows(options: Options, cases: Cases, measure: Product) -> Array:
    """Return the MCRPS of one block, with its gradient attached."""
    rows, valid = Rows.of(cases, options)
    points = jnp.concatenate([rows.members, rows.y[:, None]], 1).transpose(2, 0, 1)
    finite = jnp.where(jnp.isfinite(points), points, 0.0)
    extra, base = _masses(options, measure, finite, 2)
    extra += lax.stop_gradient(0 * points)  # so that a value that is not finite spoils its case
    order = lax.stop_gradient(-finite if options.mirrored else finite)
    by_case = (a.swapaxes(0, 1) for a in (extra, base, order))
    inputs = *by_case, rows.probs, rows.divisor
    return masked(with_gradient(partial(_value_and_gradients, options.fair), inputs), valid)


def _value_and_gradients(fair: float, inputs: _Inputs) -> tuple[Array, object]:
    """Return the MCRPS, and its gradient in each input. The points supply only the order."""
    extra, base, points = (a.swapaxes(0, 1) for a in inputs[:3])
    probs, divisor = inputs[3:]
    size, count = extra.shape[1], extra.shape[2] - 1
    p = jnp.full((size, count), 1 / count, extra.dtype) if probs is None else probs
    p, places = jnp.pad(p, ((0, 0), (0, 1)), constant_values=-1), jnp.arange(count + 1)
    above_corner = product(base)[None]

    def terms(other_extra: Array, other_points: Array, weights: Array, place: Array) -> list[Array]:
        own, other = places[None, None], place[:, None, None]
        share = jnp.where(own == other, 1 - fair, 1 / divisor[None, :, None])
        weights = weights[..., None] * jnp.where((own == count) | (other == count), 1.0, share)
        pair = extra[:, None], other_extra.swapaxes(0, 1)[..., None], base[:, None]
        # Every variable's gradient reads the table, so it is stored. The value alone needs no copy.
        table = materialised(weights, lambda _: weights * (_mass_above_both(*pair) + above_corner))
        # The mass above two points moves with the higher one, or in a tie at half rate with each.
        mine, theirs = points[None], other_points[..., None]
        moves = (mine > theirs).astype(p.dtype) + (mine >= theirs).astype(p.dtype)
        moves = jnp.where((own == other)[:, None], 1.0, moves)  # two copies may round differently
        return [weights * _mass_above_both(*pair), table[:, None] * moves]

    others = jnp.moveaxis(extra, 2, 0), jnp.moveaxis(points, 2, 0), p.T, places
    sums, moving = sum_in_groups(terms, others, group_size(count))
    in_extra = p[None] * safe_divide(moving, base + extra)
    gradients = in_extra.swapaxes(0, 1), fused_sum(in_extra, 2).T[..., None], None
    if probs is None:
        return fused_sum(p * sums, 1), (*gradients, None, None)
    own = (1 - fair) * probs * _mass_above_both(extra, extra, base)[:, :-1]
    with_y = _mass_above_both(extra, extra[..., -1:], base)[:, :-1]
    in_divisor = -fused_sum(probs * (sums[:, :-1] - own + with_y), 1) / divisor
    return fused_sum(p * sums, 1), (*gradients, 2 * sums[:, :-1], in_divisor)


def _mass_above_both(first: Point, second: Point, base: Point) -> Array:
    """Return Π (base + min(first, second)) − Π base, without cancellation.

    The products run over the variables, which are on the first axis of each array.
    """

    def with_variable(state: tuple[Array, Array], variable: Any) -> tuple[Array, Array]:
        (excess, common), (first, second, base) = state, variable
        extra = jnp.minimum(first, second)
        return excess * (base + extra) + common * extra, common * base

    variables = first, second, base
    start: Any = 0, 1
    if len(base) <= _MOST_FUSED:
        return reduce(with_variable, zip(*map(unrolled, variables), strict=True), start)[0]
    start = jnp.zeros_like(jnp.minimum(first[0], second[0])), jnp.ones_like(base[0])
    return lax.scan(lambda state, one: (with_variable(state, one), None), start, variables)[0][0]
