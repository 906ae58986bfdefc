"""The variogram score, Σ w_ij (E|X_i − X_j|^p − |y_i − y_j|^p)²."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double, masked, safe_divide
from jaxscore.core.batches import map_blocks, map_items, sum_items
from jaxscore.core.derivatives import jvp_where_moving, with_derivatives_of, with_itself
from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import stacked
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import over_components
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.sampled import SCORE_DRAWS, uniforms
from jaxscore.integration.ensembles.blocks import Block, in_rows, over_blocks
from jaxscore.integration.integrand import bias_of_square
from jaxscore.integration.problem import Cases, Options, Problem
from jaxscore.special import normal
from jaxscore.special.powers import magnitude_to
from jaxscore.special.tables import entries

_MEMBERS_A_STEP = 25
_MOST_IN_ROWS, _MOST_IN_A_TABLE = 64, 4096  # variables
_ROUNDED_MASS = 0.06  # of the draws, within the radius where the cusp is rounded


def of_cases(p: Problem) -> Float[Array, " T"]:
    """By the quickest way for this many variables and cases, on this device."""
    cases, count, dim = p.cases.members.shape
    options, inputs = p.options, (p.cases, p.pair_weights)
    if on_accelerator() and dim <= _MOST_IN_A_TABLE:
        shared = options.fair or p.cases.weights is not None  # several sums, whose terms are stored
        work = dim * (count * dim / 16 if shared else max(count / 2, dim))
        return over_blocks(partial(_by_table, options), options, work, inputs)
    plain = partial(over_blocks, partial(_by_shifts, options), options, count * dim // 2)
    if cases < 64 or dim > _MOST_IN_ROWS or options.fair:
        return plain(inputs)
    work = min(dim**2 + 28, 128)

    def by_rows(inputs: Any) -> Array:
        if inputs[0].weights is not None or options.omit_nan:
            return over_blocks(partial(_by_rows, options.power), options, work, inputs)
        return map_blocks(partial(_of_equals, options.power, inputs[1]), in_rows(inputs[0]), work)

    return with_derivatives_of(plain, by_rows, inputs)


def _of_equals(order: float, pair_weights: Array | None, cases: Cases) -> Array:
    """With no derivative to protect, a bad value can be left to spoil its own score."""
    y = cases.y.T
    x = cases.members.T.reshape(-1, *y.shape).swapaxes(0, 1)
    block = Block(x, jnp.full_like(x[0], 1 / x.shape[1]), y, jnp.ones_like(y[0]), None)
    value = _by_rows(order, block, pair_weights)
    return masked(value, jnp.isfinite(value))


def _both_ways(pair_weights: Array | None, i: Any, j: Any) -> Array | float:
    return 2.0 if pair_weights is None else pair_weights[i, j] + pair_weights[j, i]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _excess(order: float, x: Array, other: Array, y: Array, y_other: Array) -> Array:
    """|x − other|^p − |y − y_other|^p. In float32 it is formed without cancellation."""
    a, b = x - other, y - y_other
    own, observed = magnitude_to(a, order), magnitude_to(b, order)
    if is_double(a):
        return own - observed
    first, second = x - y, other - y_other
    apart = jnp.abs(a) + jnp.abs(b) > jnp.abs(first) + jnp.abs(second)
    rise = jnp.sign(b) * jnp.where(apart, first - second, a - b)
    near = jnp.abs(rise) < jnp.abs(b) / 2
    if order == 0.5:
        exact = safe_divide(rise, own + observed)
    else:
        ratio = jnp.where(near, rise, 0.0) / jnp.where(near, jnp.abs(b), 1.0)
        exact = rise if order == 1 else observed * jnp.expm1(order * jnp.log1p(ratio))
    return jnp.where(near, exact, own - observed)


def _excess_jvp(order: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slopes of the plain formula, which do not cancel."""

    def plain(a: Any) -> Array:
        return magnitude_to(a[0] - a[1], order) - magnitude_to(a[2] - a[3], order)

    return _excess(order, *primals), jvp_where_moving(plain, primals, tangents)[1]


_excess.defjvp(_excess_jvp, symbolic_zeros=True)


class _Variables(NamedTuple):
    """Some variables of a block, on the leading axes."""

    members: Float[Array, "*variables N B"]
    y: Float[Array, "*variables 1 B"]
    heaviest: Float[Array, "*variables 1 B"]  # member

    @classmethod
    def of(cls, block: Block) -> "_Variables":
        first = jax.nn.one_hot(block.probs.argmax(0), len(block.probs), dtype=bool, axis=0)
        heaviest = jnp.where(first[None], block.members, 0.0).sum(1, keepdims=True)
        return cls(block.members, block.y[:, None], heaviest)


def _squares(options: Options, probs: Array, a: _Variables, b: _Variables) -> Array:
    """The score's term for each pair of a variable of `a` and one of `b`, which broadcast."""
    order = options.power

    def moment(power: int, weights: Array, centre: tuple[Array, Array]) -> Array:
        @partial(jax.checkpoint, prevent_cse=on_accelerator())
        def mean(weights: Array, *points: Array) -> Array:
            terms = _excess(order, *points) ** power
            return (lax.broadcast_to_rank(weights, terms.ndim) * terms).sum(-2)

        return mean(weights, a.members, b.members, *centre)

    value = moment(1, probs, (a.y, b.y)) ** 2
    if options.fair:
        heaviest = magnitude_to(a.heaviest - b.heaviest, order)[..., 0, :]
        from_heaviest = partial(moment, centre=(a.heaviest, b.heaviest))
        value -= options.fair * bias_of_square(from_heaviest, heaviest, probs)
    return value


