"""Fitting a copula to each window of a chunk, given the window's fitted GARCH margins."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._law import copula_law
from jaxscore.core.pytree import pytree, static
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._devices import Series, device_settings
from jaxscore.risk._errors import Errors
from jaxscore.risk._garch_likelihood import variances
from jaxscore.risk._garch_model import Parameters, location_and_scale
from jaxscore.risk._level_curves import Curve, curve_at, trace
from jaxscore.risk._level_set_gradient import level_set_gradients, prepare_window
from jaxscore.risk._newton import Derivatives, minimise
from jaxscore.risk._ranked_days import rows_from_ranks
from jaxscore.risk._windows import columns
from jaxscore.runtime.operations import entries, materialised
from jaxscore.special import normal, student
from jaxscore.weights._families import Weight

T = TypeVar("T")
Pair = tuple[Array, Array]
Gradient = Callable[[Array, Pair], Array]


def _daily_loc_and_scale(y: Float[Array, "days windows"], params: Parameters) -> Pair:
    """Return each day's location and scale under its window's fit, with shape (windows, days)."""
    loc, scale = location_and_scale(params, jnp.sqrt(variances(y - params.mu[None], params)[0]))
    return loc.T, scale.T


def _pseudo_observations(ranks: Array) -> np.ndarray:
    """Return the pseudo-observation i / (days + 1) of each rank i, from the lowest rank up."""
    return np.arange(1, ranks.shape[-1] + 1) / (ranks.shape[-1] + 1)


def _likelihood(
    family: Family, residuals: Array, errors: Errors, ranks: Array | None
) -> tuple[Gradient, Pair]:
    """Return the gradient function of the mean negative log-likelihood, and each window's data.

    The function takes the copula's coordinates and one window's data.
    """

    def by_rank(values: np.ndarray, ranks: Array) -> Array:
        return entries(jnp.asarray(values, residuals.dtype), ranks)

    if family == Family(copulas.Gaussian):  # two sums are sufficient statistics
        if ranks is None:
            scores = jax.vmap(jax.vmap(_normal_scores))(errors, residuals)
        else:
            scores = by_rank(scipy.special.ndtri(_pseudo_observations(ranks)), ranks)
        first, second = jnp.unstack(scores, axis=1)
        sums = ((first + second) ** 2).mean(1) / 2, ((first - second) ** 2).mean(1) / 2
        return _gaussian_gradient, sums

    gradient = partial(likelihood_gradient, family)
    if ranks is None:
        return gradient, jax.vmap(jax.vmap(Errors.log_tails))(errors, residuals)
    logs = np.log(_pseudo_observations(ranks))
    return gradient, (by_rank(logs, ranks), by_rank(logs[::-1], ranks))


def likelihood_gradient(family: Family, x: Array, logs: Pair) -> Array:
    """Return the gradient of the mean negative log-likelihood, or NaN if that is not finite.

    `logs` holds log u and log(1 − u), each of shape (2, days).
    """

    def loss(x: Array) -> Pair:
        u = tuple(LogTails(logs[0][j], logs[1][j]) for j in (0, 1))
        return (-copula_law(family.at(x))[0].log_density(u).mean(),) * 2

    gradient, value = jax.jacfwd(loss, has_aux=True)(x)
    if family.own is None:  # its range holds only valid copulas, whose densities are positive
        return gradient
    return family.where_valid(x, jnp.where(jnp.isfinite(value), gradient, jnp.nan))


def _normal_scores(errors: Errors, x: Array) -> Array:
    """Return Φ⁻¹(F(x)), where F is the CDF of the errors."""
    if errors.skew is None:
        tail, side = student.cdf(-jnp.abs(x), errors.df), jnp.sign(x)
    else:
        lower, upper = errors.log_tails(x)
        tail, side = jnp.exp(jnp.minimum(lower, upper)), jnp.sign(lower - upper)
    tail, side = materialised((tail, side))
    # The tail underflows only if the t is nearly normal, and x is then its own normal score.
    return jnp.where(tail > jnp.finfo(x.dtype).tiny, -side * normal.quantile(tail), x)


def _gaussian_gradient(x: Array, sums: Pair) -> Array:
    """Return the gradient of the Gaussian copula's mean negative log-likelihood in x = artanh ρ.

    `sums` holds the sample variances along and across the diagonal, which estimate 1 + ρ and 1 − ρ.
    """
    along, across = sums
    return (across * jnp.exp(2 * x) - along * jnp.exp(-2 * x)) / 2 - jnp.tanh(x)


def _correlation(residuals: Array) -> Array:
    """Return a first guess at the correlation. Clipping stops one crash from dominating it."""
    first, second = jnp.unstack(jnp.clip(residuals, -3, 3), axis=1)
    return (first * second).mean(1) / jnp.sqrt((first**2).mean(1) * (second**2).mean(1))


def _side_by_side(*margins: T) -> T:
    """Stack the two margins' arrays on a new second axis."""
    return jax.tree.map(lambda *pair: jnp.stack(pair, 1), *margins)


