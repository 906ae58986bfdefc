"""Minimising η′ gram η + linear′ η exactly, over non-negative weights η that sum to one.

This active-set method starts from the best single expert and admits one expert at a time, like
Wolfe's method for the nearest point of a polytope. An expert who can be replaced by those already
admitted is never admitted. The linear systems therefore stay regular, even if the whole matrix is
singular.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import epsilon
from jaxscore.runtime.batches import batch_max


class _State(NamedTuple):
    weights: Array
    done: Array
    steps: Array


def _matvec(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def minimise(
    gram: Float[Array, "N N"], linear: Float[Array, " N"]
) -> tuple[Float[Array, " N"], Bool[Array, ""]]:
    """Return the weights, and whether they meet the optimality conditions.

    The weights are NaN if any entry of `gram` or `linear` is not finite.
    """
    count, eps = len(linear), epsilon(gram)
    finite = jnp.isfinite(gram).all() & jnp.isfinite(linear).all()
    best = (gram.diagonal() + linear).argmin()
    unit = jnp.abs(gram[best, best]) + jnp.abs(linear[best])
    unit = jnp.where(unit > 0, unit, 1.0)
    gram, linear = jnp.where(finite, gram / unit, 0.0), jnp.where(finite, linear / unit, 0.0)
    # Most optima use few experts, so the system solved is only as large as it has to be.
    sizes = [size for size in (8, 16, 32, 64) if size < count] + [count]

    def step(state: _State) -> _State:
        weights, used = state.weights, state.weights > 0
        gradient = 2 * _matvec(gram, weights) + linear
        excess = gradient - (weights * gradient).sum()  # the rate of change towards each expert
        size = 2 * _matvec(jnp.abs(gram), weights) + jnp.abs(linear)
        noise = 16 * eps * (size + (weights * size).sum())
        settled = (~used | (jnp.abs(excess) <= noise)).all()
        gain = jnp.where(~used & (excess < -2 * noise), excess, 0.0)
        done = settled & (gain == 0).all()
        # Once the weights in use are optimal, admit the expert who lowers the score fastest.
        free = used | (settled & (jnp.arange(count) == gain.argmin()))
        needed = batch_max(jnp.where(state.done, 0, free.sum(dtype=jnp.int32)))
        branches = [partial(_newton_step, size) for size in sizes]
        smallest = (needed > jnp.array(sizes, jnp.int32)).sum()
        moved = _move_along(lax.switch(smallest, branches, gram, excess, free), weights, excess)
        return _State(jnp.where(done, weights, moved), done, state.steps + 1)

    start = _State((jnp.arange(count) == best).astype(gram.dtype), jnp.array(False), jnp.int32(0))
    end = lax.while_loop(lambda state: ~state.done & (state.steps < 50 + 10 * count), step, start)
    return jnp.where(finite, _share_equally(end.weights, gram, linear), jnp.nan), end.done & finite


def _newton_step(size: int, gram: Array, excess: Array, free: Array) -> Array:
    """Return the step to the minimum over the `free` experts, of whom there are at most `size`."""
    chosen = lax.top_k(free.astype("float32"), size)[1]
    is_free, block = free[chosen], gram[chosen[:, None], chosen[None]]
    ridge = 4 * epsilon(gram) * (jnp.abs(block.diagonal()) + 1)
    block = jnp.where(is_free[:, None] & is_free[None], 2 * block, 0.0)
    block += jnp.diag(jnp.where(is_free, ridge, 1.0))
    ones = is_free.astype(gram.dtype)[None]
    system = jnp.block([[block, ones.T], [ones, jnp.zeros((1, 1), gram.dtype)]])
    step = jnp.linalg.solve(system, jnp.append(jnp.where(is_free, -excess[chosen], 0.0), 0.0))
    return jnp.zeros_like(excess).at[chosen].set(jnp.where(is_free, step[:-1], 0.0))


def _move_along(direction: Array, weights: Array, excess: Array) -> Array:
    """Return the weights after the full step, or after as much of it as stays in the simplex.

    Integration error can leave the matrix slightly indefinite. Newton's step may then lead uphill,
    in which case it is reversed and followed to the boundary.
    """
    uphill = (direction * excess).sum() > 0
    direction = jnp.where(uphill, -direction, direction)
    room = jnp.where(direction < 0, weights / -direction, jnp.inf)
    distance = jnp.minimum(room.min(), jnp.where(uphill & (room.min() < jnp.inf), jnp.inf, 1.0))
    moved = jnp.where(room <= distance, 0.0, jnp.maximum(weights + distance * direction, 0.0))
    return moved / moved.sum()


def _share_equally(weights: Array, gram: Array, linear: Array) -> Array:
    """Return the weights with equal shares for identical experts, so that order does not matter."""

    def close(a: Array, b: Array) -> Array:
        return jnp.abs(a - b) <= 16 * epsilon(a) * jnp.abs(a)

    same = close(gram.diagonal()[:, None], gram) & close(linear[:, None], linear[None])
    same &= same.T
    return _matvec(same.astype(gram.dtype), weights / jnp.maximum(same.sum(0, dtype=gram.dtype), 1))
