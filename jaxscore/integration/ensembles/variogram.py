"""The variogram score, Σ w_ij (E|X_i − X_j|^p − |y_i − y_j|^p)²."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double, safe_divide, stacked
from jaxscore.core.batches import map_items, sum_items, tuned_on_cpu
from jaxscore.forecasts.blend import over_components
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration.ensembles.blocks import Block, Cases, Options, over_blocks
from jaxscore.special import normal
from jaxscore.special.powers import magnitude_to
from jaxscore.special.tables import entries

_MEMBERS_A_STEP = 25
_MOST_IN_ROWS = 64
_ROUNDED_MASS = 0.06  # of the draws, within the radius where the cusp is rounded


def of_cases(
    order: float, cases: Cases, pair_weights: Array, options: Options
) -> Float[Array, " T"]:
    total, count, dim = cases.members.shape
    plain = partial(over_blocks, partial(_by_shifts, order), options, count * dim // 2)
    if total < 64 or dim > _MOST_IN_ROWS:
        return plain((cases, pair_weights))
    tuned = partial(over_blocks, partial(_by_rows, order), options, min(dim**2 + 28, 128))
    return tuned_on_cpu(tuned, plain, (cases, pair_weights))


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


def _by_shifts(order: float, block: Block, pair_weights: Array) -> Array:
    """Each variable against each cyclic shift of them, whose slopes need no sum over variables."""
    (x, shares, y, _), dim = block, len(pair_weights)
    shifts, own = np.arange(1, dim // 2 + 1, dtype=np.int32), np.arange(dim)[None]
    weights = (pair_weights + pair_weights.T)[own, (own + shifts[:, None]) % dim]
    weights = jnp.where(2 * shifts[:, None] == dim, weights / 2, weights)
    twice = [jnp.concatenate([a, a[: dim // 2]]) for a in (x, y)]

    @partial(jax.checkpoint, prevent_cse=False)
    def add(total: Array, step: Any) -> tuple[Array, None]:
        other, y_other = (lax.dynamic_slice_in_dim(a, step[0], dim) for a in twice)
        terms = _excess(order, x, other, y[:, None], y_other[:, None])
        return total + (step[1][:, None] * (shares[None] * terms).sum(1) ** 2).sum(0), None

    return lax.scan(add, jnp.zeros_like(y[0]), (shifts, weights))[0]


def _by_rows(order: float, block: Block, pair_weights: Array) -> Array:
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
        for x, share in zip(*group, strict=True):
            total += share[None] * term(entries(x, rows), entries(x, columns))
        return total, None

    groups = in_steps(block.members.swapaxes(0, 1)), in_steps(block.shares)
    excess = lax.scan(add, -term(*observed), groups)[0]
    return ((pair_weights + pair_weights.T)[rows, columns, None] * excess**2).sum(0)


def against_many(
    law: Law, y: Float[Array, "T d"], pair_weights: Array, order: float, u: Any, exact: bool
) -> Float[Array, " T"]:
    """One forecast, whose members or draws at `u` are visited once, against their centre.

    With `exact`, normal forecasts and components take no draws.
    """
    centre = lax.stop_gradient(law.centre())

    def mean_of(one: Law) -> Array:
        if isinstance(one, Atoms):
            return _mean_table(order, one.points, one.shares, centre)
        if exact and isinstance(one, NormalLaw):
            return _of_normal(order, one) + _table(order, lax.stop_gradient(one.loc), centre)
        points, weights = one.weighted_draws(u, None)
        mean = _mean_of_draws if order < 1 else _mean_table
        return mean(order, stacked(points), weights / weights.sum(), centre)

    mean = over_components(law, mean_of)

    def score(y: Array) -> Array:
        return (pair_weights * (mean - _table(order, y, centre)) ** 2).sum()

    return map_items(score, y, pair_weights.size, recompute=len(y) > 1)


def _table(order: float, x: Array, centre: Array) -> Float[Array, "d d"]:
    return _excess(order, x[:, None], x[None], centre[:, None], centre[None])


def _mean(table: Callable[[Array], Array], points: Array, shares: Array) -> Float[Array, "d d"]:
    table = jax.checkpoint(table, prevent_cse=False)
    return sum_items(lambda one: one[1] * table(one[0]), (points, shares), points.shape[1] ** 2)


def _mean_table(order: float, points: Array, shares: Array, centre: Array) -> Array:
    return _mean(lambda x: _table(order, x, centre), points, shares)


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
    points, shares, centre = lax.stop_gradient(primals)
    value, apart = _mean_of_draws(order, *primals), centre[:, None] - centre[None]
    typical = jnp.maximum(lax.stop_gradient(value) + magnitude_to(apart, order), 0.0)

    def closeness(x: Array, radius: Array) -> Array:
        gap = x[:, None] - x[None]
        inside = jnp.abs(gap) < radius
        return jnp.where(inside, 1 - safe_divide(jnp.where(inside, gap, 0.0), radius) ** 2, 0.0)

    def shrunk(_: int, radius: Array) -> Array:
        mass = _mean(partial(closeness, radius=radius), points, shares)
        return radius * _ROUNDED_MASS / jnp.maximum(mass, _ROUNDED_MASS)

    radius = lax.fori_loop(0, 3, shrunk, 0.25 * typical ** (1 / order))
    curve = 15 / 8 * (order / 3 - order / (order + 1))

    def rounded(x: Array) -> Array:
        near = closeness(x, radius)
        quartic = radius**order * (1 - order / 2 * near + curve * near**2)
        return jnp.where(near > 0, quartic - magnitude_to(apart, order), _table(order, x, centre))

    return value, jax.jvp(partial(_mean, rounded), primals[:2], tangents[:2])[1]
