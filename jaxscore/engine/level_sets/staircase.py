"""The "quantile" and "staircase" methods: CDF level sets that are known exactly.

Both cover equation (13) of the paper at a single level, under a weight that is a product over the
variables.

In one variable the set is the half-line above a quantile, for any forecast, and the score is that
quantile's score under h.

"staircase" covers an ensemble in a few variables, and a bivariate copula between ensembles. The
members' coordinates cut all axes but the last into *cells*. Across a cell the CDF does not change,
so above each cell the set starts at one height. The set is thus a staircase made of *columns*, each
a cell times a half-line, and the integral over a column has a closed form.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.core.points import product
from jaxscore.engine.level_sets.columns import box_bases, column_scores
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import per_observation
from jaxscore.engine.quadrature import lattice
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import RampSmoother
from jaxscore.weights._factors import Factor
from jaxscore.weights._measures import Product

_MOST_CELLS = 2**20
_LINES = 32  # how many rows, and how many columns, are searched at once
_Problem = LevelSetProblem[DiscreteLaw | JointLaw, RampSmoother, Product]
_Pair = tuple[Array, Array]


def is_half_line(problem: LevelSetProblem) -> bool:
    return problem.dim == 1 and _is_one_cdf_level(problem)


def covers(problem: LevelSetProblem) -> bool:
    law, dim = problem.law, problem.dim
    discrete = isinstance(law, DiscreteLaw) or (dim == 2 and lattice.is_discrete(law))
    return discrete and _is_one_cdf_level(problem) and (dim <= 2 or _cells(problem) <= _MOST_CELLS)


def _is_one_cdf_level(problem: LevelSetProblem) -> bool:
    return problem.is_cdf_under_a_product and problem.region is None and not problem.is_banded


def _cells(problem: LevelSetProblem) -> int:
    """Return the number of cells, which is also the number of columns."""
    return int((problem.law.size + 1) ** (problem.dim - 1))


scratch = per_observation(_cells)


def _pinball(axis: Factor, start: Array, y: Array, level: Array) -> Array:
    """Return the unreduced score of the half-line from `start`: the quantile score under h."""
    return jnp.where(y < start, level - 1, level) * axis.mass(start, y)


def quantile_score(problem: LevelSetProblem[Law, RampSmoother, Product]) -> Float[Array, " T"]:
    """Return the score of the half-line above the quantile at the level."""
    problem = problem.centred()
    (axis,), above = problem.measure.axes, problem.kernel.above
    start = problem.law.quantile(problem.level[None])[0]
    if problem.reduced:
        return problem.level * above(axis, start, start) - above(axis, start, problem.y[:, 0])
    return _pinball(axis, start, problem.y[:, 0], problem.level)


def score(problem: _Problem) -> Float[Array, " T"]:
    """Return the score of the staircase, as a sum over its columns."""
    problem, outer = problem.centred(), range(problem.dim - 1)
    law, y, level, measure = problem.law, problem.y, problem.level, problem.measure
    top = [axis.high for axis in measure.axes]
    lows, highs = [], []
    parts = law.margins if isinstance(law, JointLaw) else ()
    margins = [margin.steps() for margin in parts if isinstance(margin, DiscreteLaw)]
    for j in outer:
        steps = margins[j][0] if isinstance(law, JointLaw) else jnp.sort(law.points[:, j])
        others = [i for i in outer if i != j]
        lows.append(lax.expand_dims(jnp.append(-jnp.inf, steps), others))
        highs.append(lax.expand_dims(jnp.append(steps, jnp.maximum(top[j], steps[-1])), others))
    if isinstance(law, JointLaw):
        (first, u), (second, v) = margins
        stairs = _copula_stairs(*lax.stop_gradient((law, level, u, v)))
        start = jnp.minimum(jnp.append(second, top[-1])[stairs], top[-1])
        least = jnp.stack([first[0], second[0]])
    else:
        start, least = _stair_heights(law, level, lows, top[-1]), law.points.min(0)
    # The first cell of an axis holds none of the set, and matters only as far down as y.
    floor = jnp.minimum(y.min(0), least)
    lows = [jnp.maximum(low, floor[j]) for j, low in enumerate(lows)]
    if problem.reduced:
        return column_scores(problem, box_bases(problem, lows, highs), start, top[-1])
    last = measure.axes[-1]

    def unreduced(y: Array) -> Array:
        # These are the masses of each cell's parts outside and inside the quadrant above y.
        beside, within = jnp.zeros_like(level), jnp.ones_like(level)
        for j, (axis, low, high) in enumerate(zip(measure.axes, lows, highs, strict=False)):
            cut = jnp.clip(y[j], low, high)
            beside = beside * axis.mass(low, high) + within * axis.mass(low, cut)
            within = within * axis.mass(cut, high)
        spare = level * beside * last.mass(start, top[-1])
        return jnp.sum(spare + within * _pinball(last, start, y[-1], level))

    return map_items(unreduced, y, start.size)


def _stair_heights(law: DiscreteLaw, level: Array, lows: list[Array], top: Array) -> Array:
    """Return the height at which the CDF reaches the level above each cell, or `top` if none."""
    order = jnp.argsort(law.points[:, -1])
    wanted = law.threshold(level) * law.weights.sum()

    def add_member(state: _Pair, member: _Pair) -> tuple[_Pair, None]:
        (total, height), (point, weight) = state, member
        total += jnp.where(product(point[j] <= low for j, low in enumerate(lows)), weight, 0.0)
        return (total, jnp.where(total >= wanted, jnp.minimum(height, point[-1]), height)), None

    cells = jnp.zeros(jnp.broadcast_shapes(*(low.shape for low in lows)), level.dtype)
    members = law.points[order], law.weights[order]
    return lax.scan(add_member, (cells, cells + top), members, unroll=4)[0][1]


def _copula_stairs(law: JointLaw, level: Array, u: Array, v: Array) -> Array:
    """Return, below the first u and at each u, the index of the least v with C(u, v) ≥ level.

    The index is len(v) if there is no such v. The table of C(u, v) is never formed. Its rows and
    columns are bisected, starting from the first that can reach the level, until they meet inside
    the set. Every corner has then been found, which for a low level takes few rows and columns.
    """
    level, sizes = law.threshold(level), jnp.array([len(u), len(v)], jnp.int32)[:, None]
    tails, in_rows = (LogTails.of(u), LogTails.of(v)), jnp.array([True, False])[:, None]
    first = jnp.stack([(u < level).sum(dtype=jnp.int32), (v < level).sum(dtype=jnp.int32)])

    def place(lines: Array, found: Array) -> _Pair:
        return jnp.where(in_rows, lines, found), jnp.where(in_rows, found, lines)

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stairs, start, _ = state
        lines = jnp.minimum(start[:, None] + jnp.arange(_LINES, dtype=jnp.int32)[None], sizes - 1)

        def halve(_: int, ends: _Pair) -> _Pair:
            middle = (ends[0] + ends[1]) // 2
            pairs = zip(tails, place(lines, middle), strict=True)
            point = tuple(LogTails(logs.lower[k], logs.upper[k]) for logs, k in pairs)
            inside = (law.copula.cdf(point) >= level) | (middle == ends[1])
            return jnp.where(inside, ends[0], middle + 1), jnp.where(inside, middle, ends[1])

        ends = 0 * lines, 0 * lines + sizes[::-1] - 1  # at the far end C is the line's own u or v
        found = lax.fori_loop(0, max(len(u), len(v)).bit_length(), halve, ends)[1]
        rows, columns = place(lines, found)
        return stairs.at[rows + 1].min(columns), start + _LINES, found[0, -1] <= lines[1, -1]

    nowhere = jnp.zeros_like(u, jnp.int32, len(u) + 1) + len(v)
    return lax.cummin(lax.while_loop(lambda s: ~s[2], search, (nowhere, first, first[0] < 0))[0])
