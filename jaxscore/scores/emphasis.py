"""Scores of ensembles that emphasise some outcomes (Allen, Ginsbourger and Ziegel, 2023)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, is_finite, masked, require
from jaxscore.core.derivatives import refuse_derivative_of
from jaxscore.core.functions import ByIdentity, call_on_points, require_callable
from jaxscore.core.points import coordinates
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.base import Forecast, require_aligned, with_variable_axis
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.inputs import case_shape, check_forecast, observations_for
from jaxscore.scores.members import is_ensemble
from jaxscore.scores.named import crps

Score = Callable[[Any, Any], Array]
Emphasis = Callable[[Array], Array]

_STEP = (
    "An emphasis that returns booleans is a step function, so the score has no useful derivative "
    "in the members. Use a smooth one, such as jax.nn.sigmoid((z - threshold) / width)."
)


def outcome_weighted(
    score: Score, forecast: Forecast, y: Numbers, *, emphasis: Emphasis
) -> Float[Array, "..."]:
    """e(y) times the score of the ensemble reweighted by e (Holzmann and Klar, 2017).

    It is 0 where e(y) = 0, and NaN where e(y) > 0 but no member has emphasis. It judges only the
    forecast's shape among the emphasised outcomes, so pair it with `brier_score` for their chance.

    Args:
        score: Any score, with its options bound by `functools.partial`.
        forecast: A batch of ensembles.
        y: Observations.
        emphasis: e, with values from 0 to 1. It maps `(..., d)` to `(...)`, and is elementwise in
            one variable. Reuse this and `score`, since each new function object is compiled anew.

    >>> forecast = js.Ensemble([0, 2, 4])
    >>> print(js.outcome_weighted(js.crps, forecast, [1, 3], emphasis=lambda z: z > 1))
    [0.  0.5]
    """
    forecast, points = _checked(score, forecast, y, emphasis)
    return _in_range(*_outcome_weighted(ByIdentity(score), ByIdentity(emphasis), forecast, points))


def vertically_rescaled(
    score: Score, forecast: Forecast, y: Numbers, *, emphasis: Emphasis, centre: Numbers = 0
) -> Float[Array, "..."]:
    """The score whose distance ρ(x, x′), measured from `centre`, is scaled by e(x) e(x′).

    It is E[ρ(X, y) e(X)] e(y) − E[ρ(X, X′) e(X) e(X′)] / 2 + (E[ρ(X, c) e(X)] − ρ(y, c) e(y))
    (E e(X) − e(y)). Unlike `outcome_weighted`, it is defined for every case.

    See Allen, Ginsbourger and Ziegel (2023).

    Args:
        score: `crps`, `energy_score` or `variogram_score`, with any options but `fair`.
        forecast: A batch of ensembles.
        y: Observations.
        emphasis: e, as for `outcome_weighted`.
        centre: c, which broadcasts as `y` does.

    >>> forecast = js.Ensemble([0, 2])
    >>> value = js.vertically_rescaled(js.crps, forecast, 3, emphasis=lambda z: z > 1, centre=1)
    >>> print(f"{value:.4f}")
    1.2500
    """
    forecast, points = _checked(score, forecast, y, emphasis)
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
    shapes = {
        "y": points.shape[: points.ndim - rank],
        "centre": origin.shape[: max(origin.ndim - rank, 0)],
    }
    case_shape(**{"the forecast": forecast.batch_shape}, **shapes)
    return _in_range(*_rescaled(ByIdentity(score), ByIdentity(emphasis), forecast, points, origin))


def _checked(
    score: Score, forecast: Forecast, y: Numbers, emphasis: Emphasis
) -> tuple[Forecast, Array]:
    require_callable(score, "score")
    require_callable(emphasis, "emphasis")
    if not is_ensemble(forecast := check_forecast(forecast)):
        raise TypeError(
            f"This score is for ensembles, not {type(forecast).__name__}. Score an ensemble of its "
            "draws, or give the score a weight such as js.weights.Lebesgue(low=threshold)."
        )
    return forecast, observations_for(forecast, y)


def _in_range(value: Array, in_range: Array) -> Array:
    require(in_range, "emphasis must return values from 0 to 1")
    return value


class _Emphases(NamedTuple):
    """A missing or bad point has none."""

    weights: Float[Array, "... N"]  # the members' own, which are zero for one that is omitted
    members: Float[Array, "... N"]
    y: Float[Array, "..."]
    in_range: Array  # by case
    valid: Array

    @classmethod
    def of(cls, emphasis: Emphasis, forecast: Any, y: Array) -> "_Emphases":
        event_shape, dtype = forecast.event_shape, float_types(forecast, y)[1]

        def at(points: Array, guarded: bool) -> tuple[Array, Array, Array]:
            points = with_variable_axis(cast(points, dtype), event_shape)
            finite = jnp.isfinite(points).all(-1)
            safe = coordinates(jnp.where(finite[..., None], points, 1.0))
            value = call_on_points(emphasis, safe, not event_shape, "emphasis")
            is_step = not jnp.issubdtype(value.dtype, jnp.floating)
            value = value.astype(dtype)
            value = refuse_derivative_of(value, points, _STEP) if is_step and guarded else value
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
        return cls(
            weights,
            jnp.broadcast_to(members, weights.shape),
            observed,
            in_range,
            usable & seen & in_range,
        )


def _per_case(value: Array, like: Array, rank: int) -> Array:
    """A value for each of `rank` batch axes, beside a score that may add axes of its own."""
    return jnp.broadcast_to(value[(..., *[None] * (like.ndim - rank))], like.shape)


@partial(jax.jit, static_argnums=(0, 1))
def _outcome_weighted(score: ByIdentity, emphasis: ByIdentity, forecast: Any, y: Array) -> Any:
    e, result_type = _Emphases.of(emphasis.value, forecast, y), float_types(forecast, y)[0]
    value = score.value(
        with_fields(forecast, weights=(e.weights * e.members).astype(result_type)), y
    )
    factor, valid = (_per_case(a, value, e.valid.ndim) for a in (e.y.astype(value.dtype), e.valid))
    undefined = jnp.isnan(value)
    value = masked(factor * jnp.where(undefined, 0.0, value), valid, ~undefined | (factor == 0))
    return value, e.in_range


@partial(jax.jit, static_argnums=(0, 1))
def _rescaled(
    score: ByIdentity, emphasis: ByIdentity, forecast: Any, y: Array, centre: Array
) -> Any:
    """The divergence between forecast and y, once each has moved its lost weight to the centre."""
    e, (result_type, dtype) = _Emphases.of(emphasis.value, forecast, y), float_types(forecast, y)
    forecast, y, centre = cast((forecast, y, centre), dtype)
    own, axis = forecast.event_shape, -1 - len(forecast.event_shape)
    batch = jnp.broadcast_shapes(
        forecast.batch_shape, centre.shape[: max(centre.ndim - len(own), 0)]
    )
    centre, count = jnp.broadcast_to(centre, batch + own), e.weights.shape[-1]
    members = jnp.broadcast_to(forecast.members, (*batch, count, *own))
    lost = (e.weights * (1 - e.members)).sum(-1, keepdims=True)
    weights = jnp.concatenate([e.weights * e.members, lost], -1)
    alone = with_fields(forecast, members=jnp.expand_dims(centre, axis), weights=None)
    moved = with_fields(
        alone, members=jnp.concatenate([members, alone.members], axis), weights=weights
    )
    y = lax.broadcast_to_rank(y, max(y.ndim, centre.ndim))
    at_y, at_centre, apart, emphasis_at_y = jnp.broadcast_arrays(
        score.value(moved, y), score.value(moved, centre), score.value(alone, y), e.y
    )
    valid = jnp.broadcast_to(e.valid, emphasis_at_y.shape) & ~jnp.isnan(at_y + at_centre)
    at_y, at_centre, apart = (jnp.where(valid, a, 0.0) for a in (at_y, at_centre, apart))
    value = emphasis_at_y * at_y + (1 - emphasis_at_y) * (at_centre - emphasis_at_y * apart)
    return masked(value, valid).astype(result_type), e.in_range
