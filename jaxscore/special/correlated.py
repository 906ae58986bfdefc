"""Densities, draws and CDFs of any number of correlated standard normal or t variables.

Throughout, `lower` is the Cholesky factor of the correlation matrix, and `df=None` means normal.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, is_double, open_interval
from jaxscore.core.covariance import squared
from jaxscore.core.points import (
    MOST_UNROLLED,
    Point,
    as_point,
    map_variables,
    product,
    stacked,
    total,
)
from jaxscore.runtime.batches import map_blocks
from jaxscore.special import (
    bivariate_normal,
    bivariate_student,
    normal,
    scale_mixture,
    student,
    student_quantile,
)
from jaxscore.special.sobol import fixed_uniforms, from_digits, sobol_points

CDF_POINTS = 1024  # quasi-random points per value of a CDF in more than two variables
COARSE_CDF_POINTS = 128  # enough when an outer sampled integral has the larger error
OWN_CDF_POINTS = 64  # so few that each value gets its own, and only a mean of values is accurate

Box = tuple[Float[Array, " d"], Float[Array, " d"]]


def factor(correlation: Float[Array, "d d"]) -> Array:
    """Return the Cholesky factor of a correlation matrix."""
    if len(correlation) > 2:
        return jnp.linalg.cholesky(correlation)
    if len(correlation) == 1:
        return jnp.ones_like(correlation)
    rho = correlation[0, 1]
    return jnp.array([[1, 0], [rho, bivariate_normal.conditional_scale(rho)]], rho.dtype)


def ridge(correlation: Array) -> Array:
    """Return one variable's scale given the other if there are two variables, and otherwise 1."""
    bivariate = len(correlation) == 2
    return factor(correlation)[-1, -1] if bivariate else jnp.ones_like(correlation[0, 0])


def squared_distance(x: Point, lower: Float[Array, "d d"]) -> Array:
    """Return the squared Mahalanobis distance from zero. `lower` may be any Cholesky factor."""
    if len(x) > MOST_UNROLLED:
        columns = stacked(x, 0)
        whitened = solve_triangular(lower, columns.reshape(len(x), -1), lower=True)
        return (whitened**2).sum(0).reshape(columns.shape[1:])
    solved: list[Array] = []  # forward substitution, which fuses with the work around it
    for j, row in enumerate(x):
        mean = sum(lower[j, k] * earlier for k, earlier in enumerate(solved))
        solved.append((row - mean) * (1 / lower[j, j]))
    return total(a * a for a in solved)


def log_peak(dim: int, df: Array) -> Array:
    """Return the log density at zero of a spherical t in `dim` variables."""
    k = jnp.arange(dim % 2, dim - 1, 2, dtype=df.dtype)
    odd = student.log_peak(df) if dim % 2 else 0.0
    return (jnp.log1p(k / df) - math.log(2 * math.pi)).sum() + odd


@jax.custom_jvp
def log_determinant(lower: Float[Array, "d d"]) -> Array:
    """Return log |det lower|, which is half the log determinant of the covariance."""
    return jnp.log(jnp.abs(lower.diagonal())).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Use a mask, which fuses in reverse mode, where `diagonal` would become a scatter."""
    (lower,) = primals
    gradient = jnp.where(jnp.eye(len(lower), dtype=bool), 1 / lower.diagonal()[:, None], 0.0)
    return log_determinant(*primals), (gradient * tangents[0]).sum()


def margin_quantile(lower: Array, upper: Array, df: Array | None) -> Array:
    """Return a margin's quantile from its two log tails, within the range that the CDFs accept."""
    if df is None:
        return normal.quantile_of_tails(lower, upper)
    limit = 22.0 if is_double(lower) else 7.0  # beyond what `bounded` keeps, yet finite
    root = jnp.clip(student_quantile.root_of_tails(lower, upper, df), -limit, limit)
    return bivariate_student.bounded(student.from_root(root, df))


def from_uniform(u: Float[Array, "n d"], lower: Array, df: Array | None) -> Array:
    """Turn uniforms into draws, by each variable's quantile function given the earlier ones."""
    if df is None:
        return jnp.matmul(normal.quantile(u), lower.T, precision="highest")

    def add(state: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], Array]:
        squares, count = state
        standard = student_quantile.quantile(column, count)
        x = bivariate_student.bounded(standard * jnp.sqrt(squares / count))
        return (squares + x * x, count + 1), x

    spherical = lax.scan(add, (jnp.full(len(u), df), df), u.T)[1]
    return jnp.matmul(lower, spherical, precision="highest").T


