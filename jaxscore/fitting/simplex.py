"""The exact minimum of η′ gram η + linear′ η over the weights that sum to one.

It is an active-set method that starts from the best single expert and admits one at a time, as
Wolfe's for the nearest point of a polytope does. An expert whom those admitted can replace has
nothing to add, so the linear systems stay regular however singular the whole matrix is.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.batches import batch_max


class _State(NamedTuple):
    weights: Array
    done: Array
    steps: Array


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(1)


def minimise(
    gram: Float[Array, "N N"], linear: Float[Array, " N"]
) -> tuple[Float[Array, " N"], Bool[Array, ""]]:
    """The weights, and whether they meet the optimality conditions. NaN if a term is."""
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
        slope = 2 * _times(gram, weights) + linear
        excess = slope - (weights * slope).sum()
        size = 2 * _times(jnp.abs(gram), weights) + jnp.abs(linear)
        noise = 16 * eps * (size + (weights * size).sum())
        settled = (~used | (jnp.abs(excess) <= noise)).all()
        gain = jnp.where(~used & (excess < -2 * noise), excess, 0.0)
        done = settled & (gain == 0).all()
        free = used | (settled & (jnp.arange(count) == gain.argmin()))
        needed = batch_max(jnp.where(state.done, 0, free.sum(dtype=jnp.int32)))
        branches = [partial(_newton_step, size) for size in sizes]
        direction = lax.switch(
            (needed > jnp.array(sizes, jnp.int32)).sum(), branches, gram, excess, free
        )
        moved = _along(direction, weights, excess)
        return _State(jnp.where(done, weights, moved), done, state.steps + 1)

    start = _State((jnp.arange(count) == best).astype(gram.dtype), jnp.array(False), jnp.int32(0))
    end = lax.while_loop(lambda state: ~state.done & (state.steps < 50 + 10 * count), step, start)
    return jnp.where(finite, _shared(end.weights, gram, linear), jnp.nan), end.done & finite


def _newton_step(size: int, gram: Array, excess: Array, free: Array) -> Array:
    """To the minimum on the face of the free experts, of whom there are at most `size`."""
    chosen = lax.top_k(free.astype("float32"), size)[1]
    real, block = free[chosen], gram[chosen[:, None], chosen[None]]
    ridge = 4 * epsilon(gram) * (jnp.abs(block.diagonal()) + 1)
    block = jnp.where(real[:, None] & real[None], 2 * block, 0.0)
    block += jnp.diag(jnp.where(real, ridge, 1.0))
    ones = real.astype(gram.dtype)[None]
    system = jnp.block([[block, ones.T], [ones, jnp.zeros((1, 1), gram.dtype)]])
    step = jnp.linalg.solve(system, jnp.append(jnp.where(real, -excess[chosen], 0.0), 0.0))
    return jnp.zeros_like(excess).at[chosen].set(jnp.where(real, step[:-1], 0.0))


def _along(direction: Array, weights: Array, excess: Array) -> Array:
    """The full step, or as far as the simplex allows.

    Integration error can leave the matrix slightly indefinite, and then Newton's step leads up.
    """
    uphill = (direction * excess).sum() > 0
    direction = jnp.where(uphill, -direction, direction)
    room = jnp.where(direction < 0, weights / -direction, jnp.inf)
    length = jnp.minimum(room.min(), jnp.where(uphill & (room.min() < jnp.inf), jnp.inf, 1.0))
    moved = jnp.where(room <= length, 0.0, jnp.maximum(weights + length * direction, 0.0))
    return moved / moved.sum()


def _shared(weights: Array, gram: Array, linear: Array) -> Array:
    """Identical experts share their weight equally, so that their order does not matter."""

    def close(a: Array, b: Array) -> Array:
        return jnp.abs(a - b) <= 16 * epsilon(a) * jnp.abs(a)

    same = close(gram.diagonal()[:, None], gram) & close(linear[:, None], linear[None])
    same &= same.T
    return _times(same.astype(gram.dtype), weights / jnp.maximum(same.sum(0, dtype=gram.dtype), 1))
