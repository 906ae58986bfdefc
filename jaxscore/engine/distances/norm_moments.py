"""The mean of ‖Z‖^β for a normal vector Z ~ N(m, Σ), as an integral in one variable.

With a = β / 2, which lies strictly between 0 and 1,

    ‖z‖^β = a / Γ(1 − a) ∫ (1 − exp(−t ‖z‖²)) t^(−1 − a) dt,    over t > 0, and
    φ(t) = E exp(−t ‖Z‖²) = det(I + 2tΣ)^(−1/2) exp(−t m′ (I + 2tΣ)⁻¹ m).

Σ may be singular. The caller scales Z so that E‖Z‖² = 1, which lets one set of nodes serve every
normal.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from jaxscore.core.arrays import above_zero, epsilon, is_double
from jaxscore.core.derivatives import with_gradient
from jaxscore.runtime.operations import eigh

_Normal = tuple[Array, Array]  # Σ and m

# The number of nodes, and the least and greatest log t. The range is long above, because φ falls
# only as 1 / √t if Σ has rank one. The nodes are closest around `_CENTRE`.
_IN_FLOAT64, _IN_FLOAT32 = (64, -18.0, 38.0), (32, -10.0, 20.0)
_CENTRE, _WIDTH = 1.5, 6.0

_dot = partial(jnp.matmul, precision="highest")


def node_count(like: Array) -> int:
    return (_IN_FLOAT64 if is_double(like) else _IN_FLOAT32)[0]


class _Rule(NamedTuple):
    """The rule E‖Z‖^β = constant + slope E‖Z‖² + Σ weights (1 − φ(t)).

    The first two terms stand for the parts of the integral above and below the nodes. They make
    the rule and its derivative exact for a point at distance 1.
    """

    t: Float[Array, " N"]
    weights: Float[Array, " N"]
    constant: float
    slope: float

    @classmethod
    def of(cls, exponent: float, like: Array) -> "_Rule":
        """Return the trapezoid rule in u, where log t = `_CENTRE` + `_WIDTH` sinh u."""
        a, (count, *ends) = exponent / 2, _IN_FLOAT64 if is_double(like) else _IN_FLOAT32
        low, high = np.arcsinh((np.array(ends) - _CENTRE) / _WIDTH)
        u = np.linspace(low, high, count)
        t = np.exp(_CENTRE + _WIDTH * np.sinh(u))
        weights = a / math.gamma(1 - a) * (u[1] - u[0]) * _WIDTH * np.cosh(u) * t**-a
        slope = float(a - weights @ (t * np.exp(-t)))
        constant = float(1 - slope + weights @ np.expm1(-t))
        return cls(jnp.asarray(t, like.dtype), jnp.asarray(weights, like.dtype), constant, slope)

    def integral(self, mean_square: Array, log_phi: Float[Array, " N"]) -> Array:
        return self.constant + self.slope * mean_square - (self.weights * jnp.expm1(log_phi)).sum()


class Dense(NamedTuple):
    """A covariance as a full matrix."""

    matrix: Float[Array, "d d"]

    def trace(self) -> Array:
        return self.matrix.trace()

    def scaled(self, ratio: Array) -> Self:
        """Return the covariance of `ratio` × Z."""
        return self._replace(matrix=self.matrix * ratio**2)

    def plus(self, other: Self) -> Self:
        return self._replace(matrix=self.matrix + other.matrix)

    def moments(self, exponent: float) -> Callable[[Array, Array], Array]:
        """Return E‖Z‖^β as a function of r and m, where Z ~ N(m, r² Σ).

        The eigenvectors are held fixed, because their derivative is infinite at equal eigenvalues.
        In their basis Σ is diagonal, and a change in Σ is a full matrix.
        """
        fixed = lax.stop_gradient(self.matrix)
        values, vectors = eigh(fixed)
        change = _dot(vectors.T, _dot(self.matrix - fixed, vectors))
        rotated = jnp.diag(jnp.maximum(values, 0.0)) + change

        def moment(ratio: Array, mean: Array) -> Array:
            normal = (rotated * ratio**2)[None], _dot(mean, vectors)[None]
            return with_gradient(jax.vmap(partial(_value_and_gradients, exponent)), normal)[0]

        return moment


def _value_and_gradients(exponent: float, normal: _Normal) -> tuple[Array, _Normal]:
    """Return E‖Z‖^β and its gradients for a diagonal Σ. Higher derivatives need the full matrix."""
    value, (in_matrix, in_mean) = _of_diagonal(exponent, lax.stop_gradient(normal))
    smooth = partial(_of_matrix, exponent)
    gradients = jax.jit(jax.grad(smooth))  # traced once for both of its parts
    return _differentiated_as(lambda: smooth(normal), value), (
        _differentiated_as(lambda: gradients(normal)[0], in_matrix),
        _differentiated_as(lambda: gradients(normal)[1], in_mean),
    )


def _of_diagonal(exponent: float, normal: _Normal) -> tuple[Array, _Normal]:
    """Return E‖Z‖^β, and its gradients in the whole of Σ and in m, where Σ is diagonal."""
    (matrix, mean), rule = normal, _Rule.of(exponent, normal[1])
    variances = matrix.diagonal()
    growth = 2 * variances[:, None] * rule.t[None]
    inverse = 1 / (1 + growth)
    solved = inverse * mean[:, None]
    log_phi = -(jnp.log1p(growth) / 2 + rule.t[None] * solved * mean[:, None]).sum(0)
    shares = rule.weights * rule.t * jnp.exp(log_phi)
    precision = rule.slope + _dot(inverse, shares)
    in_matrix = jnp.diag(precision) - _dot(solved * (2 * shares * rule.t)[None], solved.T)
    return rule.integral((variances + mean**2).sum(), log_phi), (in_matrix, 2 * precision * mean)


def _of_matrix(exponent: float, normal: _Normal) -> Array:
    """Return E‖Z‖^β with one Cholesky factor per node, which is slow but smooth in Σ."""
    (matrix, mean), rule = normal, _Rule.of(exponent, normal[1])

    def log_phi(t: Array) -> Array:
        lower = jnp.linalg.cholesky(jnp.eye(len(mean), dtype=t.dtype) + 2 * t * matrix)
        whitened = solve_triangular(lower, mean, lower=True)
        return -(jnp.log(lower.diagonal()) + t * whitened**2).sum()

    return rule.integral(matrix.trace() + (mean**2).sum(), jax.vmap(log_phi)(rule.t))


def _differentiated_as(fn: Callable[[], Array], result: Array) -> Array:
    """Return `result`, which equals `fn()`. Only a derivative evaluates `fn`.

    A `custom_jvp` would not do, because inside a `scan` JAX drops a rule that is nested in another.
    It keeps a linear solve, and evaluates the system's matrix only for a derivative. So the result
    is posed as the x that solves x − c fn() = 0 and c = 1, where c is a vector's last entry.
    """
    known = result.ravel()
    solution = lax.custom_linear_solve(
        lambda v: jnp.append(v[:-1] - v[-1] * fn().ravel(), v[-1]),
        jnp.append(jnp.zeros_like(known), jnp.ones((), known.dtype)),
        solve=lambda _, v: jnp.append(v[:-1] + v[-1] * known, v[-1]),
        transpose_solve=lambda _, v: jnp.append(v[:-1], v[-1] + (v[:-1] * known).sum()),
    )
    return solution[:-1].reshape(result.shape)


class LowRank(NamedTuple):
    """The covariance F F′ + diag(variances), where F is `loadings`. It has `Dense`'s methods."""

    loadings: Float[Array, "d k"]
    variances: Float[Array, " d"]

    def trace(self) -> Array:
        return (self.loadings**2).sum() + self.variances.sum()

    def scaled(self, ratio: Array) -> Self:
        return self._replace(loadings=self.loadings * ratio, variances=self.variances * ratio**2)

    def plus(self, other: Self) -> Self:
        loadings = jnp.hstack([self.loadings, other.loadings])
        return self._replace(loadings=loadings, variances=self.variances + other.variances)

    def moments(self, exponent: float) -> Callable[[Array, Array], Array]:
        return lambda ratio, mean: _of_low_rank(exponent, self.scaled(ratio), mean)


