"""Fitting a copula to each of a run of windows, between its fitted GARCH margins."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import LogTails
from jaxscore.core.platforms import on_accelerator
from jaxscore.risk import _newton
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._errors import Errors
from jaxscore.risk._garch_likelihood import variances
from jaxscore.risk._garch_model import Parameters, location_and_scale
from jaxscore.risk._level_curves import Curve, curve_at
from jaxscore.risk._level_set_slope import Days, level_set_slopes
from jaxscore.risk._ranked_days import by_ranks
from jaxscore.risk._windows import columns
from jaxscore.special import normal, student
from jaxscore.special.tables import entries, materialised
from jaxscore.weights._families import Weight

Slope = Callable[[Array, Any], Array]


def _standardising(y: Float[Array, "days windows"], p: Parameters) -> tuple[Array, Array]:
    """Each day's location and scale under its window's fit, with the days last."""
    loc, scale = location_and_scale(p, jnp.sqrt(variances(y - p.mu[None], p)[0]))
    return loc.T, scale.T


def _chances(ranks: Array) -> np.ndarray:
    """The pseudo-observation of each rank."""
    return np.arange(1, ranks.shape[-1] + 1) / (ranks.shape[-1] + 1)


def _likelihood(family: Family, residuals: Array, errors: Errors, ranks: Any) -> tuple[Slope, Any]:
    def by_rank(values: np.ndarray) -> Array:
        return entries(jnp.asarray(values, residuals.dtype), ranks)

    if family == Family(copulas.Gaussian):  # two sums hold all that its likelihood needs
        if ranks is None:
            scores = jax.vmap(jax.vmap(_normal_scores))(errors, residuals)
        else:
            scores = by_rank(scipy.special.ndtri(_chances(ranks)))
        first, second = jnp.unstack(scores, axis=1)
        sums = ((first + second) ** 2).mean(1) / 2, ((first - second) ** 2).mean(1) / 2
        return _gaussian_slope, sums

    def loss(x: Array, logs: tuple[Array, Array]) -> Array:
        u = tuple(LogTails(logs[0][j], logs[1][j]) for j in (0, 1))
        return -family.at(x)._checked()[0]._log_density(u).mean()

    if ranks is None:
        return jax.jacfwd(loss), jax.vmap(jax.vmap(Errors.log_tails))(errors, residuals)
    logs = np.log(_chances(ranks))
    return jax.jacfwd(loss), (by_rank(logs), by_rank(logs[::-1]))


def _normal_scores(errors: Errors, x: Array) -> Array:
    if errors.skew is None:
        tail, side = student.cdf(-jnp.abs(x), errors.df), jnp.sign(x)
    else:
        lower, upper = errors.log_tails(x)
        tail, side = jnp.exp(jnp.minimum(lower, upper)), jnp.sign(lower - upper)
    tail, side = materialised((tail, side))
    # Only a t that is all but normal can underflow.
    return jnp.where(tail > jnp.finfo(x.dtype).tiny, -side * normal.quantile(tail), x)


def _gaussian_slope(x: Array, sums: tuple[Array, Array]) -> Array:
    """In x = artanh ρ, from the variances along and across the diagonal, 1 + ρ and 1 − ρ."""
    along, across = sums
    return (across * jnp.exp(2 * x) - along * jnp.exp(-2 * x)) / 2 - jnp.tanh(x)


def _correlation(residuals: Array) -> Array:
    """A first guess, which no crash can dominate."""
    first, second = jnp.unstack(jnp.clip(residuals, -3, 3), axis=1)
    return (first * second).mean(1) / jnp.sqrt((first**2).mean(1) * (second**2).mean(1))


def _side_by_side(*margins: Any) -> Any:
    return jax.tree.map(lambda *pair: jnp.stack(pair, 1), *margins)


class LevelSet(NamedTuple):
    level: Array
    weight: Weight
    curves: Curve


@partial(jax.jit, static_argnums=0)
def fit_copulas(
    family: Family,
    segments: tuple[Array, Array],
    margins: tuple[Parameters, Parameters],
    ranks: Array | None,
    wanted: Array,
    level_set: LevelSet | None,
) -> tuple[Array, Array]:
    """Each window's coordinates, and whether they converged.

    The fit is by the score of `level_set`, or else by likelihood. Given the residuals' `ranks`,
    (windows, 2, days), it is to those in place of the returns.
    """
    count, index = len(wanted), jnp.arange(len(wanted), dtype=jnp.int32)
    days = [columns(segment, index, len(segment) - count + 1) for segment in segments]
    y = jnp.stack([series.T for series in days], 1)
    loc, scale = _side_by_side(*map(_standardising, days, margins))
    df, skew = _side_by_side(*((p.df, p.skew) for p in margins))
    valid = jnp.isfinite(loc[..., 0]).all(1)
    skew = None if skew is None else jnp.where(valid[:, None], skew, 1.0)
    errors = Errors(student.usable(df, valid[:, None]), skew)
    residuals = jnp.where(valid[:, None, None], (y - loc) / scale, 1.0)
    if level_set is None:
        slope, data = _likelihood(family, residuals, errors, ranks)

        def slopes(some: Array, x: Array) -> Array:
            return jax.vmap(slope)(x, jax.tree.map(lambda leaf: leaf[some], data))

    else:
        level, (h, valid_weight) = level_set.level, level_set.weight._measure(2, y.dtype)
        valid &= valid_weight
        day_weights = jnp.ones_like(y[:, 0])
        if ranks is not None:
            y, loc, scale, day_weights = jax.vmap(partial(by_ranks, level))(
                errors, ranks, loc, scale
            )
        windows = jax.vmap(partial(Days.of, level=level, h=h))(y, errors, loc, scale, day_weights)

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
