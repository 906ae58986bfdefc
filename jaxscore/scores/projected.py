"""The quantile scores of a forecast's projections, from the paper's appendix."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_batch
from jaxscore.core.devices import Batched, over_devices
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned, with_variable_axis
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.projections import projected_quantiles, projection_work
from jaxscore.kernels import Heaviside
from jaxscore.scores.inputs import as_levels, case_shape, check_forecast, in_range, observations_for
from jaxscore.scores.pointwise import pinball
from jaxscore.scores.setting import law_of


def projected_quantile_score(
    forecast: Forecast,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    directions: Numbers,
) -> Float[Array, "..."]:
    """The `quantile_score` of the quantile of θ·X against θ·y, for each unit direction θ.

    Its mean over uniform directions and levels is E|θ₁| / 2 times the energy score: 1 / π in two
    variables, and 1 / 4 in three.

    Args:
        forecast: A batch of forecasts.
        y: Observations, `(..., d)`.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        directions: `(K, d)`, which adds an axis to the result, or `(d,)`. Each is normalised.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> axes = [[1, 0], [0, 5]]
    >>> print(js.projected_quantile_score(forecast, [2, -1], level=0.5, directions=axes))
    [1.  0.5]
    """
    check_forecast(forecast)
    require_aligned(forecast, y, "y", level=level)
    y, all_levels = observations_for(forecast, y), as_levels(level, levels, None, Heaviside()).level
    directions = as_floats(directions, "directions", _are_directions, "be finite and not zero")
    dim = (*forecast.event_shape, 1)[0]
    if directions.ndim not in (1, 2) or directions.shape[-1] != dim or not directions.size:
        raise ValueError(f"directions must be (K, {dim}) or ({dim},), not {directions.shape}.")
    shapes = {"the forecast": forecast.batch_shape, "y": batch_of(y, forecast, "y")}
    case_shape(**shapes, level=all_levels.shape[:-1])
    cases = forecast, Batched(y, len(forecast.event_shape)), Batched(all_levels, 1)
    return over_devices(_score, cases, (directions,), (levels is None,))


def _are_directions(array: Any) -> Any:
    return array.ndim == 0 or (abs(array) < jnp.inf).all(-1) & (array != 0).any(-1)


def _score(forecast: Forecast, y: Array, levels: Array, directions: Array, single: bool) -> Array:
    result_type, dtype = float_types(forecast, y)
    law, valid = law_of(forecast, None, dtype)
    y, levels, units = cast(
        (with_variable_axis(y, forecast.event_shape), levels, directions), dtype
    )
    units = units.reshape(-1, law.dim)
    sound, observed, sensible = (
        _are_directions(units),
        jnp.isfinite(y).all(-1),
        in_range(levels, True),
    )
    units = jnp.where(sound[:, None], units, 1.0)
    units /= jnp.abs(units).max(1, keepdims=True)
    units /= jnp.linalg.norm(units, axis=1, keepdims=True)
    y, levels = jnp.where(observed[..., None], y, 0.0), jnp.where(sensible, levels, 0.5)
    batch = jnp.broadcast_shapes(valid.shape, levels.shape[:-1])

    def quantiles(case: tuple[Law, Array]) -> tuple[Array, Array]:
        """From the forecast's centre, which keeps float32 accurate far from zero."""
        origin = jax.lax.stop_gradient(case[0].centre())
        one = case[0].shifted(origin)
        return origin, projected_quantiles(one, units, case[1])

    cases = (
        broadcast_batch(law, valid.shape, batch),
        broadcast_batch(levels, levels.shape[:-1], batch),
    )
    origin, quantile = map_batch(
        quantiles, cases, batch, len(units) * projection_work(law), recompute=True
    )
    offset = jnp.subtract(*jnp.broadcast_arrays(y, origin))
    along = jnp.matmul(offset, units.T, precision="highest")[..., None]
    score = pinball(*jnp.broadcast_arrays(quantile, along, levels[..., None, :]))
    score = masked(
        score,
        valid[..., None, None],
        observed[..., None, None],
        sound[:, None],
        sensible[..., None, :],
    )
    score = score if directions.ndim == 2 else score[..., 0, :]
    return (score[..., 0] if single else score).astype(result_type)
