"""Fitting a copula to each of a run of windows, between its fitted GARCH margins."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import LogTails
from jaxscore.core.platforms import on_accelerator
from jaxscore.risk import _newton
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._garch_likelihood import Parameters, variances
from jaxscore.risk._level_curves import Curve, curve_at
from jaxscore.risk._level_set_slope import Days, level_set_slopes
from jaxscore.risk._windows import columns
from jaxscore.special import normal, student
from jaxscore.special.tables import materialised
from jaxscore.weights._families import Weight

Slope = Callable[[Array, Any], Array]


def _scales(y: Float[Array, "days windows"], p: Parameters) -> Array:
    """The scale of each day's t, or normal, under its window's fit."""
    return jnp.sqrt(variances(y - p.mu[None], p)[0] * (1 - 2 / p.df)[None])


def _likelihood(family: Family, residuals: Array, df: Array) -> tuple[Slope, Any]:
    if family == Family(copulas.Gaussian):  # two sums hold all that its likelihood needs
        first, second = jnp.unstack(jax.vmap(jax.vmap(_normal_scores))(residuals, df), axis=1)
        sums = ((first + second) ** 2).mean(1) / 2, ((first - second) ** 2).mean(1) / 2
        return _gaussian_slope, sums

    def loss(x: Array, logs: tuple[Array, Array]) -> Array:
        u = tuple(LogTails(logs[0][j], logs[1][j]) for j in (0, 1))
        return -family.at(x)._checked()[0]._log_density(u).mean()

    return jax.jacfwd(loss), jax.vmap(jax.vmap(student.log_tails))(residuals, df)


def _normal_scores(x: Array, df: Array) -> Array:
    tail = materialised(student.cdf(-jnp.abs(x), df))
    # Only a t that is all but normal can underflow.
    return jnp.where(tail > jnp.finfo(x.dtype).tiny, -jnp.sign(x) * normal.quantile(tail), x)


def _gaussian_slope(x: Array, sums: tuple[Array, Array]) -> Array:
    """In x = artanh ρ, from the variances along and across the diagonal, 1 + ρ and 1 − ρ."""
    along, across = sums
    return (across * jnp.exp(2 * x) - along * jnp.exp(-2 * x)) / 2 - jnp.tanh(x)


def _correlation(residuals: Array) -> Array:
    """A first guess, which no crash can dominate."""
    first, second = jnp.unstack(jnp.clip(residuals, -3, 3), axis=1)
    return (first * second).mean(1) / jnp.sqrt((first**2).mean(1) * (second**2).mean(1))


class LevelSet(NamedTuple):
    level: Array
    weight: Weight
    curves: Curve


@partial(jax.jit, static_argnums=0)
def fit_copulas(
    family: Family,
    segments: tuple[Array, Array],
    margins: tuple[Parameters, Parameters],
    wanted: Array,
    level_set: LevelSet | None,
) -> tuple[Array, Array]:
    """Each window's coordinates, and whether they converged.

    The fit is by the score of `level_set`, or else by likelihood.
    """
    count, index = len(wanted), jnp.arange(len(wanted), dtype=jnp.int32)
    days = [columns(segment, index, len(segment) - count + 1) for segment in segments]
    y = jnp.stack([series.T for series in days], 1)
    scale = jnp.stack([_scales(*pair).T for pair in zip(days, margins, strict=True)], 1)
    loc, df = jnp.stack([p.mu for p in margins], 1), jnp.stack([p.df for p in margins], 1)
    valid = jnp.isfinite(loc).all(1)
    residuals = jnp.where(valid[:, None, None], (y - loc[..., None]) / scale, 1.0)
    df = student.usable(df, valid[:, None])
    if level_set is None:
        slope, data = _likelihood(family, residuals, df)

        def slopes(some: Array, x: Array) -> Array:
            return jax.vmap(slope)(x, jax.tree.map(lambda leaf: leaf[some], data))

    else:
        level, (h, valid_weight) = level_set.level, level_set.weight._measure(2, y.dtype)
        valid &= valid_weight
        windows = jax.vmap(partial(Days.of, level=level, h=h))(y, df, loc, scale)

        def slopes(some: Array, x: Array) -> Array:
            curves = jax.vmap(partial(curve_at, level_set.curves, family.bounds))(x)
            return level_set_slopes(curves, windows, some, level, h)

    start, width = family.start(_correlation(residuals)), count if on_accelerator() else 8
    found = _newton.minimise(
        lambda some, x: _newton.Reading(slopes(some, x)),
        start,
        wanted & valid,
        family.bounds,
        width,
    )
    return jnp.where(valid[:, None], found.x, jnp.nan), found.converged
