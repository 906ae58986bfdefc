"""Decompositions of the mean Brier score and the mean CRPS into interpretable parts.

Both are computed with NumPy in float64, so they need concrete values.
"""

import math
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, concrete, float_types, require
from jaxscore.core.labels import require_same_index
from jaxscore.core.pytree import pytree
from jaxscore.core.series import series_type
from jaxscore.engine.inputs import case_shape, observations_for
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.runtime.precision import narrowed

_MEMBERS_PER_BLOCK = 2**18  # bounds the memory that sorting takes


@pytree
class Reliability:
    """A reliability curve, and the three parts of the mean Brier score.

    The mean Brier score is `miscalibration` − `discrimination` + `uncertainty`.

    Attributes:
        forecast: The K distinct forecast probabilities, in increasing order.
        observed: The event's frequency at each probability, fitted by isotonic regression.
        miscalibration: How much the score would fall if the forecasts were recalibrated.
        discrimination: How much the recalibrated forecasts gain on the overall frequency.
        uncertainty: The score of always forecasting the overall frequency.
        count: The number of cases at each probability.
    """

    forecast: Float[Array, " K"]
    observed: Float[Array, " K"]
    miscalibration: Float[Array, ""]
    discrimination: Float[Array, ""]
    uncertainty: Float[Array, ""]
    count: Array


@pytree
class CrpsDecomposition:
    """The parts of the mean CRPS, which is `reliability` − `resolution` + `uncertainty`."""

    reliability: Float[Array, ""]
    resolution: Float[Array, ""]
    uncertainty: Float[Array, ""]


def reliability(probability: Numbers, event: Numbers) -> Reliability:
    """Return the reliability curve of probability forecasts, and the parts of their Brier score.

    This is the CORP method (consistent, optimally binned, reproducible, and based on pooling
    adjacent violators) of Dimitriadis, Gneiting and Jordan (2021). It needs no bins. Let q be the
    isotonic regression of the events on the probabilities p, r the overall frequency of the event,
    and S the mean Brier score. Then

        miscalibration = S(p) − S(q),    discrimination = S(r) − S(q),    uncertainty = S(r).

    Args:
        probability: The forecast probability of each event, such as `forecast.cdf(t)`.
        event: 1 if the event occurred and 0 if not, or NaN to leave the case out. `y <= t` is False
            for a missing y, so write `np.where(np.isnan(y), np.nan, y <= t)`.

    Returns:
        A result with the scalars `miscalibration`, `discrimination` and `uncertainty`, and three
        arrays of shape `(K,)`: the distinct probabilities `forecast` in increasing order, the
        fitted frequency `observed` at each, and the `count` of cases at each.

    >>> result = js.calibration.reliability([0.2, 0.4, 0.6, 0.8], [0, 1, 0, 1])
    >>> print(result.observed, f"{result.miscalibration:.3f}")
    [0.  0.5 0.5 1. ] 0.075
    """
    require_same_index(probability=probability, event=event)
    p = concrete(probability, "probability").astype(float)
    o = concrete(event, "event").astype(float)
    case_shape(probability=p.shape, event=o.shape)
    require(~((p < 0) | (p > 1)), "probability must lie between 0 and 1")
    require((o == 0) | (o == 1) | np.isnan(o), "event must be 1 or 0, or NaN if missing")
    p, o = (a[~np.isnan(p + o)] for a in np.broadcast_arrays(p, o))
    require(p.size > 0, "At least one case must be free of NaN")
    distinct, index, count = np.unique(p, return_inverse=True, return_counts=True)
    fitted = scipy.optimize.isotonic_regression(np.bincount(index, o) / count, weights=count).x
    score, best, climate = (np.mean((q - o) ** 2) for q in (p, fitted[index], o.mean()))
    parts: Any = distinct, fitted, score - best, climate - best, climate, count
    return narrowed(Reliability(*parts), series_type(probability=probability))


