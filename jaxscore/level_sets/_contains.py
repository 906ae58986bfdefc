"""The test of whether points lie in a forecast's level set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxscore.core.arrays import Numbers, cast, float_types, require
from jaxscore.engine.inputs import (
    Kernel,
    as_level,
    as_observations,
    case_shape,
    check_forecast,
    in_range,
    smoother_of,
)
from jaxscore.engine.quadrature.surface import law_of, surface_of
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned, with_variable_axis
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_cases, points_per_forecast


def contains(
    forecast: Forecast, z: Numbers, *, level: Numbers, kernel: Kernel
) -> Bool[Array, "..."]:
    """Return whether each point z lies in the level set {z : g(z) ≥ level}.

    Here g = f ∗ w is the forecast's density convolved with the kernel, in any number of variables.
    A point or forecast that is NaN is neither inside nor outside. It raises an error if it is
    concrete, and gives False if it is traced.

    Args:
        forecast: A batch of forecasts.
        z: The points, of shape `(..., d)`, or `(...)` in one variable. They broadcast with the
            batch as observations do.
        level: The level, which also broadcasts with the batch.
        kernel: The kernel w, from `js.kernels`.

    Returns:
        A boolean array with the broadcast batch shape of the forecast, `z` and `level`.

    >>> forecast, density = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]]), js.kernels.Dirac()
    >>> print(js.level_sets.contains(forecast, [[0, 1], [0, 2]], level=0.05, kernel=density))
    [ True False]
    """
    forecast, smoother = check_forecast(forecast), smoother_of(kernel)
    require_aligned(forecast, z, "z", level=level)
    z, level = as_observations(z, "z"), as_level(level, smoother.is_step)
    shapes = {"the forecast": forecast.batch_shape, "z": batch_of(z, forecast.event_shape, "z")}
    case_shape(**shapes, level=level.shape)
    finite = finite_cases(forecast, smoother, None, None, squared=False)
    inside, decided = _contains(*jax.lax.stop_gradient((forecast, z, level, kernel)), finite)
    require(decided, "A point or its forecast is NaN, so it is neither in nor out; drop that case")
    return inside


@jax.jit
def _contains(
    forecast: Forecast, z: Array, level: Array, kernel: Kernel, finite: Array
) -> tuple[Array, Array]:
    """Return whether each point is inside, and whether its inputs were valid enough to tell."""
    dtype = float_types(forecast, z)[1]
    law, valid = law_of(forecast, smoother_of(kernel), dtype)
    smoother, valid_kernel = smoother_of(kernel).resolved(forecast.event_shape, dtype)
    z, level = cast((with_variable_axis(z, forecast.event_shape), level), dtype)
    present = jnp.isfinite(z)

    def g_of(one: Law, points: Array) -> Array:
        return surface_of(one, smoother)(points)

    work = smoother.work(law) * points_per_forecast(valid.shape, z)
    g = map_cases(g_of, law, valid.shape, jnp.where(present, z, 0.0), work)
    checks = (
        valid & finite,
        valid_kernel,
        present.all(-1),
        in_range(level, smoother.is_step),
        ~jnp.isnan(g),
    )
    g, level, *passed = jnp.broadcast_arrays(g, level, *checks)
    decided = jnp.stack(passed).all(0)
    return decided & (g >= law.threshold(level)), decided