def _of_low_rank(exponent: float, cov: LowRank, mean: Array) -> Array:
    """Return E‖Z‖^β by Woodbury's identity, with one k × k Cholesky factor per node."""
    rule, rank = _Rule.of(exponent, mean), cov.loadings.shape[1]
    growth = 2 * rule.t[:, None] * cov.variances[None]
    columns = jnp.hstack([cov.loadings, mean[:, None]])
    weights = 2 * rule.t[:, None] / (1 + growth)
    grams = jnp.einsum("nd,di,dj->nij", weights, columns, columns, precision="highest")

    def factors_part(gram: Array) -> Array:
        inner, diagonal = gram[:-1, :-1], gram.diagonal()[:-1]
        # Where t is so large that rounding outweighs the identity, a margin keeps the sum definite.
        margin = jnp.maximum(8 * rank * epsilon(gram) * lax.stop_gradient(diagonal) - 0.5, 0.0)
        lower = jnp.linalg.cholesky(inner + jnp.diag(1 + margin))
        # Each squared pivot is found less 1, which keeps its digits at small t.
        excess = diagonal + margin - (jnp.tril(lower, -1) ** 2).sum(1)
        explained = (gram[-1, :-1] * cho_solve((lower, True), gram[-1, :-1])).sum()
        return jnp.log1p(excess).sum() + above_zero(gram[-1, -1] - explained)

    log_phi = -(jnp.log1p(growth).sum(1) + jax.vmap(factors_part)(grams)) / 2
    return rule.integral(cov.trace() + (mean**2).sum(), log_phi)