@pytree
class LevelSet:
    """The settings of the score to fit by, and a built-in family's table of level curves."""

    level: Array
    weight: Weight
    curves: Curve | None
    standardize: bool = static()

    def curve(self, family: Family, x: Array) -> Curve:
        """Return the family's level curve at the coordinates `x`."""
        if self.curves is None:
            return trace(family, self.level, x)
        return curve_at(self.curves, family.bounds, x)


def search(
    family: Family,
    gradients: Callable[[Array, Array], Array],
    residuals: Float[Array, "windows 2 days"],
    wanted: Array,
    valid: Array,
) -> Pair:
    """Return each window's coordinates, or NaN if it is not `valid`, and whether they converged.

    `gradients(chosen, x)` is given the indices of some windows, and a point for each of them.
    """
    start = family.start(_correlation(residuals))
    width = device_settings().search_width(len(wanted), 8)
    found = minimise(
        lambda *args: Derivatives(gradients(*args)), start, wanted & valid, family.bounds, width
    )
    return jnp.where(valid[:, None], found.x, jnp.nan), found.converged


def fit_copulas(
    family: Family,
    segments: tuple[Series, Series],
    margins: tuple[Parameters, Parameters],
    ranks: Array | None,
    wanted: Array,
    level_set: LevelSet | None,
) -> Pair:
    """Return each window's fitted coordinates, and whether the fit converged.

    The fit minimises the score that `level_set` describes, or is by maximum likelihood if
    `level_set` is None. If the residuals' `ranks` are given, with shape (windows, 2, days), the
    copula is fitted to the ranks in place of the returns.
    """
    count, index = len(wanted), jnp.arange(len(wanted), dtype=jnp.int32)
    days = [columns(jnp.asarray(segment), index, len(segment) - count + 1) for segment in segments]
    y = jnp.stack([series.T for series in days], 1)
    loc, scale = _side_by_side(*map(_daily_loc_and_scale, days, margins))
    df, skew = _side_by_side(*((params.df, params.skew) for params in margins))
    # A window whose margins could not be fitted gets placeholder values, and NaN at the end.
    valid = jnp.isfinite(loc[..., 0]).all(1)
    skew = None if skew is None else jnp.where(valid[:, None], skew, 1.0)
    errors = Errors(student.usable(df, valid[:, None]), skew)
    residuals = jnp.where(valid[:, None, None], (y - loc) / scale, 1.0)
    if level_set is None:
        gradient, data = _likelihood(family, residuals, errors, ranks)

        def gradients(chosen: Array, x: Array) -> Array:
            return jax.vmap(gradient)(x, jax.tree.map(lambda leaf: leaf[chosen], data))

    else:
        level, (h, valid_weight) = level_set.level, level_set.weight._measure(2, y.dtype)
        valid &= valid_weight
        area = jnp.ones_like(y[:, 0])
        if ranks is not None:
            to_rows = jax.vmap(partial(rows_from_ranks, level))
            y, loc, scale, area = to_rows(errors, ranks, loc, scale)
        if not level_set.standardize:
            area *= (scale / scale[..., :1]).prod(1)
        prepare = jax.vmap(partial(prepare_window, level=level, h=h))
        windows = prepare(y, errors, loc, scale, area)

        def gradients(chosen: Array, x: Array) -> Array:
            curves = jax.vmap(partial(level_set.curve, family))(x)
            return level_set_gradients(curves, windows, chosen, level, h)

    return search(family, gradients, residuals, wanted, valid)