def _draws_within(u: Array, low: Array | None, high: Array, lower: Array) -> tuple[Point, Array]:
    """Return normal draws between `low` and `high`, and their weights (Genz, 1992).

    Each variable is drawn from its own range given the earlier variables, so the draws and the
    weights are both smooth in the parameters.
    """

    def next_variable(j: Array | int, mean: Array | float) -> tuple[Array, Array, Array]:
        """Return variable j's standardised draw, its value, and the probability of its range."""
        top = normal.standardise(high[j] - mean, lower[j, j])
        first: Array | float = 0.0
        side: Array | float = 1.0
        if low is not None:  # in the upper tail, counting downwards keeps the digits
            bottom = normal.standardise(low[j] - mean, lower[j, j])
            side = jnp.where(bottom > 0, -1.0, 1.0)
            first = normal.cdf(side * bottom)
        mass = normal.cdf(side * top) - first
        p = first + lax.expand_dims(u[:, j], range(mass.ndim - 1)) * mass
        draw = side * normal.quantile(open_interval(p))
        return draw, mean + lower[j, j] * draw, side * mass

    def step(means: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        draw, point, mass = next_variable(j, means[j])
        loadings = lax.expand_dims(lower[:, j], range(1, means.ndim))
        return means + loadings * draw[None], (point, mass)

    if len(lower) > MOST_UNROLLED:
        means = jnp.zeros((*high.shape[:-1], len(u)), high.dtype)
        points, masses = lax.scan(step, means, jnp.arange(len(lower)))[1]
        return points, product(masses)
    rows: list[tuple[Array, Array, Array]] = []
    for j in range(len(lower)):
        rows.append(next_variable(j, sum(lower[j, k] * row[0] for k, row in enumerate(rows))))
    return tuple(row[1] for row in rows), product(row[2] for row in rows)


def _scales(u: Array, df: Array | None) -> tuple[Array, Array]:
    """Return draws of the divisor s that turns a normal into a t, and their weights."""
    ones = jnp.ones_like(u)
    return (ones, ones) if df is None else scale_mixture.weighted_draws(u, df)


def weighted_draws(
    u: Float[Array, "n columns"], lower: Array, df: Array | None, box: Box | None
) -> tuple[Point, Float[Array, " n"]]:
    """Return points z and weights w such that Σ w f(z) estimates E[f(X); X in the box]."""
    s, weights = _scales(u[:, 0], df)
    if box is None:
        draws = as_point(jnp.matmul(lower, normal.quantile(u[:, 1:].T), precision="highest"))
    else:
        low, high = (jnp.outer(bivariate_student.bounded(end), s) for end in box)
        draws, mass = _draws_within(u[:, 1:], low, high, lower)
        weights *= mass
    return (draws if df is None else map_variables(lambda x: x / s, draws)), weights / len(u)


def exact_cdf(x: Point, correlation: Array, df: Array | None) -> Array:
    """Return the CDF at a finite point x of one or two variables."""
    if len(x) == 1:
        return normal.cdf(x[0]) if df is None else student.cdf(x[0], df)
    if df is None:
        return bivariate_normal.cdf(x[0], x[1], correlation[0, 1])
    return bivariate_student.cdf(*jnp.broadcast_arrays(*x), correlation[0, 1], df)


def sampled_cdf(x: Point, lower: Array, df: Array | None, points: int) -> Array:
    """Return the CDF at a finite point x, by Genz's integral on `points` quasi-random points."""
    if points == OWN_CDF_POINTS:
        return _cdf_on_own_points(stacked(x), lower, df, _own_points(len(x), df is not None))
    high = stacked(x, 0)[..., None]
    u = fixed_uniforms(points, len(x) + (df is not None), high.dtype)
    s, weights = _scales(u[:, 0], df)
    if df is not None:
        high *= lax.expand_dims(s, range(high.ndim - 1))
    mass = _draws_within(u[:, -len(x) :], None, high, lower)[1]
    return jnp.dot(mass, weights / points, precision="highest")


def _own_points(dim: int, is_t: bool) -> int:
    """Return how many points of its own each value of a CDF gets.

    A level set's volume is convex in the CDF, so noise in the CDF becomes a bias. It grows with the
    number of variables, and is larger for a t, whose scale must be sampled too.
    """
    if dim <= 6:
        return OWN_CDF_POINTS if is_t else OWN_CDF_POINTS // 4
    return 2 * OWN_CDF_POINTS if is_t else OWN_CDF_POINTS


def _cdf_on_own_points(x: Float[Array, "... d"], lower: Array, df: Array | None, n: int) -> Array:
    """Return estimates of the CDF whose errors are independent from one point x to the next.

    Each estimate shifts the digits of the n Sobol points at random, and takes the variables in
    increasing order of x. The first few variables then account for most of the probability that is
    cut off, which makes even a few points precise.
    """
    rows, dim = x.reshape(-1, len(lower)), len(lower)
    correlation = squared(lower)
    digits = (sobol_points(n, dim + 1).T * 2.0**32).astype(np.uint32)
    shifts = np.random.default_rng(0).integers(2**32, size=(len(rows), dim + 1), dtype=np.uint32)

    def step(
        given: tuple[Array, Array], variable: list[Array]
    ) -> tuple[tuple[Array, Array], Array]:
        """Draw variable j below its limit, and condition the means and covariances on the draw."""
        (means, covariance), (j, limit, u) = given, variable
        scale = jnp.sqrt(jnp.maximum(covariance[j, j], epsilon(x)))[None]
        loadings = covariance[j] / scale
        mass = normal.cdf(normal.standardise(limit - means[j], scale))
        draw = normal.quantile(open_interval(u * mass))
        means += loadings[:, None] * draw[None]
        return (means, covariance - loadings[:, None] * loadings[None]), mass

    def on_block(block: tuple[Array, Array]) -> Array:
        order = jnp.argsort(lax.stop_gradient(block[0])).T
        u = from_digits(digits[..., None] ^ block[1].T[:, None], x.dtype)
        s, weights = jax.vmap(lambda column: _scales(column, df), 1, 1)(u[0])
        limits = jnp.take_along_axis(block[0].T, order, 0)[:, None] * s[None]
        start = jnp.zeros_like(limits), correlation[order[:, None], order[None]]
        masses = lax.scan(step, start, [jnp.arange(dim), limits, u[1:]])[1]
        return (product(masses) * weights).mean(0)

    items = rows, jnp.asarray(shifts)
    return map_blocks(on_block, items, dim * max(dim, n), recompute=True).reshape(x.shape[:-1])
