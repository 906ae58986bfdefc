"""Correlated standard normal and t variables, in any number. `df=None` means normal."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, open_interval
from jaxscore.special import (
    bivariate_normal,
    bivariate_student,
    normal,
    scale_mixture,
    student,
    student_quantile,
)
from jaxscore.special.sobol import fixed_uniforms

CDF_POINTS = 1024  # for each value of a CDF in more than two variables
COARSE_CDF_POINTS = 128  # enough beside the error of a rule that samples z

Box = tuple[Float[Array, " d"], Float[Array, " d"]]


def factor(correlation: Float[Array, "d d"]) -> Array:
    """The Cholesky factor."""
    if len(correlation) > 2:
        return jnp.linalg.cholesky(correlation)
    if len(correlation) == 1:
        return jnp.ones_like(correlation)
    rho = correlation[0, 1]
    return jnp.array([[1, 0], [rho, bivariate_normal.conditional_scale(rho)]], rho.dtype)


def ridge(correlation: Array) -> Array:
    """In the plane, one variable's scale when the other is held fixed."""
    return (
        factor(correlation)[-1, -1] if len(correlation) == 2 else jnp.ones_like(correlation[0, 0])
    )


def squared_distance(x: Point, correlation: Array) -> Array:
    """By forward substitution, a variable at a time, which fuses with the work around it."""
    lower, whitened = factor(correlation), [x[0]]
    for j in range(1, len(x)):
        mean = sum(lower[j, k] * earlier for k, earlier in enumerate(whitened))
        whitened.append((x[j] - mean) * (1 / lower[j, j]))
    return sum((a * a for a in whitened[1:]), x[0] * x[0])


def log_peak(correlation: Array, df: Array) -> Array:
    """The t's log density at zero: the product of each variable's, given those before it."""
    dim = len(correlation)
    pairs = sum(jnp.log1p(k / df) - math.log(2 * math.pi) for k in range(dim % 2, dim - 1, 2))
    odd = student.log_peak(df) if dim % 2 else 0.0
    return pairs + odd - jnp.log(factor(correlation).diagonal()).sum()


def from_uniform(u: Float[Array, "n d"], correlation: Array, df: Array | None) -> Array:
    """Each variable is the quantile of its law given those before it."""
    if df is None:
        return jnp.matmul(normal.quantile(u), factor(correlation).T, precision="highest")

    def add(state: Any, column: Array) -> tuple[Any, Array]:
        total, count = state
        x = bivariate_student.bounded(
            student_quantile.quantile(column, count) * jnp.sqrt(total / count)
        )
        return (total + x * x, count + 1), x

    spherical = lax.scan(add, (jnp.full(len(u), df), df), u.T)[1]
    return jnp.matmul(factor(correlation), spherical, precision="highest").T


def _within(u: Array, low: Array | None, high: Array, lower: Array) -> tuple[Point, Array]:
    """Normal draws below `high` and above `low`, and their weights (Genz, 1992).

    Each variable is drawn from its own range given those before it, so both are smooth.
    """
    draws: list[Array] = []
    points, weight = [], jnp.ones((), high.dtype)
    for j, column in enumerate(u.T):
        mean = sum(lower[j, k] * draw for k, draw in enumerate(draws))
        top = normal.standardise(high[j] - mean, lower[j, j])
        first: Array | float = 0.0
        side: Array | float = 1.0
        if low is not None:  # in the upper tail, counting downwards keeps the digits
            bottom = normal.standardise(low[j] - mean, lower[j, j])
            side = jnp.where(bottom > 0, -1.0, 1.0)
            first = normal.cdf(side * bottom)
        mass = normal.cdf(side * top) - first
        share = first + lax.expand_dims(column, range(mass.ndim - 1)) * mass
        draws.append(side * normal.quantile(open_interval(share)))
        points.append(mean + lower[j, j] * draws[j])
        weight = weight * side * mass
    return tuple(points), weight


def _scales(u: Array, df: Array | None) -> tuple[Array, Array]:
    ones = jnp.ones_like(u)
    return (ones, ones) if df is None else scale_mixture.weighted_draws(u, df)


def weighted_draws(
    u: Float[Array, "n d+1"], correlation: Array, df: Array | None, box: Box | None
) -> tuple[Point, Float[Array, " n"]]:
    """Points, and weights whose sum with a function's values is its integral over the box."""
    s, weights = _scales(u[:, 0], df)
    if box is None:
        rows = jnp.matmul(factor(correlation), normal.quantile(u[:, 1:].T), precision="highest")
        draws = tuple(jnp.unstack(rows))
    else:
        low, high = (jnp.outer(bivariate_student.bounded(end), s) for end in box)
        draws, mass = _within(u[:, 1:], low, high, factor(correlation))
        weights *= mass
    return (draws if df is None else tuple(x / s for x in draws)), weights / len(u)


def cdf(x: Point, correlation: Array, df: Array | None, points: int = CDF_POINTS) -> Array:
    """For finite x; a quasi-random estimate in more than two variables."""
    if len(x) == 1:
        return normal.cdf(x[0]) if df is None else student.cdf(x[0], df)
    if len(x) == 2:
        if df is None:
            return bivariate_normal.cdf(x[0], x[1], correlation[0, 1])
        return bivariate_student.cdf(*jnp.broadcast_arrays(*x), correlation[0, 1], df)
    u = fixed_uniforms(points, len(x) + (df is not None), x[0].dtype)
    s, weights = _scales(u[:, 0], df)
    high = jnp.stack(jnp.broadcast_arrays(*x))[..., None]
    if df is not None:
        high *= lax.expand_dims(s, range(high.ndim - 1))
    mass = _within(u[:, -len(x) :], None, high, factor(correlation))[1]
    return jnp.dot(mass, weights / points, precision="highest")
