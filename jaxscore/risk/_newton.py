"""Newton's method within bounds, for many small problems at once.

Each turn takes the next few unfinished problems, so none waits for a slower one, and no
problem's result depends on another's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.fitting.problem import choose

_MOST_STEPS = 150


class Reading(NamedTuple):
    """The loss, of order one, at a point. Given slopes alone, BFGS supplies the curvature."""

    gradient: Float[Array, "... n"]
    value: Float[Array, "..."] | None = None
    hessian: Float[Array, "... n n"] | None = None


class Bounds(NamedTuple):
    low: tuple[float, ...]
    high: tuple[float, ...]
    reach: tuple[float, ...]  # the longest step


class Minimum(NamedTuple):
    x: Float[Array, "problems n"]
    value: Float[Array, " problems"]
    first_value: Float[Array, " problems"]
    converged: Bool[Array, " problems"]


class _Search(NamedTuple):
    x: Array
    value: Array
    first_value: Array
    gradient: Array
    hessian: Array
    trial: Array
    steps: Array
    done: Array
    converged: Array


def minimise(
    read: Callable[[Array, Array], Reading], start: Array, wanted: Array, bounds: Bounds, width: int
) -> Minimum:
    """`read(problems, x)` takes `width` indices and points. Problems not `wanted` cost nothing."""
    count, size = start.shape
    low, high, reach = (jnp.array(row, start.dtype) for row in bounds)
    start = jnp.clip(start, low[None], high[None])
    unknown = jnp.full(count, jnp.inf, start.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=start.dtype), (count, size, size))
    steps, never = jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
    first = _Search(start, unknown, unknown, 0 * start, identity, start, steps, ~wanted, never)

    def turn(searches: _Search) -> _Search:
        chosen = lax.top_k(jnp.where(searches.done, 0.0, 1.0).astype("float32"), width)[1]
        old = jax.tree.map(lambda leaf: leaf[chosen], searches)
        new = jax.vmap(_advance, (0, 0, None))(old, read(chosen, old.trial), (low, high, reach))
        return jax.tree.map(lambda every, some: every.at[chosen].set(some), searches, new)

    end = lax.while_loop(lambda searches: ~searches.done.all(), turn, first)
    return Minimum(jnp.where(end.converged[:, None], end.trial, end.x), *end[1:3], end.converged)


def _advance(old: _Search, new: Reading, bounds: tuple[Array, ...]) -> _Search:
    low, high, reach = bounds
    moved, starting = old.trial - old.x, old.steps == 0
    before, after = (old.gradient * moved).sum(), (new.gradient * moved).sum()
    if new.value is None or new.hessian is None:
        value = jnp.where(starting, 0.0, old.value + (before + after) / 2)
        better = before + after <= 0
        hessian = _updated(old.hessian, moved, new.gradient - old.gradient)
    else:
        value, hessian = new.value, new.hessian
        better = value <= old.value + 64 * epsilon(value) * (1 + jnp.abs(value))
    better &= jnp.isfinite(value + new.gradient.sum() + hessian.sum())

    room = jnp.maximum(low - old.trial, -reach), jnp.minimum(high - old.trial, reach)
    step = _bounded_step(new.gradient, hessian, *room)
    ahead = jnp.where(step <= low - old.trial, low, old.trial + step)
    ahead = jnp.where(step >= high - old.trial, high, ahead)
    tolerance = 1e-12 if is_double(value) else 1e-7
    settled = -(new.gradient * step).sum() < tolerance
    forward = old._replace(x=old.trial, value=value, gradient=new.gradient, hessian=hessian)
    forward = forward._replace(trial=ahead, done=settled, converged=settled)

    fraction = jnp.clip(jnp.nan_to_num(before / (before - after)), 0.1, 0.5)
    stuck = -before < tolerance
    # The loss turns upwards within a negligible step; a wall of NaN is no minimum.
    cornered = stuck & ~starting & jnp.isfinite(after)
    back = old._replace(trial=old.x + fraction * moved, done=stuck, converged=cornered)

    search = choose(better, forward, back)
    search = search._replace(
        first_value=jnp.where(starting, value, old.first_value),
        steps=old.steps + 1,
        done=search.done | (old.steps >= _MOST_STEPS),
    )
    return choose(old.done, old, search)


def _updated(hessian: Array, moved: Array, change: Array) -> Array:
    """BFGS with Powell's damping, which lengthens the steps where the loss is not convex."""
    expected = (hessian * moved[None]).sum(1)
    modelled, seen = (moved * expected).sum(), (moved * change).sum()
    damping = jnp.where(seen < 0.1 * modelled, 0.9 * modelled / (modelled - seen), 1.0)
    change = damping * change + (1 - damping) * expected
    update = jnp.outer(change, change) / (moved * change).sum()
    update -= jnp.outer(expected, expected) / modelled
    return jnp.where(modelled > 0, hessian + update, hessian)


def _bounded_step(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Follow the Newton step until it meets a bound, hold that variable there, and go on."""
    size = len(gradient)
    held = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))
    unit = lax.rsqrt(jnp.maximum(jnp.abs(hessian.diagonal()), epsilon(gradient) ** 2))
    model = _positive_definite(_without(held, hessian * jnp.outer(unit, unit)))

    def go_on(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, held = state
        slope = gradient * unit + (model * (step / unit)[None]).sum(1)
        direction = -unit * _solve(_without(held, model), jnp.where(held, 0.0, slope))
        wall = jnp.where(direction < 0, low, high)
        room = jnp.where(held | (direction == 0), jnp.inf, (wall - step) / direction)
        met = (jnp.arange(size) == room.argmin()) & (room < 1)
        return jnp.where(met, wall, step + jnp.minimum(room.min(), 1.0) * direction), held | met

    return lax.fori_loop(0, size, go_on, (jnp.zeros_like(gradient), held))[0]


def _without(held: Array, matrix: Array) -> Array:
    return jnp.where(held[:, None] | held[None], jnp.eye(len(held), dtype=matrix.dtype), matrix)


def _positive_definite(matrix: Array) -> Array:
    """Gill and Murray's modified Cholesky factorisation, of a matrix with a unit diagonal."""
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, added = state
        column, own = jnp.where(index > k, rest[k], 0.0), rest[k, k]
        pivot = jnp.maximum(jnp.maximum(jnp.abs(own), (column**2).max()), 64 * epsilon(own))
        return rest - jnp.outer(column, column) / pivot, jnp.where(index == k, pivot - own, added)

    added = lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros_like(matrix[0])))[1]
    return matrix + jnp.diag(added)


def _solve(matrix: Array, vector: Array) -> Array:
    """Gauss-Jordan elimination, which for five unknowns costs less than calls to LAPACK."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = (rows[k] / rows[k, k])[None]
        return jnp.where(
            (jnp.arange(len(rows)) == k)[:, None], pivot, rows - rows[:, k, None] * pivot
        )

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
