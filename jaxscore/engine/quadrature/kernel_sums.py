"""Sums over nodes that involve w(z − y), for many observations y at once.

No array of nodes × observations is ever stored. A CPU takes both in blocks, which reverse mode
recomputes, and an accelerator fuses the array into a reduction.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import points
from jaxscore.core.derivatives import jvp_where_moving, moving_leaves
from jaxscore.core.points import Point, coordinates, is_unrolled, map_variables, product
from jaxscore.engine.quadrature.problem import Integral
from jaxscore.runtime.batches import map_blocks
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.smoothing import STEP, FunctionSmoother

_UNROLLED = 16  # nodes per step of the loop in `sums_above`
_MANY_OBSERVATIONS = 256

T = TypeVar("T")  # a pytree of values at the nodes
_Matrix = tuple[FunctionSmoother, Point, Array]  # the arguments of `_kernel_matrix`


def _kernel_matrix(kernel: FunctionSmoother, z: Point, y: Array) -> Float[Array, "T M"]:
    return kernel.at(map_variables(lambda x, at: x[None] - at[:, None], z, coordinates(y)))


@jax.custom_jvp
def sums_above(values: Float[Array, " M"], z: Point, y: Array) -> Float[Array, " T"]:
    """Return the sum of the values at the nodes z ≥ y. On a CPU, masked additions beat a matrix."""
    padding = 0, -len(values) % _UNROLLED
    rows = jax.tree.map(lambda leaf: jnp.pad(leaf, padding).reshape(-1, _UNROLLED), (values, z))

    def on_block(y: Point) -> Array:
        def add(total: Array, row: tuple[Array, Point]) -> tuple[Array, None]:
            for k in range(_UNROLLED):
                above = product(x[k] >= y[j] for j, x in enumerate(row[1]))
                total += jnp.where(above, row[0][k], 0.0)
            return total, None

        return lax.scan(add, jnp.zeros_like(y[0]), rows)[0]

    return map_blocks(on_block, coordinates(y), 16)


@sums_above.defjvp
def _sums_above_jvp(
    primals: tuple[Array, Point, Array], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Differentiate in the values alone. The guards raise an error for derivatives in z and y."""
    _, z, y = primals

    def against(y: Array) -> Array:
        return jnp.matmul(_kernel_matrix(STEP, z, y), tangents[0], precision="highest")

    return sums_above(*primals), map_blocks(against, y, len(z[0]), recompute=True)


def for_each_y(problem: Integral, fn: Callable[[Array, T], Array], z: Point, values: T) -> Array:
    """Return `fn(w(z − y), values)`, in which w has a row per observation and a column per node."""
    assert isinstance(problem.kernel, FunctionSmoother)
    matrix = problem.kernel, z, problem.y
    if on_accelerator() and is_unrolled(z) and problem.kernel.is_separable:
        return _in_one_reduction(fn, values, matrix)
    return _in_blocks(fn, values, matrix)


def _in_blocks(fn: Callable[[Array, T], Array], values: T, matrix: _Matrix) -> Array:
    kernel, z, y = matrix
    work, many = z[0].size * points.scratch_factor(y.shape[1]), len(y) > 1
    return map_blocks(lambda y: fn(_kernel_matrix(kernel, z, y), values), y, work, recompute=many)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_reduction(fn: Callable[[Array, T], Array], values: T, matrix: _Matrix) -> Array:
    """Return the same as `_in_blocks`. XLA fuses the matrix into the sum, and stores none of it."""
    return fn(_kernel_matrix(*matrix), values)


def _in_one_reduction_jvp(
    fn: Callable[[Array, T], Array], primals: tuple[T, _Matrix], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Differentiate in the values by a second reduction.

    A derivative in anything else would make XLA store the matrix, so it is taken in blocks.
    """
    values, matrix = primals
    if moving_leaves(matrix, tangents[1]):
        return jvp_where_moving(lambda inputs: _in_blocks(fn, *inputs), primals, tangents)
    again = jax.checkpoint(lambda values, matrix: fn(_kernel_matrix(*matrix), values))
    return jvp_where_moving(lambda values: again(values, matrix), values, tangents[0])


_in_one_reduction.defjvp(_in_one_reduction_jvp, symbolic_zeros=True)


def weighted_sums(table: Float[Array, "T M"], weights: Array) -> Array:
    """Return `table @ weights`. On an accelerator a matrix product would store the table."""
    if not on_accelerator():
        return jnp.matmul(table, weights, precision="highest")
    return (weights[None] * lax.expand_dims(table, range(2, weights.ndim + 1))).sum(1)


def suits_sums_above(problem: Integral, z: Point) -> bool:
    """Return whether `sums_above` is faster here than `for_each_y`."""
    many = len(problem.y) >= _MANY_OBSERVATIONS
    return problem.kernel.is_step and many and is_unrolled(z) and not on_accelerator()
