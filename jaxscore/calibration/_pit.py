"""The probability integral transform (PIT) and coverage, which place y within its forecast."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import arrays
from jaxscore.core.arrays import Numbers, cast, float_types, masked
from jaxscore.core.cases import Batched
from jaxscore.core.pytree import with_fields
from jaxscore.engine import inputs
from jaxscore.engine.driver import evaluate
from jaxscore.engine.ensembles.cases import is_ensemble
from jaxscore.engine.inputs import Kernel
from jaxscore.engine.pit.call import PitCall
from jaxscore.engine.pointwise.call import QuantileCall
from jaxscore.engine.pointwise.methods import COVERAGE
from jaxscore.forecasts.base import Forecast, require_aligned, with_variable_axis
from jaxscore.kernels import Heaviside
from jaxscore.runtime.devices import over_devices
from jaxscore.scores.intervals import of_central_interval
from jaxscore.smoothing import STEP
from jaxscore.special.sobol import GOLDEN

_SUBSETS = 16  # the number of subsets that are taken of a weighted ensemble


def pit(
    forecast: Forecast, y: Numbers, *, key: Array | None = None, kernel: Kernel | None = None
) -> Float[Array, "..."]:
    """Return the probability integral transform (PIT) of each observation.

    Let g be the forecast's density convolved with the kernel, and let X be drawn from the forecast.
    Then

        PIT = P(g(X) ≤ g(y)),

    which is uniformly distributed if y is drawn from the forecast too. By default, g is the
    cumulative distribution function F. That gives F(y) in one variable, and the copula PIT of
    Ziegel and Gneiting (2014) in several.

    An ensemble ranks y among N + 1 points, which are its members and y itself. With a `key` and
    weighted members, y is ranked within a random subset that keeps each member in proportion to its
    weight, so that the PIT stays uniform. The formula and the methods that compute it are in
    `jaxscore/engine/pit/`.

    Args:
        forecast: A batch of forecasts.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives NaN.
        key: A JAX random key, which is used to draw the PIT uniformly within a point mass or a
            rank. Without a key, the PIT is the midpoint, and its histogram is then not flat.
        kernel: The kernel w, from `js.kernels`. With `Dirac`, the PIT is small where the density is
            low.

    Returns:
        One value from 0 to 1 per case. The shape is the broadcast of the batch shapes of `forecast`
        and `y`.

    >>> print(f"{js.calibration.pit(js.Normal(0, 1), 1):.4f}")
    0.8413
    """
    if key is None or not _is_weighted(forecast):
        ends = pit_ends(forecast, y, kernel, pooled=True)
    else:
        ends, (key, other) = ends_in_subsets(forecast, y, kernel), jax.random.split(key)
        chosen = jax.random.randint(other, (1, *ends.shape[1:-1], 1), 0, len(ends))
        ends = jnp.take_along_axis(ends, chosen, 0)[0]
    u = 0.5 if key is None else arrays.open_uniform(key, ends.shape[:-1], float_types(ends)[1])
    return over_devices(_between, (Batched(ends, 1), Batched(u)), (), ())


def _is_weighted(forecast: Forecast) -> bool:
    return is_ensemble(forecast) and forecast.weights is not None


def ends_in_subsets(forecast: Forecast, y: Numbers, kernel: Kernel | None) -> Array:
    """Return the pooled `pit_ends` within each of some equally weighted subsets, on a first axis.

    The rank among any subset is uniform if the members and y are exchangeable. If the weights are
    those of importance sampling, keeping members in proportion to them gives draws from the
    forecast. So the average is flat under either meaning of a calibrated weighted ensemble.
    """
    if not _is_weighted(forecast):
        return pit_ends(forecast, y, kernel, pooled=True)[None]
    inputs.check_kernel(kernel := Heaviside() if kernel is None else kernel)
    points = inputs.observations_for(forecast, y)
    return _in_subsets(inputs.check_forecast(forecast), points, kernel)


@jax.jit
def _in_subsets(forecast: Forecast, y: Array, kernel: Kernel) -> Array:
    assert is_ensemble(forecast)
    assert forecast.weights is not None
    missing = jnp.isnan(with_variable_axis(forecast.members, forecast.event_shape)).any(-1)
    missing, weights = jnp.broadcast_arrays(missing, forecast.weights)
    weights = jnp.where(missing, 0.0, weights)
    wide = cast(weights, float_types(weights)[1])
    shares = arrays.safe_divide(wide, wide.max(-1, keepdims=True))
    # Thresholds that are spread evenly over both subsets and members stand in for random ones.
    offsets = np.arange(_SUBSETS)[:, None] / _SUBSETS
    thresholds = (offsets + GOLDEN * np.arange(shares.shape[-1])) % 1

    def in_subset(row: Array) -> Array:
        kept = (shares > lax.broadcast_to_rank(row, shares.ndim)).astype(weights.dtype)
        # Adding 0 × weights keeps the NaN that marks a case with bad weights.
        return pit_ends(with_fields(forecast, weights=kept + 0 * weights), y, kernel, pooled=True)

    return lax.map(in_subset, np.minimum(thresholds, 0.999).astype(shares.dtype))


def pit_ends(forecast: Forecast, y: Numbers, kernel: Kernel | None, *, pooled: bool) -> Array:
    """Return P(g(X) < g(y)) and P(g(X) ≤ g(y)), on a last axis of length 2.

    If `pooled`, an ensemble counts y as one more member.
    """
    call = PitCall(STEP if kernel is None else inputs.smoother_of(kernel), pooled)
    return evaluate(call, inputs.check_forecast(forecast), y)


def _between(ends: Array, u: Array) -> Array:
    """Return the point that is a fraction u of the way from the lower end to the upper."""
    return ends[..., 0] + cast(u, ends.dtype) * (ends[..., 1] - ends[..., 0])


def coverage(
    forecast: Forecast, y: Numbers, *, probability: Numbers, kernel: Kernel | None = None
) -> Float[Array, "..."]:
    """Return 1 where y lies in the forecast's central interval or level set, and 0 elsewhere.

    The central interval of probability p runs from the quantile at (1 − p) / 2 to the quantile at
    (1 + p) / 2. For calibrated forecasts, the mean of the result is near p. Intervals and sets
    include their boundaries, so point masses cover more than p. The whole range of an ensemble of N
    members covers only (N − 1) / (N + 1).

    Args:
        forecast: A batch of forecasts. For an interval, they may be `js.Quantiles`.
        y: The observations, of shape `(..., d)`, or `(...)` for a univariate forecast. A missing
            observation (NaN) gives NaN.
        probability: The probability p that the interval or set should hold. It broadcasts with the
            batch.
        kernel: If given, use the level set {z : g(z) ≥ level} of this kernel, at the level that
            `js.level_sets.level_for` gives. A forecast of several variables needs a kernel. `Dirac`
            gives the region of highest density.

    Returns:
        One floating-point 1 or 0 per case. The shape is the broadcast of the batch shapes of
        `forecast`, `y` and `probability`.

    >>> print(js.calibration.coverage(js.Normal(0, 1), [1.6, 1.7], probability=0.9))
    [1. 0.]
    """
    if kernel is None:
        if inputs.check_forecast(forecast).event_shape:
            raise ValueError(
                "Several variables have no central interval. Pass a kernel for a level set, such "
                "as js.kernels.Dirac(), or js.kernels.Gaussian(bandwidth) for an ensemble."
            )
        call = QuantileCall(COVERAGE, can_be_negative=True)
        return of_central_interval("coverage of an interval", call, forecast, y, probability)
    p = inputs.as_level(probability, True, "probability")
    ends = pit_ends(forecast, y, kernel, pooled=False)
    require_aligned(forecast, y, "y", probability=probability)
    inputs.case_shape(**{"the cases": ends.shape[:-1], "probability": p.shape})
    return over_devices(_is_covered, (Batched(ends, 1), Batched(p)), (), ())


def _is_covered(ends: Array, p: Array) -> Array:
    """Return 1 if y is in the set, which it is unless the points of greater g already hold p."""
    at_most, p = jnp.broadcast_arrays(*cast((ends[..., 1], p), float_types(ends)[1]))
    held = (1 - at_most < p - 4 * arrays.epsilon(p)).astype(ends.dtype)
    return masked(held, ~jnp.isnan(at_most), inputs.in_range(p, True))
