"""The smoothed forecast g = f ∗ w, evaluated at points that the user chooses."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, as_floats, cast, float_types, masked
from jaxscore.core.cases import Batched
from jaxscore.engine.inputs import Kernel, check_forecast, smoother_of
from jaxscore.engine.quadrature.surface import law_of, surface_of
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.law import for_cdf
from jaxscore.runtime.batches import map_batch
from jaxscore.runtime.devices import over_devices
from jaxscore.smoothing import Smoother


def convolve(forecast: Forecast, z: Numbers, *, kernel: Kernel) -> Float[Array, "... M"]:
    """Return the forecast's density convolved with a kernel, at the given points.

    For a forecast with density f, this is the smoothed forecast of the paper's section 3.1,

        g(z) = (f ∗ w)(z) = E w(z − X).

    The `Dirac` kernel gives the density, `Heaviside` gives the cumulative distribution function,
    and `Ramp` gives the lower partial moment of equation (7).

    Args:
        forecast: A batch of forecasts.
        z: The points, of shape `(M, d)`, or `(M,)` for a univariate forecast. Every forecast is
            evaluated at all of them.
        kernel: The kernel w, from `js.kernels`.

    Returns:
        The values of g, of shape `forecast.batch_shape + (M,)`.

    >>> print(js.convolve(js.Ensemble([0, 2]), [1, 3], kernel=js.kernels.Ramp(1)))
    [0.5 2. ]
    """
    forecast, smoother = check_forecast(forecast), smoother_of(kernel)
    z = as_points(forecast, z, smoother)
    finite = finite_cases(forecast, smoother, None, None, squared=False)
    return over_devices(_convolve, (forecast, Batched(finite)), (z, smoother), ())


def as_points(forecast: Forecast, z: Numbers, kernel: Smoother) -> Array:
    """Return z as an array of M points. Only a CDF may be evaluated at infinity."""
    points = as_floats(z, "z", lambda host: kernel.is_step or ~np.isinf(host), "be finite")
    if points.ndim == 0 or points.shape[1:] != forecast.event_shape:
        wanted = f"(M, {forecast.event_shape[0]})" if forecast.event_shape else "(M,)"
        raise ValueError(f"For this forecast z must have shape {wanted}, not {points.shape}.")
    return points


def _convolve(forecast: Forecast, finite: Array, z: Array, kernel: Smoother) -> Array:
    result_type, dtype = float_types(forecast, z)
    law, valid = law_of(forecast, kernel, dtype)
    kernel, valid_kernel = kernel.resolved(forecast.event_shape, dtype)
    z = with_variable_axis(cast(z, dtype), forecast.event_shape)
    present = (~jnp.isnan(z) if kernel.is_step else jnp.isfinite(z)).all(-1)
    if kernel.is_step:
        law, z = for_cdf(law, z)
    z, work = jnp.where(present[:, None], z, 0.0), kernel.work(law) * len(z)
    value = map_batch(lambda one: surface_of(one, kernel)(z), law, valid.shape, work)
    return masked(value, (valid & finite)[..., None], present, valid_kernel).astype(result_type)
