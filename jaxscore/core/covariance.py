"""Checking covariance matrices, and splitting them into standard deviations and correlations.

A "factor" is a lower triangular L for which the covariance is L Lᵀ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.core.arrays import EitherArray, Numbers, as_floats, is_positive, namespace

# The asymmetry allowed in a correlation matrix. A float32 product on a GPU leaves this much.
ASYMMETRY = 1e-3


def _split(cov: EitherArray) -> tuple[Any, Any]:
    """Return the standard deviations and the correlation matrix."""
    scale = namespace(cov).sqrt(cov.diagonal(axis1=-2, axis2=-1))
    return scale, cov / (scale[..., :, None] * scale[..., None, :])


def is_covariance(cov: Any) -> Any:
    """Return whether each matrix is finite, symmetric and positive definite.

    It takes NumPy and JAX arrays, so that concrete and traced input are judged by the same rule.
    """
    xp = np if isinstance(cov, np.ndarray) else jnp
    with np.errstate(all="ignore"):
        _, matrix = _split(cov)
        transposed = matrix.swapaxes(-1, -2)
        valid = (xp.abs(matrix - transposed) <= ASYMMETRY).all((-2, -1))
        matrix = (matrix + transposed) / 2
    if cov.shape[-1] <= 2:
        return valid & ((cov.shape[-1] == 1) | (xp.abs(matrix[..., 0, -1]) < 1))
    matrix = xp.where(valid[..., None, None], matrix, 0)
    if xp is np:  # whose Cholesky factorisation would raise for the whole batch
        return valid & (np.linalg.eigvalsh(matrix)[..., 0] > 0)
    return valid & (jnp.linalg.cholesky(matrix).diagonal(axis1=-2, axis2=-1) > 0).all(-1)


def is_factor(factor: EitherArray) -> Any:
    """Return whether each matrix is finite and lower triangular, with no zero on its diagonal."""
    xp = namespace(factor)
    rows, columns = (xp.broadcast_to(a, factor.shape) for a in xp.indices(factor.shape[-2:]))
    allowed = xp.where(rows < columns, factor == 0, xp.isfinite(factor))
    return (allowed & ((rows != columns) | (factor != 0))).all((-2, -1))


def as_matrix(matrix: Numbers, name: str, loc: Array) -> Array:
    """Return a checked covariance for the variables of `loc`, or a factor if `name` is "factor"."""
    square, (holds, demand) = loc.shape[-1:] * 2, _FACTOR if name == "factor" else _COVARIANCE
    matrix = as_floats(
        matrix, name, lambda a: a.shape[-2:] != square or holds(np.asarray(a, float)), demand
    )
    if matrix.shape[-2:] != square:
        raise ValueError(f"The shape of {name} must end in {square}, but is {matrix.shape}.")
    return matrix


_COVARIANCE = is_covariance, "be finite, symmetric and positive definite"
_FACTOR = is_factor, "be finite and lower triangular, with no zero on its diagonal"


def squared(factor: Float[Array, "... k d"]) -> Float[Array, "... k k"]:
    """Return L Lᵀ for the factor L."""
    return jnp.matmul(factor, factor.mT, precision="highest")


def diagonal_matrix(entries: Float[Array, "... d"]) -> Float[Array, "... d d"]:
    """Return the diagonal matrices that have these entries."""
    dim = entries.shape[-1]
    on_diagonal = jnp.broadcast_to(jnp.eye(dim, dtype=bool), (*entries.shape, dim))
    return jnp.where(on_diagonal, entries[..., None], 0.0)


def row_norms(matrix: Float[Array, "... k"]) -> Array:
    """Return the length of each row, none of which may be zero. No square overflows."""
    size = jnp.abs(lax.stop_gradient(matrix)).max(-1)
    return size * jnp.linalg.norm(matrix / size[..., None], axis=-1)


def factor_or_identity(
    factor: Float[Array, "... d d"], eligible: Bool[Array, "*batch"]
) -> tuple[Array, Bool[Array, "*batch"]]:
    """Return the factor, with the identity in each bad or ineligible case, and which are valid."""
    valid = eligible & jnp.broadcast_to(is_factor(lax.stop_gradient(factor)), eligible.shape)
    shape = valid.shape + factor.shape[-2:]
    rows, columns = (lax.broadcasted_iota(jnp.int32, shape, len(shape) - k) for k in (2, 1))
    kept = valid[..., None, None] & (rows >= columns)
    identity = (rows == columns).astype(factor.dtype)
    return jnp.where(kept, jnp.broadcast_to(factor, shape), identity), valid


def split_factor(factor: Float[Array, "... d d"]) -> tuple[Array, Array]:
    """Return the standard deviations and the correlations, which are kept from rounding to ±1."""
    scale = jnp.linalg.norm(factor, axis=-1)
    correlation, most = squared(factor / scale[..., None]), 1 - jnp.finfo(factor.dtype).eps
    return scale, jnp.where(_identity_like(factor) > 0, 1.0, jnp.clip(correlation, -most, most))


def scale_and_correlation(
    cov: Float[Array, "... d d"], eligible: Bool[Array, "*batch"]
) -> tuple[Array, Array, Bool[Array, "*batch"]]:
    """Return the standard deviations, the correlation matrix, and which cases are valid.

    A case that is not `eligible`, or whose matrix is no covariance, gets the identity as a
    placeholder.
    """
    cov = jnp.broadcast_to(cov, eligible.shape + cov.shape[-2:])
    if cov.shape[-1] == 2:
        return _split_bivariate(cov, eligible)
    valid = eligible & is_covariance(lax.stop_gradient(cov))
    cov = jnp.where(valid[..., None, None], cov, _identity_like(cov))
    return *_split((cov + cov.mT) / 2), valid


def _split_bivariate(cov: Array, eligible: Array) -> tuple[Array, Array, Array]:
    """Return `scale_and_correlation` for two variables, with half as many kernels to compile."""
    a, b, c, d = jnp.unstack(cov.reshape(*eligible.shape, 4), axis=-1)
    valid = eligible & is_positive(a) & is_positive(d)
    first, second = (jnp.sqrt(jnp.where(valid, variance, 1.0)) for variance in (a, d))
    valid &= (jnp.abs(b - c) <= ASYMMETRY * first * second) & (jnp.abs(b + c) < 2 * first * second)
    rho = jnp.where(valid, b + c, 0.0) / (2 * first * second)
    scale = jnp.where(valid[..., None], jnp.stack([first, second], -1), 1.0)
    return scale, jnp.where(_identity_like(cov) > 0, 1.0, rho[..., None, None]), valid


def _identity_like(matrix: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def deviations(cov: Float[Array, "... d d"]) -> Float[Array, "... d"]:
    """Return the standard deviations."""
    return _split(cov)[0]


def block(matrix: Float[Array, "... d d"], variables: Array) -> Array:
    """Return the submatrix for `variables` (k,), or per row of (P, k). Bad indices give NaN."""
    rows, columns = variables[..., :, None], variables[..., None, :]
    return jnp.asarray(matrix).at[..., rows, columns].get(mode="fill")


def factor_of_block(factor: Float[Array, "... d d"], variables: Array) -> Array:
    """Return a factor of the covariance's `block`, without the squaring that could be singular."""
    factor, valid = factor_or_identity(factor, jnp.ones(factor.shape[:-2], bool))
    lower = _qr_triangle(jnp.take(factor, variables, -2).mT).mT
    valid = lax.expand_dims(valid, range(valid.ndim, lower.ndim))
    return jnp.where(valid, jnp.tril(lower), jnp.nan)


def factor_of_low_rank(loadings: Float[Array, "... d k"], noise: Float[Array, "... d"]) -> Array:
    """Return the factor of loadings loadings′ + diag(noise²), without forming that matrix."""
    upper = _qr_triangle(jnp.concatenate([loadings.mT, diagonal_matrix(noise)], -2))
    return jnp.tril(upper.mT * jnp.sign(upper.diagonal(axis1=-2, axis2=-1))[..., None, :])


@jax.custom_jvp
def _qr_triangle(matrix: Array) -> Array:
    """Return R of the QR decomposition."""
    return jnp.linalg.qr(matrix)[1]


@_qr_triangle.defjvp
def _qr_triangle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Apply JAX's own rule at full precision, since a GPU's default for products is low."""
    with jax.default_matmul_precision("highest"):
        return jax.jvp(lambda matrix: jnp.linalg.qr(matrix)[1], primals, tangents)
