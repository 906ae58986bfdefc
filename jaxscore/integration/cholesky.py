"""The log score of multivariate normals that each have their own Cholesky factor.

With z = L⁻¹ (y − loc), it is ‖z‖² / 2 + Σ log |L_jj| + d log(2π) / 2.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import with_gradient
from jaxscore.core.platforms import on_accelerator
from jaxscore.integration.problem import Problem
from jaxscore.special.sums import fused_sum
from jaxscore.special.tables import diagonals

_MOST_SUBSTITUTED = 12  # variables, up to which a library call for each matrix is too slow


class Factors(NamedTuple):
    """The normals and their observations, on one batch axis."""

    factor: Float[Array, "T d d"]
    residual: Float[Array, "T d"]  # y − loc


def log_score(p: Problem) -> Float[Array, " T"]:
    """Return the log score of each case, or NaN if its factor or observation is not valid."""
    return with_gradient(_value_and_gradients, p.cases)


def _value_and_gradients(cases: Factors) -> tuple[Array, Factors]:
    factor, residual = cases
    dim = residual.shape[1]
    rows, columns = (lax.broadcasted_iota(jnp.int32, (1, dim, dim), axis) for axis in (1, 2))
    # An entry below the diagonal that is not finite spoils the solution, and so needs no check.
    valid = ((rows >= columns) | (factor == 0)).all((1, 2))
    few = dim <= _MOST_SUBSTITUTED and not on_accelerator()
    diagonal = diagonals(factor)
    z, pulled = _by_substitution(factor, diagonal, residual) if few else _by_library(*cases)
    value = fused_sum(z * z / 2 + jnp.log(jnp.abs(diagonal)), 1) + dim * math.log(2 * math.pi) / 2
    in_factor = jnp.where(rows == columns, 1 / diagonal[..., None], 0.0)
    in_factor -= jnp.where(rows < columns, 0.0, pulled[..., None] * z[:, None])
    return masked(value, valid), Factors(in_factor, pulled)


def _by_library(factor: Array, residual: Array) -> tuple[Array, Array]:
    """Return z = L⁻¹ residual and L⁻ᵀ z."""
    # LAPACK stores a matrix by columns, so passing it the transpose saves rearranging the factor.
    z = solve_triangular(factor.mT, residual[..., None], trans=1)
    return z[..., 0], solve_triangular(factor.mT, z)[..., 0]


def _by_substitution(factor: Array, diagonal: Array, residual: Array) -> tuple[Array, Array]:
    """Return the same as `_by_library`, with each step vectorised over the cases."""
    lower, inverse = factor.transpose(1, 2, 0), 1 / diagonal.T
    places = jnp.arange(len(inverse))

    def solve(right: Array, axis: int) -> Array:
        def eliminate(right: Array, j: Array) -> tuple[Array, None]:
            line, entry, scale = (
                lax.dynamic_index_in_dim(a, j, along, False, allow_negative_indices=False)
                for a, along in ((lower, axis), (right, 0), (inverse, 0))
            )
            return jnp.where(
                places[:, None] == j, right, right - line * (entry * scale)[None]
            ), None

        return lax.scan(eliminate, right, places, reverse=axis == 0)[0] * inverse

    z = solve(residual.T, 1)
    return z.T, solve(z, 0).T
