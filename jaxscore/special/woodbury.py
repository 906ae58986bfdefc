"""Mahalanobis distances under the covariance F F′ + diag(s²), in time linear in the variables.

Let W be the loadings F, and x a residual, each divided by the noise s. With C = I + W′W, the
likeliest values of the factors are a = C⁻¹ W′x, and they leave the noise e = x − W a. Then

    the squared distance is ‖e‖² + ‖a‖², and the log determinant is log det C + 2 Σ log s.

Woodbury's identity is usually written as ‖x‖² − x′W C⁻¹ W′x, which cancels if s is small beside F.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxscore.core.arrays import divide, epsilon
from jaxscore.runtime.operations import fused_sum, with_shortcut

_Inputs = tuple[Array, Array, Array]
_Result = tuple[Array, Array]

_dot = partial(jnp.matmul, precision="highest")


class _Solution(NamedTuple):
    """The quantities that the distances, the determinant and their derivatives are made from."""

    factors: Float[Array, "T k"]  # a
    errors: Float[Array, "T d"]  # e
    gain: Float[Array, "d k"]  # W C⁻¹
    unexplained: Float[Array, " d"]  # the diagonal of I − W C⁻¹ W′
    pivots: Float[Array, " k"]  # the diagonal of the Cholesky factor of C

    def result(self, noise: Array) -> _Result:
        distances = (self.errors**2).sum(1) + (self.factors**2).sum(1)
        return distances, jnp.log(noise).sum() + jnp.log(self.pivots).sum()


def orthonormal_basis(
    loadings: Float[Array, "d k"], noise: Float[Array, " d"]
) -> tuple[Float[Array, "d k"], Float[Array, "k k"]]:
    """Return W U and U, where U is the inverse of the upper triangular Cholesky factor of C.

    Stacked, the two have orthonormal columns. Rounding can make C singular, so it is never formed.
    A QR decomposition gives a rough U, which is held fixed. The Cholesky factor of the
    well-conditioned remainder then corrects U, and carries the derivatives.
    """
    identity = jnp.eye(loadings.shape[1], dtype=noise.dtype)
    tall = jnp.vstack([divide(loadings, noise[:, None]), identity])
    upper = jnp.linalg.qr(lax.stop_gradient(tall), mode="r")
    tall = _dot(tall, solve_triangular(upper * jnp.sign(upper.diagonal())[:, None], identity))
    lower = jnp.linalg.cholesky(_dot(tall.T, tall))
    basis, change = jnp.split(_dot(tall, solve_triangular(lower.T, identity)), [len(noise)])
    return basis, change


def _by_orthonormal_basis(loadings: Array, noise: Array, residuals: Array) -> _Solution:
    """Return the solution for any W, however ill-conditioned."""
    basis, change = orthonormal_basis(loadings, noise)
    errors = divide(residuals, noise[None])
    factors = jnp.zeros((len(errors), len(change)), errors.dtype)
    for _ in range(2):  # the second projection removes the rounding error of the first
        step = _dot(errors, basis) - _dot(factors, change)
        errors, factors = errors - _dot(step, basis.T), factors + _dot(step, change.T)
    unexplained = 1 - fused_sum(basis**2, 1)
    return _Solution(factors, errors, _dot(basis, change.T), unexplained, 1 / change.diagonal())


def _solve(loadings: Array, noise: Array, residuals: Array) -> _Solution:
    """Return the solution from a Cholesky factor of C, unless that would lose too many digits."""
    most_loss = epsilon(noise) ** -0.3
    inverse, identity = 1 / noise, jnp.eye(loadings.shape[1], dtype=noise.dtype)
    w = loadings * inverse[:, None]
    capacitance = identity + _dot(w.T, w)
    # A pivot cancels if its column of W is nearly a combination of the earlier columns.
    fixed = lax.stop_gradient(capacitance)
    has_pivots = (fixed.diagonal() < most_loss * jnp.linalg.cholesky(fixed).diagonal() ** 2).all()
    lower = jnp.linalg.cholesky(jnp.where(has_pivots, capacitance, identity))
    root = solve_triangular(lower, identity, lower=True)
    gain = _dot(w, _dot(root.T, root))
    # A variable's error cancels if that variable alone decides one of the factors.
    unexplained = 1 - fused_sum(gain * w, 1)
    is_safe = has_pivots & (most_loss * unexplained > 1).all()

    def by_cholesky() -> _Solution:
        x = residuals * inverse[None]
        if len(x) == 1:
            factors = _dot(x, gain)
            explained = fused_sum(w * factors, 1)[None]
        else:  # scaling the smaller matrix saves storing x
            factors = _dot(residuals, gain * inverse[:, None])
            explained = _dot(factors, w.T)
        return _Solution(factors, x - explained, gain, unexplained, lower.diagonal())

    careful = partial(_by_orthonormal_basis, loadings, noise, residuals)
    return with_shortcut(~is_safe, careful, by_cholesky)


@jax.custom_jvp
def mahalanobis(
    loadings: Float[Array, "d k"], noise: Float[Array, " d"], residuals: Float[Array, "T d"]
) -> tuple[Float[Array, " T"], Array]:
    """Return the residuals' squared distances, and half the covariance's log determinant.

    An invalid input gives a result that is not finite, and whose gradient is zero.
    """
    return _solve(loadings, noise, residuals).result(noise)


@mahalanobis.defjvp
def _mahalanobis_jvp(primals: _Inputs, tangents: _Inputs) -> tuple[_Result, _Result]:
    """Differentiate with the factors a held fixed, since they minimise the distance."""
    solution, noise = _solve(*primals), primals[1]
    distances, half_log_det = solution.result(noise)
    is_valid = jnp.isfinite(half_log_det)
    is_observed = (is_valid & jnp.isfinite(distances))[:, None]
    factors, errors = (jnp.where(is_observed, a, 0.0) for a in solution[:2])
    gain, unexplained, inverse = (jnp.where(is_valid, a, 0.0) for a in (*solution[2:4], 1 / noise))
    in_w, in_log_noise = tangents[0] * inverse[:, None], tangents[1] * inverse
    in_distances = (errors * (inverse[None] * tangents[2] - errors * in_log_noise[None])).sum(1)
    in_distances -= (_dot(errors, in_w) * factors).sum(1)
    in_log_det = (gain * in_w).sum() + (unexplained * in_log_noise).sum()
    return (distances, half_log_det), (2 * in_distances, in_log_det)
