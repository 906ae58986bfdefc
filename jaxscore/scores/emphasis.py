"""Scores of ensembles that emphasise some outcomes (Allen, Ginsbourger and Ziegel, 2023)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, is_finite, masked, require
from jaxscore.core.derivatives import forbid_derivative_of
from jaxscore.core.functions import ByIdentity, call_on_points, require_callable
from jaxscore.core.points import coordinates
from jaxscore.core.pytree import with_fields
from jaxscore.engine.ensembles.cases import is_ensemble
from jaxscore.engine.inputs import case_shape, check_forecast, observations_for
from jaxscore.forecasts.base import Forecast, require_aligned, with_variable_axis
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.named import crps

Score = Callable[..., Array]
Emphasis = Callable[[Array], Array]
_Ensembles = Ensemble | MultivariateEnsemble

_NO_DERIVATIVE = (
    "An emphasis that returns booleans is a step function, so the score has no useful derivative "
    "in the members. Use a smooth one, such as jax.nn.sigmoid((z - threshold) / width)."
)


def outcome_weighted(
    score: Score, forecast: Forecast, y: Numbers, *, emphasis: Emphasis
) -> Float[Array, "..."]:
    """Return an outcome-weighted score, which judges only the emphasised outcomes.

    Let Fₑ be the ensemble with each member x reweighted by its emphasis e(x). The score of Holzmann
    and Klar (2017) is

        e(y) × score(Fₑ, y).

    Lower is better. The score is 0 where e(y) = 0, and NaN where e(y) > 0 but every member has zero
    emphasis. It judges only the forecast's shape among the emphasised outcomes, so pair it with
    `brier_score` to judge their probability.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        forecast: A batch of ensembles.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        emphasis: The function e, with values from 0 to 1. It maps `(..., d)` to `(...)`, and is
            elementwise for a univariate forecast. Reuse the same `emphasis` and `score` between
            calls, because each new function object is compiled again.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast` and `y`.
        Any axes that `score` adds come last.

    >>> forecast = js.Ensemble([0, 2, 4])
    >>> print(js.outcome_weighted(js.crps, forecast, [1, 3], emphasis=lambda z: z > 1))
    [0.  0.5]
    """
    forecast = _checked_ensembles(score, forecast, emphasis)
    points = observations_for(forecast, y)
    return _in_range(*_outcome_weighted(ByIdentity(score), ByIdentity(emphasis), forecast, points))


def vertically_rescaled(
    score: Score, forecast: Forecast, y: Numbers, *, emphasis: Emphasis, centre: Numbers = 0
) -> Float[Array, "..."]:
    """Return a vertically rescaled score, in which distances are scaled by an emphasis.

    Let ρ be the distance that the score is built on, e the emphasis, c the centre, and X and X′
    independent draws from the forecast. The score of Allen, Ginsbourger and Ziegel (2023) is

        E[ρ(X, y) e(X)] e(y) − E[ρ(X, X′) e(X) e(X′)] / 2
            + (E[ρ(X, c) e(X)] − ρ(y, c) e(y)) (E[e(X)] − e(y)).

    Lower is better. Unlike `outcome_weighted`, this score is defined for every case.

    Args:
        score: `crps`, `energy_score` or `variogram_score`, with any options except `fair` bound by
            `functools.partial`.
        forecast: A batch of ensembles.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        emphasis: The function e, with values from 0 to 1, as for `outcome_weighted`.
        centre: The point c that distances are measured from. It broadcasts as `y` does.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `centre`.

    >>> forecast = js.Ensemble([0, 2])
    >>> value = js.vertically_rescaled(js.crps, forecast, 3, emphasis=lambda z: z > 1, centre=1)
    >>> print(f"{value:.4f}")
    1.2500
    """
    forecast = _checked_ensembles(score, forecast, emphasis)
    points = observations_for(forecast, y)
    base = getattr(score, "func", score)
    built_in = getattr(base, "__module__", "").startswith("jaxscore.")
    if built_in and base not in (crps, energy_score, variogram_score):
        raise ValueError("Only js.crps, js.energy_score and js.variogram_score can be rescaled.")
    if getattr(score, "keywords", {}).get("fair"):
        raise ValueError("A vertically rescaled score has no fair form here. Leave out fair.")
    require_aligned(forecast, centre, "centre")
    origin, rank = as_floats(centre, "centre", is_finite, "be finite"), len(forecast.event_shape)
    if rank and origin.shape[-1:] not in ((), (1,), forecast.event_shape):
        raise ValueError(f"centre must broadcast with y, {points.shape}, not {origin.shape}.")
    y_shape, centre_shape = (a.shape[: max(a.ndim - rank, 0)] for a in (points, origin))
    case_shape(**{"the forecast": forecast.batch_shape}, y=y_shape, centre=centre_shape)
    return _in_range(*_rescaled(ByIdentity(score), ByIdentity(emphasis), forecast, points, origin))


def _checked_ensembles(score: Score, forecast: Forecast, emphasis: Emphasis) -> _Ensembles:
    require_callable(score, "score")
    require_callable(emphasis, "emphasis")
    if not is_ensemble(forecast := check_forecast(forecast)):
        raise TypeError(
            f"This score is for ensembles, not {type(forecast).__name__}. Score an ensemble of its "
            "draws, or give the score a weight such as js.weights.Lebesgue(low=threshold)."
        )
    return forecast


def _in_range(value: Array, in_range: Array) -> Array:
    """Return the scores, after raising an error if a concrete emphasis was out of range."""
    require(in_range, "emphasis must return values from 0 to 1")
    return value


class _Emphases(NamedTuple):
    """The emphasis at each member and observation. It is zero at a missing or bad point."""

    weights: Float[Array, "... N"]  # the members' own, which are zero for one that is omitted
    members: Float[Array, "... N"]
    y: Float[Array, "..."]
    in_range: Array  # whether all of a case's emphases lie from 0 to 1
    valid: Array  # whether the case can be scored

    @classmethod
    def of(cls, emphasis: Emphasis, forecast: _Ensembles, y: Array) -> "_Emphases":
        event_shape, dtype = forecast.event_shape, float_types(forecast, y)[1]

        def at(points: Array, guarded: bool) -> tuple[Array, Array, Array]:
            points = with_variable_axis(cast(points, dtype), event_shape)
            finite = jnp.isfinite(points).all(-1)
            safe = coordinates(jnp.where(finite[..., None], points, 1.0))
            value = call_on_points(emphasis, safe, not event_shape, "emphasis")
            is_step = not jnp.issubdtype(value.dtype, jnp.floating)
            value = value.astype(dtype)
            if is_step and guarded:
                value = forbid_derivative_of(value, points, _NO_DERIVATIVE)
            in_range = (value >= 0) & (value <= 1)
            return jnp.where(finite & in_range, value, 0.0), in_range | ~finite, finite

        members, members_in_range, present = at(forecast.members, guarded=True)
        observed, y_in_range, seen = at(y, guarded=False)
        weights = jnp.ones((), dtype) if forecast.weights is None else cast(forecast.weights, dtype)
        weights, present = jnp.broadcast_arrays(weights, present)
        usable = present.any(-1) if forecast.omit_nan else present.all(-1)
        usable &= ~jnp.isnan(weights.sum(-1))
        weights = jnp.where(present & usable[..., None], weights, 0.0)
        in_range = jnp.logical_and(*jnp.broadcast_arrays(members_in_range.all(-1), y_in_range))
        usable, seen, in_range = jnp.broadcast_arrays(usable, seen, in_range)
        members = jnp.broadcast_to(members, weights.shape)
        return cls(weights, members, observed, in_range, usable & seen & in_range)


def _per_case(value: Array, like: Array, rank: int) -> Array:
    """Broadcast a value with `rank` batch axes to a score, which may have further axes."""
    return jnp.broadcast_to(value[(..., *[None] * (like.ndim - rank))], like.shape)


@partial(jax.jit, static_argnums=(0, 1))
def _outcome_weighted(
    score: ByIdentity, emphasis: ByIdentity, forecast: _Ensembles, y: Array
) -> tuple[Array, Array]:
    """Return the outcome-weighted scores, and whether each case's emphases lie from 0 to 1."""
    e, result_type = _Emphases.of(emphasis.value, forecast, y), float_types(forecast, y)[0]
    reweighted = with_fields(forecast, weights=(e.weights * e.members).astype(result_type))
    value = score.value(reweighted, y)
    factor, valid = (_per_case(a, value, e.valid.ndim) for a in (e.y.astype(value.dtype), e.valid))
    undefined = jnp.isnan(value)
    value = masked(factor * jnp.where(undefined, 0.0, value), valid, ~undefined | (factor == 0))
    return value, e.in_range


@partial(jax.jit, static_argnums=(0, 1))
def _rescaled(
    score: ByIdentity, emphasis: ByIdentity, forecast: _Ensembles, y: Array, centre: Array
) -> tuple[Array, Array]:
    """Return the rescaled scores, and whether each case's emphases lie from 0 to 1.

    The forecast and y each keep the share e of their weight, and move the rest to the centre. The
    score is the divergence between these two distributions, which three plain scores give.
    """
    e, (result_type, dtype) = _Emphases.of(emphasis.value, forecast, y), float_types(forecast, y)
    forecast, y, centre = cast((forecast, y, centre), dtype)
    event_shape, axis = forecast.event_shape, -1 - len(forecast.event_shape)
    centre_shape = centre.shape[: max(centre.ndim - len(event_shape), 0)]
    batch = jnp.broadcast_shapes(forecast.batch_shape, centre_shape)
    centre, count = jnp.broadcast_to(centre, batch + event_shape), e.weights.shape[-1]
    members = jnp.broadcast_to(forecast.members, (*batch, count, *event_shape))
    lost = (e.weights * (1 - e.members)).sum(-1, keepdims=True)
    weights = jnp.concatenate([e.weights * e.members, lost], -1)
    alone = with_fields(forecast, members=jnp.expand_dims(centre, axis), weights=None)
    members = jnp.concatenate([members, alone.members], axis)
    moved = with_fields(alone, members=members, weights=weights)
    y = lax.broadcast_to_rank(y, max(y.ndim, centre.ndim))
    scores = score.value(moved, y), score.value(moved, centre), score.value(alone, y)
    at_y, at_centre, apart, emphasis_at_y = jnp.broadcast_arrays(*scores, e.y)
    valid = jnp.broadcast_to(e.valid, emphasis_at_y.shape) & ~jnp.isnan(at_y + at_centre)
    at_y, at_centre, apart = (jnp.where(valid, a, 0.0) for a in (at_y, at_centre, apart))
    value = emphasis_at_y * at_y + (1 - emphasis_at_y) * (at_centre - emphasis_at_y * apart)
    return masked(value, valid).astype(result_type), e.in_range
