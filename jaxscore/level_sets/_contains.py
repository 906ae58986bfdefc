"""Whether points lie in a level set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxscore.core.arrays import Numbers, cast, float_types, require
from jaxscore.core.batches import map_cases, points_per_owner
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned, with_variable_axis
from jaxscore.forecasts.law import Law
from jaxscore.integration.surface import surface_of
from jaxscore.scores.inputs import (
    Kernel,
    as_level,
    as_observations,
    case_shape,
    check_forecast,
    check_kernel,
    in_range,
)
from jaxscore.scores.setting import law_of
from jaxscore.scores.tails import finite_cases


def contains(
    forecast: Forecast, z: Numbers, *, level: Numbers, kernel: Kernel
) -> Bool[Array, "..."]:
    """Whether g(z) ≥ level, in any number of variables.

    A NaN point or forecast is neither in nor out. It is an error, or False if it is traced.

    Args:
        forecast: A batch of forecasts.
        z: Points, `(..., d)`, which broadcast with the batch as observations do.
        level: The level, which broadcasts with the batch too.
        kernel: w, from `js.kernels`.

    >>> forecast, density = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]]), js.kernels.Dirac()
    >>> print(js.level_sets.contains(forecast, [[0, 1], [0, 2]], level=0.05, kernel=density))
    [ True False]
    """
    forecast = check_forecast(forecast)
    check_kernel(kernel)
    require_aligned(forecast, z, "z", level=level)
    z, level = as_observations(z, "z"), as_level(level, kernel._is_step)
    shapes = {"the forecast": forecast.batch_shape, "z": batch_of(z, forecast.event_shape, "z")}
    case_shape(**shapes, level=level.shape)
    finite = finite_cases(forecast, kernel, None, None, squared=False)
    inside, decided = _contains(*jax.lax.stop_gradient((forecast, z, level, kernel)), finite)
    require(decided, "A point or its forecast is NaN, so it is neither in nor out; drop that case")
    return inside


@jax.jit
def _contains(
    forecast: Forecast, z: Array, level: Array, kernel: Kernel, finite: Array
) -> tuple[Array, Array]:
    dtype = float_types(forecast, z)[1]
    law, valid = law_of(forecast, kernel, dtype)
    kernel, valid_kernel = kernel._resolved(forecast.event_shape, dtype)
    z, level = cast((with_variable_axis(z, forecast.event_shape), level), dtype)
    present = jnp.isfinite(z)

    def g_of(one: Law, points: Array) -> Array:
        return surface_of(one, kernel)(points)

    work = kernel._work(law) * points_per_owner(valid.shape, z)
    g = map_cases(g_of, law, valid.shape, jnp.where(present, z, 0.0), work)
    checks = (
        valid & finite,
        valid_kernel,
        present.all(-1),
        in_range(level, kernel._is_step),
        ~jnp.isnan(g),
    )
    g, level, *passed = jnp.broadcast_arrays(g, level, *checks)
    decided = jnp.stack(passed).all(0)
    return decided & (g >= law.threshold(level)), decided
