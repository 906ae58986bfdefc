"""Newton's method within bounds, for many small problems at once.

Each iteration advances the next few unfinished problems. A problem therefore never waits for a
slower one, and its result does not depend on any other problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import epsilon, is_double
from jaxscore.fitting.steps import choose

_MOST_STEPS = 150


class Derivatives(NamedTuple):
    """The derivatives at a point of a loss that is of order one.

    If only the gradient is given, BFGS updates estimate the Hessian.
    """

    gradient: Float[Array, "... n"]
    value: Float[Array, "..."] | None = None
    hessian: Float[Array, "... n n"] | None = None


_Evaluate = Callable[[Array, Array], Derivatives]


class Bounds(NamedTuple):
    """The box in which to search, with one entry per coordinate."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    reach: tuple[float, ...]  # the longest step allowed in each coordinate


class Minimum(NamedTuple):
    """The point at which each problem's search ended."""

    x: Float[Array, "problems n"]
    value: Float[Array, " problems"]
    first_value: Float[Array, " problems"]  # the loss at the start
    converged: Bool[Array, " problems"]


class _Search(NamedTuple):
    """The state of a search. `x` is the best point so far, at which the derivatives were taken."""

    x: Array
    value: Array
    first_value: Array
    gradient: Array
    hessian: Array
    trial: Array  # the point to evaluate next
    steps: Array
    done: Array
    converged: Array


def minimise(
    evaluate: _Evaluate, start: Array, wanted: Array, bounds: Bounds, width: int
) -> Minimum:
    """Minimise each problem's loss from its row of `start`.

    `evaluate(problems, x)` is given the indices and points of `width` problems at a time. Problems
    that are not `wanted` are skipped.
    """
    count, size = start.shape
    low, high, reach = (jnp.array(row, start.dtype) for row in bounds)
    start = jnp.clip(start, low[None], high[None])
    infinite = jnp.full(count, jnp.inf, start.dtype)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=start.dtype), (count, size, size))
    steps, never = jnp.zeros(count, jnp.int32), jnp.zeros(count, bool)
    first = _Search(start, infinite, infinite, 0 * start, identity, start, steps, ~wanted, never)

    def iterate(searches: _Search) -> _Search:
        chosen = lax.top_k(jnp.where(searches.done, 0.0, 1.0).astype("float32"), width)[1]
        old = jax.tree.map(lambda leaf: leaf[chosen], searches)
        new = jax.vmap(_advance, (0, 0, None))(old, evaluate(chosen, old.trial), (low, high, reach))
        return jax.tree.map(lambda every, some: every.at[chosen].set(some), searches, new)

    end = lax.while_loop(lambda searches: ~searches.done.all(), iterate, first)
    return Minimum(jnp.where(end.converged[:, None], end.trial, end.x), *end[1:3], end.converged)


def _advance(old: _Search, new: Derivatives, bounds: tuple[Array, ...]) -> _Search:
    """Return a search after one trial: a Newton step if the trial was better, or else a retreat."""
    low, high, reach = bounds
    moved, starting = old.trial - old.x, old.steps == 0
    before, after = (old.gradient * moved).sum(), (new.gradient * moved).sum()
    if new.value is None or new.hessian is None:
        # Without values, the trapezium rule on the gradients gives the change in the loss.
        value = jnp.where(starting, 0.0, old.value + (before + after) / 2)
        better = before + after <= 0
        hessian = _bfgs_update(old.hessian, moved, new.gradient - old.gradient)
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
    # A search that can back off no further is at a minimum, unless it was a NaN that stopped it.
    at_minimum = stuck & ~starting & jnp.isfinite(after)
    back = old._replace(trial=old.x + fraction * moved, done=stuck, converged=at_minimum)

    search = choose(better, forward, back)
    search = search._replace(
        first_value=jnp.where(starting, value, old.first_value),
        steps=old.steps + 1,
        done=search.done | (old.steps >= _MOST_STEPS),
    )
    return choose(old.done, old, search)


def _bfgs_update(hessian: Array, moved: Array, change: Array) -> Array:
    """Return the BFGS update with Powell's damping, which lengthens steps on a non-convex loss."""
    expected = (hessian * moved[None]).sum(1)
    modelled, seen = (moved * expected).sum(), (moved * change).sum()
    damping = jnp.where(seen < 0.1 * modelled, 0.9 * modelled / (modelled - seen), 1.0)
    change = damping * change + (1 - damping) * expected
    update = jnp.outer(change, change) / (moved * change).sum()
    update -= jnp.outer(expected, expected) / modelled
    return jnp.where(modelled > 0, hessian + update, hessian)


def _bounded_step(gradient: Array, hessian: Array, low: Array, high: Array) -> Array:
    """Return a Newton step that lies between `low` and `high`.

    The step is followed until it meets a bound. That variable is then held at its bound, and the
    step is solved again for the other variables.
    """
    size = len(gradient)
    held = ((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0))
    unit = lax.rsqrt(jnp.maximum(jnp.abs(hessian.diagonal()), epsilon(gradient) ** 2))
    model = _positive_definite(_with_held(held, hessian * jnp.outer(unit, unit)))

    def follow_to_bound(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, held = state
        model_gradient = gradient * unit + (model * (step / unit)[None]).sum(1)
        direction = -unit * _solve(_with_held(held, model), jnp.where(held, 0.0, model_gradient))
        bound = jnp.where(direction < 0, low, high)
        room = jnp.where(held | (direction == 0), jnp.inf, (bound - step) / direction)
        met = (jnp.arange(size) == room.argmin()) & (room < 1)
        return jnp.where(met, bound, step + jnp.minimum(room.min(), 1.0) * direction), held | met

    return lax.fori_loop(0, size, follow_to_bound, (jnp.zeros_like(gradient), held))[0]


def _with_held(held: Array, matrix: Array) -> Array:
    """Return the matrix with the rows and columns of the held variables taken from the identity."""
    return jnp.where(held[:, None] | held[None], jnp.eye(len(held), dtype=matrix.dtype), matrix)


def _positive_definite(matrix: Array) -> Array:
    """Return the matrix with enough added to its diagonal to make it positive definite.

    This is Gill and Murray's modified Cholesky factorisation. The matrix must have a unit diagonal.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, added = state
        column, own = jnp.where(index > k, rest[k], 0.0), rest[k, k]
        pivot = jnp.maximum(jnp.maximum(jnp.abs(own), (column**2).max()), 64 * epsilon(own))
        return rest - jnp.outer(column, column) / pivot, jnp.where(index == k, pivot - own, added)

    added = lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros_like(matrix[0])))[1]
    return matrix + jnp.diag(added)


def _solve(matrix: Array, vector: Array) -> Array:
    """Solve by Gauss-Jordan elimination, which for so few unknowns is cheaper than LAPACK calls."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = (rows[k] / rows[k, k])[None]
        is_pivot_row = (jnp.arange(len(rows)) == k)[:, None]
        return jnp.where(is_pivot_row, pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, len(vector), eliminate, jnp.column_stack([matrix, vector]))[:, -1]
