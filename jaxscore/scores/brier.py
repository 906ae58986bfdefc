"""The Brier score of the event that the outcome does not exceed a threshold."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core import arrays
from jaxscore.core.arrays import Numbers, Shape, cast, flag, float_types, masked
from jaxscore.core.cases import Batched
from jaxscore.core.labels import agreed, labels_of
from jaxscore.engine.driver import evaluate
from jaxscore.engine.inputs import case_shape, check_forecast, fair_part, observations_for
from jaxscore.engine.pointwise.call import EventCall
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned, with_variable_axis
from jaxscore.runtime.devices import over_devices


def brier_score(
    forecast: Forecast,
    y: Numbers,
    *,
    threshold: Numbers,
    upper: bool = False,
    fair: bool | float = False,
) -> Float[Array, "..."]:
    """Return the Brier score of the event that y is at most a threshold. Lower is better.

    For a forecast with cumulative distribution function F and a threshold t, the score of Brier
    (1950) is

        (F(t) − 1{y ≤ t})².

    Its integral over t is the continuous ranked probability score, equation (10) of the paper. The
    formula and the methods that compute it are in `jaxscore/engine/pointwise/`.

    Args:
        forecast: A batch of forecasts, in any number of variables.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives a score of NaN.
        threshold: The threshold t, which broadcasts as `y` does. In several variables, the event is
            that every variable is at most its threshold. An infinite threshold leaves its variable
            out.
        upper: If True, score the event y ≥ t.
        fair: If True, an ensemble's F(t) is squared without pairing a member with itself (Ferro,
            2014). A fraction such as 0.95 mixes that much of the fair score with the rest of the
            plain score.

    Returns:
        One score per case. The shape is the broadcast of the batch shapes of `forecast`, `y` and
        `threshold`.

    >>> print(js.brier_score(js.Ensemble([0, 1, 2, 3]), [1, 3], threshold=2, upper=True))
    [0.25 0.25]
    """
    event_shape, upper = check_forecast(forecast).event_shape, flag(upper, "upper")
    points, axes = observations_for(forecast, y), ("variables",) * len(event_shape)
    require_aligned(forecast, threshold, "threshold")
    agreed(labels_of(y, "y", axes), labels_of(threshold, "threshold", axes))
    t = _as_threshold(threshold, event_shape, float_types(forecast, points)[0])
    y_shape, t_shape = batch_of(points, event_shape, "y"), batch_of(t, event_shape, "threshold")
    shape = case_shape(**{"the forecast": forecast.batch_shape}, y=y_shape, threshold=t_shape)
    t = t.reshape((1,) * (len(shape) - len(t_shape)) + t.shape)
    parts = evaluate(EventCall(upper, fair_part(fair, forecast)), forecast, t)
    cases = Batched(parts, 1), Batched((t, points), len(axes))
    return over_devices(_squared_error, cases, (), (event_shape, upper))


def _as_threshold(threshold: Numbers, event_shape: Shape, dtype: DTypeLike) -> Array:
    """Return finite thresholds in the score's type, with one value per variable."""
    t: arrays.EitherArray = arrays.as_floats(
        threshold, "threshold", lambda host: host == host, "not be NaN"
    )
    t = np.asarray(t) if arrays.is_on_host(t) else t  # NumPy needs no compilation
    if event_shape and t.shape[-1:] in ((), (1,)):
        t = arrays.namespace(t).broadcast_to(t, t.shape[:-1] + event_shape)
    far = min(1e30, float(jnp.finfo(dtype).max))
    return arrays.namespace(t).clip(t, -far, far).astype(dtype)


def _squared_error(
    parts: Array, points: tuple[Array, Array], event_shape: Shape, upper: bool
) -> Array:
    """Return the score, given F(t) and the fair score's correction on the last axis of `parts`."""
    result_type, dtype = float_types(parts)
    t, y = (with_variable_axis(a, event_shape) for a in jnp.broadcast_arrays(*cast(points, dtype)))
    happened = (y >= t if upper else y <= t).all(-1).astype(dtype)
    value, excess = jnp.unstack(cast(parts, dtype), axis=-1)
    value, excess, happened = jnp.broadcast_arrays(value, excess, happened)
    miss = jnp.where(jnp.isnan(value), 0.0, value - happened)
    return masked(miss**2 - excess, ~jnp.isnan(value), jnp.isfinite(y).all(-1)).astype(result_type)
