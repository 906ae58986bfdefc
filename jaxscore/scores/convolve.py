"""The smoothed forecast itself."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, masked
from jaxscore.core.batches import map_batch
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.law import for_cdf
from jaxscore.integration.surface import surface_of
from jaxscore.scores.inputs import Kernel, check_forecast, check_kernel
from jaxscore.scores.setting import law_of
from jaxscore.scores.tails import finite_cases


def convolve(forecast: Forecast, z: Numbers, *, kernel: Kernel) -> Float[Array, "... M"]:
    """g(z) = (f ∗ w)(z) = E w(z − X), of shape `batch + (M,)`.

    See Section 3.1 of the paper.

    Args:
        forecast: A batch of forecasts.
        z: Points, `(M, d)`, or `(M,)` in one variable. Every forecast is taken at them all.
        kernel: w, from `js.kernels`.

    >>> print(js.convolve(js.Ensemble([0, 2]), [1, 3], kernel=js.kernels.Ramp(1)))
    [0.5 2. ]
    """
    forecast = check_forecast(forecast)
    check_kernel(kernel)
    z = as_points(forecast, z, kernel)
    finite = finite_cases(forecast, kernel, None, None, squared=False)
    return over_devices(_convolve, (forecast, Batched(finite)), (z, kernel), ())


def as_points(forecast: Forecast, z: Numbers, kernel: Kernel) -> Array:
    points = as_floats(z, "z", lambda host: kernel._is_step or ~np.isinf(host), "be finite")
    if points.ndim == 0 or points.shape[1:] != forecast.event_shape:
        wanted = f"(M, {forecast.event_shape[0]})" if forecast.event_shape else "(M,)"
        raise ValueError(f"For this forecast z must have shape {wanted}, not {points.shape}.")
    return points


def _convolve(forecast: Forecast, finite: Array, z: Array, kernel: Kernel) -> Array:
    result_type, dtype = float_types(forecast, z)
    law, valid = law_of(forecast, kernel, dtype)
    kernel, valid_kernel = kernel._resolved(forecast.event_shape, dtype)
    z = with_variable_axis(cast(z, dtype), forecast.event_shape)
    present = (~jnp.isnan(z) if kernel._is_step else jnp.isfinite(z)).all(-1)
    if kernel._is_step:
        law, z = for_cdf(law, z)
    z, work = jnp.where(present[:, None], z, 0.0), kernel._work(law) * len(z)
    value = map_batch(lambda one: surface_of(one, kernel)(z), law, valid.shape, work)
    return masked(value, (valid & finite)[..., None], present, valid_kernel).astype(result_type)
