"""The log score of multivariate normals that each have their own Cholesky factor.

With z = L⁻¹ (y − loc), it is ‖z‖² / 2 + Σ log |L_jj| + d log(2π) / 2.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.engine.pointwise.problem import NormalsProblem
from jaxscore.runtime.operations import diagonals, fused_sum

_Pair = tuple[Array, Array]
_MOST_SUBSTITUTED = 12  # variables; up to this many, a library call per matrix is too slow


def has_few_variables(problem: NormalsProblem) -> bool:
    return problem.dim <= _MOST_SUBSTITUTED


def by_substitution(problem: NormalsProblem) -> Float[Array, " T"]:
    """Return each case's log score, or NaN if its factor or observation is not valid."""
    return with_gradient(partial(_value_and_gradients, True), (problem.factor, problem.residual))


def by_library(problem: NormalsProblem) -> Float[Array, " T"]:
    """Return the same as `by_substitution`, with a library's triangular solver."""
    return with_gradient(partial(_value_and_gradients, False), (problem.factor, problem.residual))


def _value_and_gradients(substitute: bool, cases: _Pair) -> tuple[Array, _Pair]:
    """Return the scores, and their gradients in the factor and in the residual."""
    factor, residual = cases
    dim = residual.shape[1]
    rows, columns = (lax.broadcasted_iota(jnp.int32, (1, dim, dim), axis) for axis in (1, 2))
    # An entry below the diagonal that is not finite spoils the solution, and so needs no check.
    valid = ((rows >= columns) | (factor == 0)).all((1, 2))
    diagonal = diagonals(factor)
    z, in_residual = _substituted(factor, diagonal, residual) if substitute else _solved(*cases)
    value = fused_sum(z * z / 2 + jnp.log(jnp.abs(diagonal)), 1) + dim * math.log(2 * math.pi) / 2
    in_factor = jnp.where(rows == columns, 1 / diagonal[..., None], 0.0)
    in_factor -= jnp.where(rows < columns, 0.0, in_residual[..., None] * z[:, None])
    return masked(value, valid), (in_factor, in_residual)


def _solved(factor: Array, residual: Array) -> tuple[Array, Array]:
    """Return z = L⁻¹ residual and L⁻ᵀ z."""
    # LAPACK stores a matrix by columns, so passing it the transpose saves rearranging the factor.
    z = solve_triangular(factor.mT, residual[..., None], trans=1)
    return z[..., 0], solve_triangular(factor.mT, z)[..., 0]


def _substituted(factor: Array, diagonal: Array, residual: Array) -> tuple[Array, Array]:
    """Return the same as `_solved`, with each step vectorised over the cases."""
    lower, inverse = factor.transpose(1, 2, 0), 1 / diagonal.T
    places = jnp.arange(len(inverse))

    def solve(right: Array, axis: int) -> Array:
        """Solve with L if `axis` is 1, and with its transpose if `axis` is 0."""

        def eliminate(right: Array, j: Array) -> tuple[Array, None]:
            line, entry, scale = (
                lax.dynamic_index_in_dim(a, j, along, False, allow_negative_indices=False)
                for a, along in ((lower, axis), (right, 0), (inverse, 0))
            )
            is_pivot = places[:, None] == j
            return jnp.where(is_pivot, right, right - line * (entry * scale)[None]), None

        return lax.scan(eliminate, right, places, reverse=axis == 0)[0] * inverse

    z = solve(residual.T, 1)
    return z.T, solve(z, 0).T
