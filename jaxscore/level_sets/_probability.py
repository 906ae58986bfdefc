"""The search for the level whose level set holds a given probability."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, float_types, masked
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.labels import require_same_index
from jaxscore.core.points import as_point
from jaxscore.engine.inputs import (
    Kernel,
    as_level,
    case_shape,
    check_forecast,
    in_range,
    smoother_of,
)
from jaxscore.engine.pit.ranks import DRAWS, tail_draws
from jaxscore.engine.quadrature.surface import law_of, surface_of
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.runtime.batches import map_cases
from jaxscore.special.roots import find_root


def level_for(forecast: Forecast, *, probability: Numbers, kernel: Kernel) -> Float[Array, "..."]:
    """Return the highest level whose level set holds at least the given probability.

    This is the highest level with P(g(X) ≥ level) ≥ probability, where X is drawn from the forecast
    and g = f ∗ w is the forecast's density convolved with the kernel. With `Dirac` the set is the
    highest-density region. With `Heaviside` the level is a quantile of Kendall's distribution,
    which defines a multivariate return period.

    The level is exact for ensembles, and for the density of a normal or t forecast. Otherwise it is
    estimated from fixed quasi-random draws. It has no derivative.

    Args:
        forecast: A batch of forecasts.
        probability: A probability strictly between 0 and 1, which broadcasts with the batch.
        kernel: The kernel w, from `js.kernels`.

    Returns:
        The levels, with the broadcast shape of the forecast's batch and `probability`.

    >>> forecast, density = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]]), js.kernels.Dirac()
    >>> print(f"{js.level_sets.level_for(forecast, probability=0.9, kernel=density):.5f}")
    0.01592
    """
    forecast, smoother = check_forecast(forecast), smoother_of(kernel)
    require_same_index(forecast=forecast, probability=probability)
    probability = as_level(probability, True, "probability")
    case_shape(**{"the forecast": forecast.batch_shape, "probability": probability.shape})
    finite = finite_cases(forecast, smoother, None, None, squared=False)
    return _level_for(forecast, probability, kernel, finite)


@jax.jit
def _level_for(forecast: Forecast, p: Array, kernel: Kernel, finite: Array) -> Array:
    forecast, p, kernel = forbid_derivative(
        (forecast, p, kernel),
        "level_for has no derivative. Wrap its inputs in jax.lax.stop_gradient.",
    )
    result_type, dtype = float_types(forecast)
    law, valid = law_of(forecast, smoother_of(kernel), dtype)
    smoother, valid_kernel = smoother_of(kernel).resolved(forecast.event_shape, dtype)
    valid_p = in_range(p, True)
    is_ellipse = isinstance(law, EllipticalLaw) and smoother.is_pointwise

    def level(one: Any, p: Array) -> Array:
        one = one.shifted(one.centre()) if isinstance(one, EllipticalLaw) else one
        if is_ellipse:
            return _elliptical_level(one, p[:, 0])
        sample = one if isinstance(one, DiscreteLaw) else tail_draws(one, smoother, dtype)
        g = surface_of(one, smoother)(sample.points)
        # Negating g turns the lower quantile into the highest level that keeps p above it.
        quantile = -DiscreteLaw(-g[:, None], sample.weights).quantile(p[:, 0])
        return masked(quantile, ~jnp.isnan(g).any())

    exact = isinstance(law, DiscreteLaw) or is_ellipse
    p = jnp.where(valid_p, p, 0.5).astype(dtype)[..., None]
    value = map_cases(level, law, valid.shape, p, law.size**2 if exact else DRAWS)
    return masked(value, valid & finite, valid_kernel, valid_p).astype(result_type)


def _elliptical_level(law: EllipticalLaw, p: Array) -> Array:
    """Return the density at the Mahalanobis distance that encloses the probability p."""

    def excess(log_distance: Array) -> Array:
        within, beyond = law.log_tails_of_distance(jnp.exp(2 * log_distance))
        # The smaller of the two tails is the more accurate.
        return jnp.where(p < 0.5, within - jnp.log(p), jnp.log1p(-p) - beyond)

    end = jnp.full_like(p, 0.4 * math.log(jnp.finfo(p.dtype).max))
    distance = jnp.exp(find_root(excess, -end, end, xtol=float(jnp.finfo(p.dtype).eps) / 100))
    direction = law.scale * law.correlation[0]  # a step of Mahalanobis length 1
    return law.density(as_point(law.loc[:, None] + jnp.outer(direction, distance)))