def _by_shifts(options: Options, block: Block, pair_weights: Array | None) -> Array:
    """Each variable against each cyclic shift of them, whose slopes need no sum over variables."""
    variables, dim = _Variables.of(block), len(block.y)
    twice = jax.tree.map(lambda a: jnp.concatenate([a, a[: dim // 2]]), variables)
    own = jnp.arange(dim)

    @partial(jax.checkpoint, prevent_cse=False)
    def add(value: Array, shift: Array) -> tuple[Array, None]:
        others = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, shift, dim), twice)
        weights = _both_ways(pair_weights, own[:, None], (own[:, None] + shift) % dim)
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
            magnitude_to(x - other, order) if is_double(x) else _excess(order, x, other, *observed)
        )

    def add(total: Array, group: Any) -> tuple[Array, None]:
        for x, prob in zip(*group, strict=True):
            total += prob[None] * term(entries(x, rows), entries(x, columns))
        return total, None

    groups = in_steps(block.members.swapaxes(0, 1)), in_steps(block.probs)
    excess = lax.scan(add, -term(*observed), groups)[0]
    return (_both_ways(pair_weights, rows[:, None], columns[:, None]) * excess**2).sum(0)


def work(p: Problem) -> int:
    points = p.law.size * (1 if isinstance(p.law, DiscreteLaw) else SCORE_DRAWS)
    return (points + p.options.observations) * p.dim**2


def against_many(p: Problem) -> Float[Array, " T"]:
    """One forecast, whose members or draws are visited once, against their centre."""
    order, centre = p.options.power, lax.stop_gradient(p.law.centre())

    def mean_of(one: Law) -> Array:
        if isinstance(one, DiscreteLaw):
            return _mean_table(order, one.points, one.probs, centre)
        if p.rule is None and isinstance(one, NormalLaw):
            return _of_normal(order, one) + _table(order, lax.stop_gradient(one.loc), centre)
        points, weights = one.weighted_draws(uniforms(p.law, p.rule, 1)[0], None)
        mean = _mean_of_draws if order < 1 else _mean_table
        return mean(order, stacked(points), weights / weights.sum(), centre)

    mean = over_components(p.law, mean_of, SCORE_DRAWS * p.dim)

    bias = p.options.fair * _bias(order, p.law) if p.options.fair else 0.0

    def score(y: Array) -> Array:
        squares = (mean - _table(order, y, centre)) ** 2 - bias
        return (squares if p.pair_weights is None else p.pair_weights * squares).sum()

    return map_items(score, p.y, mean.size, recompute=len(p.y) > 1)


def _bias(order: float, law: Any) -> Float[Array, "d d"]:
    """Of the square of an ensemble's mean, for each pair of variables."""
    heaviest = law.points[law.probs.argmax()]

    def moment(power: int, weights: Array) -> Array:
        return _mean(lambda x: _table(order, x, heaviest) ** power, law.points, weights)

    own = magnitude_to(heaviest[:, None] - heaviest[None], order)
    return bias_of_square(moment, own, law.probs)


def _table(order: float, x: Array, centre: Array) -> Float[Array, "d d"]:
    return _excess(order, x[:, None], x[None], centre[:, None], centre[None])


def _mean(table: Callable[[Array], Array], points: Array, probs: Array) -> Float[Array, "d d"]:
    table = jax.checkpoint(table, prevent_cse=False)
    return sum_items(lambda one: one[1] * table(one[0]), (points, probs), points.shape[1] ** 2)


def _mean_table(order: float, points: Array, probs: Array, centre: Array) -> Array:
    return _mean(lambda x: _table(order, x, centre), points, probs)


def _of_normal(order: float, law: NormalLaw) -> Float[Array, "d d"]:
    """E|X_i − X_j|^p, less its value at the mean."""
    first, second = law.scale[:, None], law.scale[None]
    same = jnp.eye(law.dim, dtype=bool)
    variance = (first - second) ** 2 + 2 * jnp.maximum(1 - law.correlation, 0.0) * first * second
    scale = jnp.sqrt(jnp.where(same | (variance == 0), (epsilon(first) * first) ** 2, variance))
    excess = normal.absolute_moment_excess(law.loc[:, None] - law.loc[None], scale, order)
    return jnp.where(same, 0.0, excess)


_mean_of_draws = jax.custom_jvp(_mean_table, nondiff_argnums=(0,))


@_mean_of_draws.defjvp
def _mean_of_draws_jvp(order: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The slope of |x|^p is unbounded at zero, so the nearest draw would decide its mean.

    Within a small radius, a quartic with the same integral takes the place of the cusp.
    """
    points, probs, centre = lax.stop_gradient(primals)
    value, apart = _mean_of_draws(order, *primals), centre[:, None] - centre[None]
    typical = jnp.maximum(lax.stop_gradient(value) + magnitude_to(apart, order), 0.0)

    def closeness(x: Array, radius: Array) -> Array:
        gap = x[:, None] - x[None]
        inside = jnp.abs(gap) < radius
        return jnp.where(inside, 1 - safe_divide(jnp.where(inside, gap, 0.0), radius) ** 2, 0.0)

    def shrunk(_: int, radius: Array) -> Array:
        mass = _mean(partial(closeness, radius=radius), points, probs)
        return radius * _ROUNDED_MASS / jnp.maximum(mass, _ROUNDED_MASS)

    radius = lax.fori_loop(0, 3, shrunk, 0.25 * typical ** (1 / order))
    curve = 15 / 8 * (order / 3 - order / (order + 1))

    def rounded(x: Array) -> Array:
        near = closeness(x, radius)
        quartic = radius**order * (1 - order / 2 * near + curve * near**2)
        return jnp.where(near > 0, quartic - magnitude_to(apart, order), _table(order, x, centre))

    return value, jax.jvp(partial(_mean, rounded), primals[:2], tangents[:2])[1]
