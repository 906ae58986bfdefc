"""Fitting a copula to each window of a chunk, between margins that the user supplies.

A day's margins are the same in every window that holds the day. So each day is prepared once, as
its probability integral transform (PIT) and a table of its quantiles, and a window is a slice of
those days.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.core.arrays import is_double
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.locating import FAR
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._copula_search import LevelSet, Pair, likelihood_gradient, search
from jaxscore.risk._level_curves import Curve
from jaxscore.risk._level_set_gradient import Lookup, has_density, marks_at, window_gradient
from jaxscore.runtime.batches import map_batch
from jaxscore.runtime.operations import entries
from jaxscore.special import normal
from jaxscore.weights._measures import Measure

T = TypeVar("T")
Margins = tuple[Forecast, Forecast]

_CELLS = 96  # in the table of a margin's quantiles
# Multiples of these numbers, modulo 1, fill the unit square evenly.
_STRIDES = (0.7548776662466927, 0.5698402909980532)


def checked_margins(margins: Sequence[Forecast], days: int) -> Margins:
    """Return the pair of margins, or raise an error that says what they should be."""
    if not isinstance(margins, Sequence) or not all(isinstance(m, Forecast) for m in margins):
        raise TypeError("margins must be a pair of forecasts: the market's, and the stock's.")
    if len(margins) != 2:
        raise ValueError(f"margins must be a pair of forecasts, but there are {len(margins)}.")
    for name, margin in zip(("market", "stock"), margins, strict=True):
        if margin.event_shape:
            raise ValueError(f"The {name}'s margin must be univariate, such as js.StudentT.")
        if tuple(margin.batch_shape) != (days + 1,):
            raise ValueError(
                f"The {name}'s margin must have batch shape ({days + 1},), with one entry per day "
                f"and one for the day after the last, not {tuple(margin.batch_shape)}."
            )
    message = "A fit has no derivative. Wrap margins in jax.lax.stop_gradient."
    guard = partial(forbid_derivative, message=message)
    pair = aligned(margins[0]), aligned(margins[1])
    return jax.tree.map(lambda a: guard(a) if isinstance(a, jax.core.Tracer) else a, pair)


class Days(NamedTuple):
    """What the fits need of each day. Only the fit by level set has the last three fields."""

    valid: Bool[Array, " days"]
    pit: LogTails
    marks: Float[Array, "days 2 3"] | None = None  # as in `Window`
    # The middle and the width of each cell between quantiles, which are evenly spaced in the normal
    # score. The widths are in a unit that all days share, or else in the day's own spread.
    middles: Float[Array, "days 2 cells"] | None = None
    widths: Float[Array, "days 2 cells"] | None = None


def prepare_days(margins: Margins, returns: Pair, window: int, level_set: LevelSet | None) -> Days:
    """Return the `Days` of the two series, with the two margins on the second axis."""

    def of_margin(j: int) -> Days:
        y = returns[j]
        law, valid = jax.tree.map(lambda leaf: leaf[:-1], margins[j]._law())
        # A level curve runs so close to the level that the middle of each step would bias its fit.
        spread = np.arange(1, len(y) + 1) * _STRIDES[j] % 1
        fractions = jnp.full_like(y, 0.5) if level_set is None else jnp.asarray(spread, y.dtype)

        def of_day(day: tuple[Law, Array, Array, Array]) -> Days:
            law, valid, y, fraction = day
            pit = _pit(law, y[None], fraction, window)
            one = Days(valid, LogTails(pit.lower[0], pit.upper[0]))
            return one if level_set is None else _with_table(one, law, j, level_set)

        days = map_batch(of_day, (law, valid, y, fractions), y.shape, _CELLS * law.size)
        if days.widths is None or (level_set and level_set.standardize):
            return days
        return days._replace(widths=days.widths / y[:window].std())  # so that no product underflows

    days = jax.tree.map(lambda *pair: jnp.stack(pair, 1), of_margin(0), of_margin(1))
    finite = [jnp.isfinite(leaf).reshape(len(leaf), -1).all(1) for leaf in jax.tree.leaves(days)]
    return days._replace(valid=days.valid.all(1) & jnp.stack(finite).all(0))


def _pit(law: Law, y: Array, fraction: Array, window: int) -> LogTails:
    """Return the PIT of y, strictly inside the unit interval.

    Where the CDF has a step, the PIT lies this `fraction` of the way up. For an ensemble, y counts
    as one more member. A return that the margin rules out gets the most extreme rank of a window.
    """
    lower, upper = law.log_tails(y)
    if law.has_atoms:
        mass = jnp.exp(law.log_mass(y))
        extra = (law.probs**2).sum() if isinstance(law, DiscreteLaw) else 0.0
        below = jnp.maximum(jnp.exp(lower) - mass, 0.0)
        lower, upper = LogTails.of((below + fraction * (mass + extra)) / (1 + extra))
    least, extreme = np.log(1e5 * jnp.finfo(y.dtype).tiny), LogTails.of(0 * y + 0.5 / window)
    lower, upper = (
        jnp.where(own < least, extreme.lower, jnp.where(other < least, extreme.upper, own))
        for own, other in ((lower, upper), (upper, lower))
    )
    return LogTails(lower, upper)


def _grid(level: Array) -> tuple[Array, Array]:
    """Return the normal score at which the table of quantiles starts, and its step."""
    corner = normal.quantile(level)
    return corner, ((7.0 if is_double(level) else 4.75) - corner) / _CELLS


def _with_table(day: Days, law: Law, j: int, level_set: LevelSet) -> Days:
    """Return one day of margin j, with the fields that the fit by level set needs."""
    (corner, step), dtype = _grid(level_set.level), level_set.level.dtype
    h = level_set.weight._measure(2, dtype)[0]
    box = jnp.stack(h.box() or (jnp.full(2, -FAR, dtype), jnp.full(2, FAR, dtype)))[:, j]
    tails = law.log_tails(jnp.clip(box, -FAR, FAR))
    low, high = normal.quantile_of_tails(*(jnp.maximum(logs, -80.0) for logs in tails))
    scores = jnp.stack([low, jnp.maximum(normal.quantile_of_tails(*day.pit), low), high])
    levels = normal.cdf(corner + step * jnp.arange(_CELLS + 1, dtype=dtype))
    deciles, edges = jnp.split(law.quantile(jnp.append(np.array([0.1, 0.9], dtype), levels)), [2])
    widths = jnp.diff(edges) / (deciles[1] - deciles[0] if level_set.standardize else 1.0)
    middles = (edges[1:] + edges[:-1]) / 2 if has_density(h) else None
    return day._replace(marks=marks_at(scores - corner), middles=middles, widths=widths)


def fit_copulas_between(
    family: Family, days: Days, wanted: Array, level_set: LevelSet | None
) -> Pair:
    """Return the coordinates for each of the `len(wanted)` windows, and whether they converged."""
    window, index = len(days.valid) - len(wanted) + 1, jnp.arange(len(wanted), dtype=jnp.int32)
    by_row = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), days)

    def cut(tree: T, start: Array) -> T:
        return jax.tree.map(lambda leaf: lax.dynamic_slice_in_dim(leaf, start, window, -1), tree)

    valid = jax.vmap(lambda start: cut(by_row.valid, start).all())(index)
    scores = jax.vmap(cut, (None, 0))(normal.quantile_of_tails(*by_row.pit), index)
    if level_set is None:
        gradient = jax.vmap(lambda start, x: likelihood_gradient(family, x, cut(by_row.pit, start)))
        return search(family, gradient, scores, wanted, valid)
    h, valid_weight = level_set.weight._measure(2, scores.dtype)

    def of_window(start: Array, x: Array) -> Array:
        curve = level_set.curve(family, x)
        return _gradient(curve, cut(by_row, start), level_set.level, h)

    return search(family, jax.vmap(of_window), scores, wanted, valid & valid_weight)


def _gradient(curve: Curve, days: Days, level: Array, h: Measure) -> Array:
    """Return the gradient of a window's level-set score. Time is the last axis of `days`."""
    corner, step = _grid(level)
    distance = jnp.exp(curve.depth)
    place = jnp.minimum(distance / step - 0.5, _CELLS - 1)
    cell = jnp.clip(place.astype(jnp.int32), 0, _CELLS - 2)
    fraction = place - cell.astype(place.dtype)

    def on_rays(table: Array, j: int) -> Array:
        before, after = entries(table[j], cell[j]), entries(table[j], cell[j] + 1)
        return (before + fraction[j][:, None] * (after - before)).T

    assert days.widths is not None
    assert days.marks is not None
    density = jnp.maximum(on_rays(days.widths, 0), 0.0) * jnp.maximum(on_rays(days.widths, 1), 0.0)
    if days.middles is not None:
        density *= h.density((on_rays(days.middles, 0), on_rays(days.middles, 1)))
    curve = curve._replace(sweep=curve.sweep * distance.prod(0)[None])
    lookup, area = Lookup.of(curve, jnp.full(2, corner)), jnp.ones_like(density[:, 0])
    return window_gradient(lookup, days.marks, area, density, level)
