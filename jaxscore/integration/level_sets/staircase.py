"""CDF level sets that are known exactly: a half-line, and the staircase of ensembles."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.core.batches import map_items
from jaxscore.core.points import product
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.integration.level_sets.columns import box_bases, column_scores
from jaxscore.integration.problem import Problem

_MOST_CELLS = 2**20
_LINES = 32  # rows, and columns, that are searched at once


def _pinball(axis: Any, start: Array, y: Array, level: Array) -> Array:
    """The unreduced score of the half-line from `start`: the quantile score under h."""
    return jnp.where(y < start, level - 1, level) * axis.mass(start, y)


def quantile_score(p: Problem) -> Float[Array, " T"]:
    """The CDF level set of one variable is the half-line above a quantile."""
    p = p.centred()
    (axis,), start, above = p.measure.axes, p.law.quantile(p.level[None])[0], p.kernel._above
    if p.options.reduced:
        return p.level * above(axis, start, start) - above(axis, start, p.y[:, 0])
    return _pinball(axis, start, p.y[:, 0], p.level)


def cell_count(p: Problem) -> int:
    return int((p.law.size + 1) ** (p.dim - 1))


def is_affordable(p: Problem) -> bool:
    return p.dim <= 2 or cell_count(p) <= _MOST_CELLS


def score(p: Problem) -> Float[Array, " T"]:
    """The members' coordinates cut the other axes into cells, with one quantile above each."""
    p, outer = p.centred(), range(p.dim - 1)
    law: Any = p.law
    y, level, measure = p.y, p.level, p.measure
    top = [axis.high for axis in measure.axes]
    lows, highs = [], []
    joined = isinstance(law, JointLaw)
    margins = [margin.steps() for margin in law.margins] if joined else []
    for j in outer:
        steps = margins[j][0] if joined else jnp.sort(law.points[:, j])
        others = [i for i in outer if i != j]
        lows.append(lax.expand_dims(jnp.append(-jnp.inf, steps), others))
        highs.append(lax.expand_dims(jnp.append(steps, jnp.maximum(top[j], steps[-1])), others))
    if joined:
        (first, u), (second, v) = margins
        stairs = _copula_stairs(*lax.stop_gradient((law, level, u, v)))
        start = jnp.minimum(jnp.append(second, top[-1])[stairs], top[-1])
        least = jnp.stack([first[0], second[0]])
    else:
        start, least = _stair_heights(law, level, lows, top[-1]), law.points.min(0)
    # The first cell of an axis is empty of the set, and matters only as far down as y.
    floor = jnp.minimum(y.min(0), least)
    lows = [jnp.maximum(low, floor[j]) for j, low in enumerate(lows)]
    if p.options.reduced:
        return column_scores(p, box_bases(p, lows, highs), start, top[-1])
    last = measure.axes[-1]

    def unreduced(y: Array) -> Array:
        beside, within = jnp.zeros_like(level), jnp.ones_like(level)
        for j, (axis, low, high) in enumerate(zip(measure.axes, lows, highs, strict=False)):
            cut = jnp.clip(y[j], low, high)
            beside = beside * axis.mass(low, high) + within * axis.mass(low, cut)
            within = within * axis.mass(cut, high)
        return jnp.sum(
            level * beside * last.mass(start, top[-1])
            + within * _pinball(last, start, y[-1], level)
        )

    return map_items(unreduced, y, start.size)


def _stair_heights(law: DiscreteLaw, level: Array, lows: list[Array], top: Array) -> Array:
    """Above each cell, the lowest height at which the members below and behind reach the level."""
    order = jnp.argsort(law.points[:, -1])
    wanted = law.threshold(level) * law.weights.sum()

    def add_member(state: tuple[Array, Array], member: tuple[Array, Array]) -> tuple[Any, None]:
        (total, height), (point, weight) = state, member
        total += jnp.where(product(point[j] <= low for j, low in enumerate(lows)), weight, 0.0)
        return (total, jnp.where(total >= wanted, jnp.minimum(height, point[-1]), height)), None

    cells = jnp.zeros(jnp.broadcast_shapes(*(low.shape for low in lows)), level.dtype)
    members = law.points[order], law.weights[order]
    return lax.scan(add_member, (cells, cells + top), members, unroll=4)[0][1]


def _copula_stairs(law: JointLaw, level: Array, u: Array, v: Array) -> Array:
    """Below the first u and at each, the place of the least v with C(u, v) ≥ level; else len(v).

    Rows and columns are bisected from the first that can reach the level, until they meet inside
    the set. Every corner has then been found, which for a low level takes few lines.
    """
    level, sizes = law.threshold(level), jnp.array([len(u), len(v)], jnp.int32)[:, None]
    tails, in_rows = (LogTails.of(u), LogTails.of(v)), jnp.array([True, False])[:, None]
    first = jnp.stack([(u < level).sum(dtype=jnp.int32), (v < level).sum(dtype=jnp.int32)])

    def place(lines: Array, found: Array) -> tuple[Array, Array]:
        return jnp.where(in_rows, lines, found), jnp.where(in_rows, found, lines)

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stairs, start, _ = state
        lines = jnp.minimum(start[:, None] + jnp.arange(_LINES, dtype=jnp.int32)[None], sizes - 1)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            pairs = zip(tails, place(lines, middle), strict=True)
            point = tuple(LogTails(logs.lower[k], logs.upper[k]) for logs, k in pairs)
            inside = (law.copula._cdf(point) >= level) | (middle == ends[1])
            return jnp.where(inside, ends[0], middle + 1), jnp.where(inside, middle, ends[1])

        ends = 0 * lines, 0 * lines + sizes[::-1] - 1  # at the far end C is the line's own u or v
        found = lax.fori_loop(0, max(len(u), len(v)).bit_length(), halve, ends)[1]
        rows, columns = place(lines, found)
        return stairs.at[rows + 1].min(columns), start + _LINES, found[0, -1] <= lines[1, -1]

    nowhere = jnp.zeros_like(u, jnp.int32, len(u) + 1) + len(v)
    return lax.cummin(lax.while_loop(lambda s: ~s[2], search, (nowhere, first, first[0] < 0))[0])
