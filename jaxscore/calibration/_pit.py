"""Where each observation falls in its forecast."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import (
    Numbers,
    cast,
    epsilon,
    float_types,
    masked,
    open_uniform,
    safe_divide,
)
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.base import Forecast, require_aligned, with_variable_axis
from jaxscore.integration.problem import Kind, Options
from jaxscore.kernels import Heaviside
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import (
    Kernel,
    as_level,
    case_shape,
    check_forecast,
    check_kernel,
    in_range,
    observations_for,
)
from jaxscore.scores.intervals import of_central_interval
from jaxscore.scores.members import is_ensemble
from jaxscore.special.sobol import GOLDEN

_SUBSETS = 16  # of an ensemble whose members have weights


def pit(
    forecast: Forecast, y: Numbers, *, key: Array | None = None, kernel: Kernel | None = None
) -> Float[Array, "..."]:
    """P(g(X) ≤ g(y)) for X from the forecast, which is uniform if y is drawn from that too.

    By default g is the CDF. That gives F(y) in one variable, and in several the copula PIT of
    Ziegel and Gneiting (2014). An ensemble ranks y among N + 1 points: its members and y itself.
    With a `key` and members of unequal weight, y is ranked within a random subset that holds each
    member in proportion to its weight, which keeps the value uniform.

    Args:
        forecast: A batch of forecasts.
        y: Observations. A missing one gives NaN.
        key: A JAX random key, to draw the value within a point mass or a rank. Without one it is
            the midpoint, whose histogram is not flat.
        kernel: w, from `js.kernels`. With `Dirac` the value is small where the density is low.

    >>> print(f"{js.calibration.pit(js.Normal(0, 1), 1):.4f}")
    0.8413
    """
    if key is None:
        ends = pit_ends(forecast, y, kernel, pooled=True)
        return over_devices(_between, (Batched(ends, 1), Batched(0.5)), (), ())
    if not _is_weighted(forecast):
        ends = pit_ends(forecast, y, kernel, pooled=True)
    else:
        ends, (key, other) = ends_in_subsets(forecast, y, kernel), jax.random.split(key)
        chosen = jax.random.randint(other, (1, *ends.shape[1:-1], 1), 0, len(ends))
        ends = jnp.take_along_axis(ends, chosen, 0)[0]
    u = open_uniform(key, ends.shape[:-1], float_types(ends)[1])
    return over_devices(_between, (Batched(ends, 1), Batched(u)), (), ())


def _is_weighted(forecast: Any) -> bool:
    return is_ensemble(forecast) and forecast.weights is not None


def ends_in_subsets(forecast: Forecast, y: Numbers, kernel: Kernel | None) -> Array:
    """Return the pooled `pit_ends` within each of some equally weighted subsets, on a first axis.

    The rank among any subset is uniform if the members and y are exchangeable. If the weights are
    those of importance sampling, keeping members in proportion to them gives draws from the
    forecast. So the average is flat under either meaning of a calibrated weighted ensemble.
    """
    if not _is_weighted(forecast):
        return pit_ends(forecast, y, kernel, pooled=True)[None]
    check_kernel(kernel := Heaviside() if kernel is None else kernel)
    return _in_subsets(check_forecast(forecast), observations_for(forecast, y), kernel)


@jax.jit
def _in_subsets(forecast: Any, y: Array, kernel: Kernel) -> Array:
    missing = jnp.isnan(with_variable_axis(forecast.members, forecast.event_shape)).any(-1)
    missing, weights = jnp.broadcast_arrays(missing, forecast.weights)
    weights = jnp.where(missing, 0.0, weights)
    wide = cast(weights, float_types(weights)[1])
    shares = safe_divide(wide, wide.max(-1, keepdims=True))
    # Thresholds that are spread evenly over both subsets and members stand in for random ones.
    thresholds = (
        np.arange(_SUBSETS)[:, None] / _SUBSETS + GOLDEN * np.arange(shares.shape[-1])
    ) % 1

    def in_subset(row: Array) -> Array:
        kept = (shares > lax.broadcast_to_rank(row, shares.ndim)).astype(weights.dtype)
        return pit_ends(with_fields(forecast, weights=kept + 0 * weights), y, kernel, pooled=True)

    return lax.map(in_subset, np.minimum(thresholds, 0.999).astype(shares.dtype))


def pit_ends(forecast: Forecast, y: Numbers, kernel: Kernel | None, *, pooled: bool) -> Array:
    """P(g(X) < g(y)) and P(g(X) ≤ g(y)), on a last axis."""
    check_kernel(kernel := Heaviside() if kernel is None else kernel)
    options = Options(Kind.PIT, check_forecast(forecast).event_shape, pooled=pooled)
    return evaluate(options, forecast, y, Call(kernel))


def _between(ends: Array, u: Array) -> Array:
    return ends[..., 0] + cast(u, ends.dtype) * (ends[..., 1] - ends[..., 0])


def coverage(
    forecast: Forecast, y: Numbers, *, probability: Numbers, kernel: Kernel | None = None
) -> Float[Array, "..."]:
    """1 where y lies in the forecast's central interval or level set, and 0 elsewhere.

    Both are closed, so point masses over-cover. The range of N members covers (N − 1) / (N + 1).

    Args:
        forecast: A batch of forecasts, which for an interval may be `Quantiles`.
        y: Observations. A missing one gives NaN.
        probability: What the interval or set should hold. It broadcasts with the batch.
        kernel: Use the set {g ≥ level} that `js.level_sets.level_for` gives. Several variables
            need one; `Dirac` gives the region of highest density.

    >>> print(js.calibration.coverage(js.Normal(0, 1), [1.6, 1.7], probability=0.9))
    [1. 0.]
    """
    if kernel is None:
        if check_forecast(forecast).event_shape:
            raise ValueError(
                "Several variables have no central interval. Pass a kernel for a level set, such "
                "as js.kernels.Dirac(), or js.kernels.Gaussian(bandwidth) for an ensemble."
            )
        return of_central_interval(Kind.COVERAGE, forecast, y, probability)
    p = as_level(probability, True, "probability")
    ends = pit_ends(forecast, y, kernel, pooled=False)
    require_aligned(forecast, y, "y", probability=probability)
    case_shape(**{"the cases": ends.shape[:-1], "probability": p.shape})
    return over_devices(_is_held, (Batched(ends, 1), Batched(p)), (), ())


def _is_held(ends: Array, p: Array) -> Array:
    """y is in the set unless the points of greater g already hold the probability."""
    at_most, p = jnp.broadcast_arrays(*cast((ends[..., 1], p), float_types(ends)[1]))
    held = (1 - at_most < p - 4 * epsilon(p)).astype(ends.dtype)
    return masked(held, ~jnp.isnan(at_most), in_range(p, True))
