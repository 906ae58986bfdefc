"""The Murphy diagram, which shows a score's integrand point by point, in any dimension."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, flag, float_types, masked
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.engine.inputs import (
    Kernel,
    as_level,
    check_forecast,
    in_range,
    observations_for,
    smoother_of,
)
from jaxscore.engine.l2.formula import integrand
from jaxscore.engine.levels import Levels
from jaxscore.engine.quadrature.surface import law_of
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.runtime.batches import map_blocks
from jaxscore.scores.convolve import as_points, convolve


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
    """Return the Murphy diagram: a score's integrand at each point z, averaged over the cases.

    Let g = f ∗ w be the forecast's density convolved with the kernel. The integrand is

        (g(z) − w(z − y))²                      for the L² score, or
        (level − w(z − y)) 1{g(z) ≥ level}      for the level-set score.

    A score integrates this against a weight function h, so a forecast that is lower at every z has
    the lower mean score under every h. In one variable this is the diagram of Ehm et al. (2016).

    Args:
        forecast: A batch of forecasts. The mean is taken over the last batch axis.
        y: The observations, of shape `(..., T, d)`, or `(..., T)` in one variable.
        z: The points, of shape `(M, d)`, or `(M,)` in one variable.
        kernel: The kernel w, from `js.kernels`. It cannot be `Dirac`.
        level: One level, which selects the level-set score. By default the L² score is used.
        reduced: Whether to leave out the term that depends on y alone, as in `l2_score` and
            `level_set_score`. The default is False for the L² score and True with `level`.
        omit_nan: Whether to leave out the cases whose observation or forecast is NaN.

    Returns:
        The mean integrand, of shape `(..., M)`. The points replace the last batch axis.

    >>> print(js.murphy(js.Ensemble([0, 2]), [1, 3], [0.5, 2.5], kernel=js.kernels.Heaviside()))
    [0.25 0.5 ]
    """
    forecast, smoother = check_forecast(forecast), smoother_of(kernel)
    if smoother.is_pointwise:
        raise ValueError(
            "The Dirac kernel's integrand is a spike at y, so it has no value at a point. Smooth "
            "it with kernel=js.kernels.Gaussian(bandwidth)."
        )
    reduced = level is not None if reduced is None else flag(reduced, "reduced")
    if level is not None:
        level = as_level(level, smoother.is_step)
        if level.ndim:
            raise ValueError("level must be one number; use jax.vmap for several.")
        if not (reduced or smoother.is_step):
            raise ValueError("Only the Heaviside kernel has an unreduced level-set score.")
    finite_cases(forecast, smoother, None, None, squared=False)
    y, z = observations_for(forecast, y), as_points(forecast, z, smoother)
    return _murphy(forecast, y, z, kernel, level, reduced, flag(omit_nan, "omit_nan"))


@partial(jax.jit, static_argnums=(5, 6))
def _murphy(
    forecast: Forecast,
    y: Array,
    z: Array,
    kernel: Kernel,
    level: Array | None,
    reduced: bool,
    omit_nan: bool,
) -> Array:
    result_type, dtype = float_types(forecast, y)
    forecast, y, z = cast((forecast, y, z), dtype)
    # Convolving a point mass at y with the kernel gives w(z − y).
    observed = (
        MultivariateEnsemble(y[..., None, :]) if forecast.event_shape else Ensemble(y[..., None])
    )
    cases = jnp.broadcast_shapes(forecast.batch_shape, observed.batch_shape, (1,))

    def on_block(points: Array) -> Array:
        """Return the mean integrand at a block of points, with the points on the first axis."""
        shape = (*cases, len(points))
        g, w = (
            jnp.broadcast_to(convolve(one, points, kernel=kernel), shape)
            for one in (forecast, observed)
        )
        present = ~(jnp.isnan(g) | jnp.isnan(w))
        g, w = jnp.where(present, g, 0.0), jnp.where(present, w, 0.0)
        if level is None:
            value = integrand(g, w, reduced)
        else:
            levels = Levels(cast(level, dtype), None)
            g, levels = forbid_derivative(
                (g, levels),
                "A level-set score's integrand is a step function. Differentiate the score itself.",
            )
            fraction = levels.fraction(law_of(forecast, smoother_of(kernel), dtype)[0], g)
            value = levels.integrand(fraction, w, reduced)
            value = masked(value, in_range(level, smoother_of(kernel).is_step))
        count = present.sum(-2, dtype=value.dtype)
        mean = jnp.where(present, value, 0.0).sum(-2) / jnp.maximum(count, 1)
        return jnp.moveaxis(masked(mean, count >= (1 if omit_nan else max(cases[-1], 1))), -1, 0)

    # The blocks of points are large because a copula's table is rebuilt for each block.
    value = map_blocks(on_block, z, math.prod(cases) // 32, recompute=True)
    return jnp.moveaxis(value, 0, -1).astype(result_type)
