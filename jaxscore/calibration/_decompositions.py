"""The mean Brier score and CRPS, each as the sum of parts. They are computed on the host."""

import math
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, float_types, known, require
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import narrowed
from jaxscore.core.pytree import pytree
from jaxscore.core.series import series_type
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.scores.inputs import case_shape, observations_for

_AT_ONCE = 2**18  # members


@pytree
class Reliability:
    """The mean Brier score is `miscalibration` − `discrimination` + `uncertainty`.

    `forecast` has the distinct probabilities in order, `observed` the event's isotonic frequency
    at each, and `count` their cases.
    """

    forecast: Float[Array, " K"]
    observed: Float[Array, " K"]
    miscalibration: Float[Array, ""]
    discrimination: Float[Array, ""]
    uncertainty: Float[Array, ""]
    count: Array


@pytree
class CrpsDecomposition:
    """The mean CRPS is `reliability` − `resolution` + `uncertainty`."""

    reliability: Float[Array, ""]
    resolution: Float[Array, ""]
    uncertainty: Float[Array, ""]


def _on_host(value: Numbers, name: str) -> Any:
    if (host := known(value, name)) is None:
        raise TypeError("A decomposition is computed on the host, so call it outside jit and grad.")
    return host


def reliability(probability: Numbers, event: Numbers) -> Reliability:
    """The reliability curve by isotonic regression, and the Brier score's parts. It needs no bins.

    This is the CORP method of Dimitriadis, Gneiting and Jordan (2021).

    Args:
        probability: The forecast chance of each event, such as `forecast.cdf(t)`.
        event: 1 or 0, or NaN to leave the case out. `y <= t` is False for a missing y, so write
            `np.where(np.isnan(y), np.nan, y <= t)`.

    >>> result = js.calibration.reliability([0.2, 0.4, 0.6, 0.8], [0, 1, 0, 1])
    >>> print(result.observed, f"{result.miscalibration:.3f}")
    [0.  0.5 0.5 1. ] 0.075
    """
    require_same_index(probability=probability, event=event)
    p = _on_host(probability, "probability").astype(float)
    o = _on_host(event, "event").astype(float)
    case_shape(probability=p.shape, event=o.shape)
    require(~((p < 0) | (p > 1)), "probability must lie between 0 and 1")
    require((o == 0) | (o == 1) | np.isnan(o), "event must be 1 or 0, or NaN if missing")
    p, o = (a[~np.isnan(p + o)] for a in np.broadcast_arrays(p, o))
    require(p.size > 0, "There is no case without a NaN")
    distinct, place, count = np.unique(p, return_inverse=True, return_counts=True)
    fitted = scipy.optimize.isotonic_regression(np.bincount(place, o) / count, weights=count).x
    own, best, climate = (np.mean((q - o) ** 2) for q in (p, fitted[place], o.mean()))
    parts: Any = distinct, fitted, own - best, climate - best, climate, count
    return narrowed(Reliability(*parts), series_type(probability=probability))


def crps_decomposition(forecast: Ensemble, y: Numbers) -> CrpsDecomposition:
    """The parts of an ensemble's mean CRPS, after Hersbach (2000). NaN cases are left out.

    `reliability` measures how far the members' empirical CDF is from being calibrated. It is
    positive even if the members and y are drawn from one distribution, because a few members cannot
    cover its tails: for normal draws it is 0.054 standard deviations with four members, and it
    falls towards zero as they grow in number. So compare it only between ensembles of equal size.
    `uncertainty` is the CRPS of the observations' own climatology, and `resolution` is what a
    calibrated forecast would gain on that.

    Args:
        forecast: A batch of univariate ensembles whose members have no weights.
        y: Observations.

    >>> result = js.calibration.crps_decomposition(js.Ensemble([0, 2]), [1, 3])
    >>> print(f"{result.reliability - result.resolution + result.uncertainty:.4f}")
    1.0000
    """
    if not isinstance(forecast, Ensemble) or forecast.weights is not None:
        raise TypeError("The CRPS is decomposed for a js.Ensemble whose members have no weights.")
    points = observations_for(forecast, y)
    members, observed = _on_host(forecast.members, "members"), _on_host(points, "y")
    batch, size = np.broadcast_shapes(forecast.batch_shape, observed.shape), members.shape[-1]
    missing = np.isnan(members)
    require(
        not forecast.omit_nan or (missing.any(-1) == missing.all(-1)).all(),
        "The decomposition needs the same number of members in every case",
    )
    present = np.flatnonzero(np.broadcast_to(~missing.any(-1) & ~np.isnan(observed), batch))
    require(present.size > 0, "There is no case without a NaN")
    rows = np.arange(math.prod(forecast.batch_shape)).reshape(forecast.batch_shape)
    rows, observed = (
        np.broadcast_to(a, batch).ravel()[present] for a in (rows, observed.astype(float))
    )
    step, members = max(_AT_ONCE // size, 1), members.reshape(-1, size)
    sums = (
        _stretches(members[rows[i : i + step]].astype(float), observed[i : i + step, None])
        for i in range(0, len(rows), step)
    )
    below, above, outside = (np.sum(part, 0) / len(rows) for part in zip(*sums, strict=True))
    # Between members, `frequency` is the gap's share above y; outside, how often y is below.
    widths = below + above
    frequency = np.divide(above, widths, np.zeros(size + 1), where=widths > 0)
    frequency[[0, -1]] = outside[0], 1 - outside[1]
    widths[[0, -1]] = np.divide(widths[[0, -1]], outside, np.zeros(2), where=outside > 0)
    reliable = widths @ (frequency - np.arange(size + 1) / size) ** 2
    cdf = np.arange(1, len(rows)) / len(rows)
    uncertainty: Any = np.diff(np.sort(observed)) @ (cdf * (1 - cdf))
    resolution = uncertainty - widths @ (frequency * (1 - frequency))
    return narrowed(
        CrpsDecomposition(reliable, resolution, uncertainty), float_types(forecast, points)[1]
    )


def _stretches(members: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Summed over cases: each gap's length below y and above it, and the ys past either end."""
    members = np.sort(members)
    edges = np.hstack([np.minimum(y, members[:, :1]), members, np.maximum(y, members[:, -1:])])
    below, above = (np.diff(side(edges, y)).sum(0) for side in (np.minimum, np.maximum))
    return below, above, np.array([(y < members[:, :1]).sum(), (y > members[:, -1:]).sum()])
