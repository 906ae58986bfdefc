"""The Brier score of an event that a threshold defines."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import (
    Numbers,
    as_floats,
    cast,
    float_types,
    is_on_host,
    masked,
    namespace,
)
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.core.labels import agreed, labels_of
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned, with_variable_axis
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Heaviside
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import case_shape, check_forecast, fair_part, observations_for


def brier_score(
    forecast: Forecast,
    y: Numbers,
    *,
    threshold: Numbers,
    upper: bool = False,
    fair: bool | float = False,
) -> Float[Array, "..."]:
    """(F(t) − 1{y ≤ t})², the score of Brier (1950). Its integral over t is the CRPS.

    Args:
        forecast: A batch of forecasts, in any number of variables.
        y: Observations. A missing one gives NaN.
        threshold: t, which broadcasts as `y` does. In several variables the event is that all are
            at most their thresholds, and an infinite one leaves its variable out.
        upper: Score the event y ≥ t.
        fair: For an ensemble, square F without pairing a member with itself (Ferro, 2014).

    >>> print(js.brier_score(js.Ensemble([0, 1, 2, 3]), [1, 3], threshold=2, upper=True))
    [0.25 0.25]
    """
    event_shape, kernel = check_forecast(forecast).event_shape, Heaviside(upper)
    points, own = observations_for(forecast, y), ("variables",) * len(event_shape)
    require_aligned(forecast, threshold, "threshold")
    agreed(labels_of(y, "y", own), labels_of(threshold, "threshold", own))
    t = _as_threshold(threshold, event_shape, float_types(forecast, points)[0])
    shapes = {
        "y": batch_of(points, event_shape, "y"),
        "threshold": batch_of(t, event_shape, "threshold"),
    }
    batch = case_shape(**{"the forecast": forecast.batch_shape}, **shapes)
    t = t.reshape((1,) * (len(batch) - len(shapes["threshold"])) + t.shape)
    options = Options(Kind.PROBABILITY, event_shape, fair=fair_part(fair, forecast))
    parts = evaluate(options, forecast, t, Call(kernel))
    cases = Batched(parts, 1), Batched((t, points), len(own))
    return over_devices(_squared_error, cases, (), (event_shape, upper))


def _as_threshold(threshold: Numbers, event_shape: tuple[int, ...], dtype: Any) -> Any:
    """In the score's type, finite, and with a value for each variable."""
    t: Any = as_floats(threshold, "threshold", lambda host: host == host, "not be NaN")
    t = np.asarray(t) if is_on_host(t) else t  # where it needs no compilation
    if event_shape and t.shape[-1:] in ((), (1,)):
        t = namespace(t).broadcast_to(t, t.shape[:-1] + event_shape)
    far = min(1e30, float(jnp.finfo(dtype).max))
    return namespace(t).clip(t, -far, far).astype(dtype)


def _squared_error(parts: Array, points: Any, event_shape: tuple[int, ...], upper: bool) -> Array:
    result_type, dtype = float_types(parts)
    t, y = (with_variable_axis(a, event_shape) for a in jnp.broadcast_arrays(*cast(points, dtype)))
    happened = (y >= t if upper else y <= t).all(-1).astype(dtype)
    value, excess, happened = jnp.broadcast_arrays(
        *jnp.unstack(cast(parts, dtype), axis=-1), happened
    )
    miss = jnp.where(jnp.isnan(value), 0.0, value - happened)
    return masked(miss**2 - excess, ~jnp.isnan(value), jnp.isfinite(y).all(-1)).astype(result_type)