def crps_decomposition(forecast: Ensemble, y: Numbers) -> CrpsDecomposition:
    """Split the mean continuous ranked probability score (CRPS) of ensembles into three parts.

    This is the decomposition of Hersbach (2000). N sorted members divide the line into gaps
    i = 0, ..., N. If gap i has the mean width gᵢ and the observed frequency oᵢ, then

        mean CRPS = reliability − resolution + uncertainty,
        reliability = Σ gᵢ (oᵢ − i / N)²,    resolution = uncertainty − Σ gᵢ oᵢ (1 − oᵢ).

    `uncertainty` is the CRPS of the observations' own climatology, and `resolution` is what a
    calibrated forecast would gain on that climatology.

    `reliability` measures how far the members' empirical CDF is from being calibrated. It is
    positive even if the members and y are drawn from one distribution, because a few members cannot
    cover its tails: for normal draws it is 0.054 standard deviations with four members, and it
    falls towards zero as the ensemble grows. So compare it only between ensembles of equal size.

    Args:
        forecast: A batch of univariate ensembles whose members have no weights.
        y: The observations. A case with a NaN is left out.

    Returns:
        A result with the scalar fields `reliability`, `resolution` and `uncertainty`.

    >>> result = js.calibration.crps_decomposition(js.Ensemble([0, 2]), [1, 3])
    >>> print(f"{result.reliability - result.resolution + result.uncertainty:.4f}")
    1.0000
    """
    if not isinstance(forecast, Ensemble) or forecast.weights is not None:
        raise TypeError("The CRPS is decomposed for a js.Ensemble whose members have no weights.")
    points = observations_for(forecast, y)
    members, observed = concrete(forecast.members, "members"), concrete(points, "y")
    batch, size = np.broadcast_shapes(forecast.batch_shape, observed.shape), members.shape[-1]
    missing = np.isnan(members)
    require(
        not forecast.omit_nan or (missing.any(-1) == missing.all(-1)).all(),
        "The decomposition needs the same number of members in every case",
    )
    present = np.flatnonzero(np.broadcast_to(~missing.any(-1) & ~np.isnan(observed), batch))
    require(present.size > 0, "At least one case must be free of NaN")
    # Indices into the members, so that a forecast shared by many cases is not copied for each.
    rows = np.arange(math.prod(forecast.batch_shape)).reshape(forecast.batch_shape)
    rows, observed = (
        np.broadcast_to(a, batch).ravel()[present] for a in (rows, observed.astype(float))
    )
    step, members = max(_MEMBERS_PER_BLOCK // size, 1), members.reshape(-1, size)
    sums = (
        _gap_sums(members[rows[i : i + step]].astype(float), observed[i : i + step, None])
        for i in range(0, len(rows), step)
    )
    below, above, outside = (np.sum(part, 0) / len(rows) for part in zip(*sums, strict=True))
    # For a gap between members, `frequency` is the share of its length that lies above y. For the
    # two outer gaps it is how often y is below the nearest member, and the width is the mean
    # distance of the observations that fall outside.
    widths = below + above
    frequency = np.divide(above, widths, np.zeros(size + 1), where=widths > 0)
    frequency[[0, -1]] = outside[0], 1 - outside[1]
    widths[[0, -1]] = np.divide(widths[[0, -1]], outside, np.zeros(2), where=outside > 0)
    unreliability = widths @ (frequency - np.arange(size + 1) / size) ** 2
    cdf = np.arange(1, len(rows)) / len(rows)
    uncertainty: Any = np.diff(np.sort(observed)) @ (cdf * (1 - cdf))
    resolution = uncertainty - widths @ (frequency * (1 - frequency))
    result = CrpsDecomposition(unreliability, resolution, uncertainty)
    return narrowed(result, float_types(forecast, points)[1])


def _gap_sums(members: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return three sums over a block of cases.

    The first two are the lengths of the N + 1 gaps that lie below y and above y. The third counts
    the observations below every member and above every member.
    """
    members = np.sort(members)
    edges = np.hstack([np.minimum(y, members[:, :1]), members, np.maximum(y, members[:, -1:])])
    below, above = (np.diff(side(edges, y)).sum(0) for side in (np.minimum, np.maximum))
    return below, above, np.array([(y < members[:, :1]).sum(), (y > members[:, -1:]).sum()])
