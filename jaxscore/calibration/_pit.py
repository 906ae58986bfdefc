"""Where each observation falls in its forecast."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, epsilon, float_types, masked, open_uniform
from jaxscore.core.cases import Batched
from jaxscore.core.devices import over_devices
from jaxscore.forecasts.base import Forecast, require_aligned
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
)
from jaxscore.scores.intervals import of_central_interval


def pit(
    forecast: Forecast, y: Numbers, *, key: Array | None = None, kernel: Kernel | None = None
) -> Float[Array, "..."]:
    """P(g(X) ≤ g(y)) for X from the forecast, which is uniform if y is drawn from that too.

    By default g is the CDF. That gives F(y) in one variable, and in several the copula PIT of
    Ziegel and Gneiting (2014). An ensemble ranks y among N + 1 points: its members and y itself.

    Args:
        forecast: A batch of forecasts.
        y: Observations. A missing one gives NaN.
        key: A JAX random key, to draw the value within a point mass or a rank. Without one it is
            the midpoint, whose histogram is not flat.
        kernel: w, from `js.kernels`. With `Dirac` the value is small where the density is low.

    >>> print(f"{js.calibration.pit(js.Normal(0, 1), 1):.4f}")
    0.8413
    """
    ends = pit_ends(forecast, y, kernel, pooled=True)
    u = 0.5 if key is None else open_uniform(key, ends.shape[:-1], float_types(ends)[1])
    return over_devices(_between, (Batched(ends, 1), Batched(u)), (), ())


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
