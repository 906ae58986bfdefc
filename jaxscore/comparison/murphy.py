"""The multivariate Murphy diagram."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, flag, float_types, masked
from jaxscore.core.batches import map_blocks
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.integration.integrand import l2_integrand
from jaxscore.integration.levels import Levels
from jaxscore.scores.convolve import as_points, convolve
from jaxscore.scores.inputs import (
    Kernel,
    as_level,
    check_forecast,
    check_kernel,
    in_range,
    observations_for,
)
from jaxscore.scores.setting import law_of
from jaxscore.scores.tails import finite_cases


def murphy(
    forecast: Forecast,
    y: Numbers,
    z: Numbers,
    *,
    kernel: Kernel,
    level: Numbers | None = None,
    reduced: bool | None = None,
    omit_nan: bool = False,
) -> Float[Array, "... M"]:
    """A score's mean integrand at each point z. A forecast that wins at every z wins under every h.

    It is the mean of (g(z) − w(z − y))², or with `level`, of (level − w(z − y)) where g(z) ≥ level.

    In one variable it is the Murphy diagram of Ehm et al. (2016).

    Args:
        forecast: Forecasts, whose last batch axis is averaged over.
        y: Their observations.
        z: Points, `(M, d)`, or `(M,)` in one variable.
        kernel: w; any but `Dirac`.
        level: One level, for the level-set score.
        reduced: As in `l2_score` or `level_set_score`, and with the same default.
        omit_nan: Leave out the cases whose observation or forecast is NaN.

    >>> print(js.murphy(js.Ensemble([0, 2]), [1, 3], [0.5, 2.5], kernel=js.kernels.Heaviside()))
    [0.25 0.5 ]
    """
    forecast = check_forecast(forecast)
    check_kernel(kernel)
    if kernel._is_pointwise:
        raise ValueError(
            "The Dirac kernel's integrand is a spike at y, so it has no value at a point. Smooth "
            "it with kernel=js.kernels.Gaussian(bandwidth)."
        )
    reduced = level is not None if reduced is None else flag(reduced, "reduced")
    if level is not None:
        level = as_level(level, kernel._is_step)
        if level.ndim:
            raise ValueError("level must be one number; use jax.vmap for several.")
        if not (reduced or kernel._is_step):
            raise ValueError("Only the Heaviside kernel has an unreduced level-set score.")
    finite_cases(forecast, kernel, None, None, squared=False)
    y, z = observations_for(forecast, y), as_points(forecast, z, kernel)
    return _murphy(forecast, y, z, kernel, level, reduced, flag(omit_nan, "omit_nan"))


@partial(jax.jit, static_argnums=(5, 6))
def _murphy(
    forecast: Forecast,
    y: Array,
    z: Array,
    kernel: Kernel,
    level: Any,
    reduced: bool,
    omit_nan: bool,
) -> Array:
    result_type, dtype = float_types(forecast, y)
    forecast, y, z = cast((forecast, y, z), dtype)
    observed = (
        MultivariateEnsemble(y[..., None, :]) if forecast.event_shape else Ensemble(y[..., None])
    )
    cases = jnp.broadcast_shapes(forecast.batch_shape, observed.batch_shape, (1,))

    def on_block(points: Array) -> Array:
        shape = (*cases, len(points))
        g, w = (
            jnp.broadcast_to(convolve(one, points, kernel=kernel), shape)
            for one in (forecast, observed)
        )
        present = ~(jnp.isnan(g) | jnp.isnan(w))
        g, w = jnp.where(present, g, 0.0), jnp.where(present, w, 0.0)
        if level is None:
            value = l2_integrand(g, w, reduced)
        else:
            levels = Levels(cast(level, dtype), None)
            g, levels = refuse_derivative(
                (g, levels),
                "At a point a level-set score is a step function. Differentiate the score.",
            )
            fraction = levels.fraction(law_of(forecast, kernel, dtype)[0], g)
            value = (
                levels.cost(fraction) - fraction * w + (0.0 if reduced else (1 - levels.level) * w)
            )
            value = masked(value, in_range(level, kernel._is_step))
        count = present.sum(-2, dtype=value.dtype)
        mean = jnp.where(present, value, 0.0).sum(-2) / jnp.maximum(count, 1)
        return jnp.moveaxis(masked(mean, count >= (1 if omit_nan else max(cases[-1], 1))), -1, 0)

    # Large blocks of points, since a copula's table is made anew for each.
    value = map_blocks(on_block, z, math.prod(cases) // 32, recompute=True)
    return jnp.moveaxis(value, 0, -1).astype(result_type)
