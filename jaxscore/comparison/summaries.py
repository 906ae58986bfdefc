"""Mean scores and their tests, over cases that may come in clusters."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.core.arrays import Numbers, Shape, known, require
from jaxscore.core.labels import agreed, is_data_array, labels_of
from jaxscore.core.precision import widest


class Sampling(NamedTuple):
    """For each case, in one axis: its weight, and its cluster's place in the labels' order."""

    weights: np.ndarray
    clusters: np.ndarray | None

    @classmethod
    def of(cls, shape: Shape, cluster: Any, case_weights: Numbers) -> "Sampling":
        if cluster is None and len(shape) != 1:
            raise ValueError(
                f"Without cluster, a forecast needs one score a period, but the scores have shape "
                f"{shape}. Pass cluster, with labels of the cases that depend on each other, such "
                "as dates[:, None]. For several levels, use js.compare_levels."
            )
        weights = on_host(1.0 if case_weights is None else case_weights, "case_weights")
        require((weights >= 0) & (weights < np.inf), "case_weights must be finite and non-negative")
        require(weights.any(), "case_weights must not all be zero")
        places = (
            None if cluster is None else by_case(places_of(cluster, "cluster")[1], shape, "cluster")
        )
        return cls(by_case(weights / weights.max(), shape, "case_weights"), places)

    def subset(self, chosen: np.ndarray) -> "Sampling":
        """Of the chosen cases, with only the clusters that they fall in."""
        clusters = self.clusters
        places = None if clusters is None else np.unique(clusters[chosen], return_inverse=True)[1]
        return Sampling(self.weights[chosen], places)

    def series(self, scores: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """A value a cluster, whose mean and standard error are those of the weighted mean score."""
        if self.clusters is None and (self.weights == 1).all():
            return np.where(counted, scores, np.nan)
        clusters = np.arange(len(counted)) if self.clusters is None else self.clusters
        weights, scores = self.weights * counted, np.where(counted, scores, 0.0)
        used, mean = np.bincount(clusters, weights) > 0, np.average(scores, weights=weights)
        sums = np.bincount(clusters, weights * (scores - mean))
        return np.where(used, mean + used.sum() * sums / weights.sum(), np.nan)

    def mean_and_error(self, scores: np.ndarray) -> tuple[float, float, int]:
        """With the error's degrees of freedom. What the cases are too few for is NaN."""
        if not scores.size:
            return math.nan, math.nan, 0
        series = self.series(scores, np.ones(scores.size, bool))
        error = series.std(ddof=1) / math.sqrt(series.size) if series.size > 1 else math.nan
        return series.mean(), error, series.size - 1


def t_statistic(mean: float, error: float) -> float:
    """With no error, it is infinite unless the mean is zero too."""
    return mean / error if error else math.copysign(math.inf, mean) if mean else 0.0


def two_sided_pvalue(statistic: float, df: int) -> float:
    return 2 * scipy.special.stdtr(df, -abs(statistic))


def on_host(values: Numbers, name: str) -> np.ndarray:
    if (host := known(values, name)) is None:
        raise TypeError("A comparison makes a table, so call it outside jit, vmap and grad.")
    return host.astype(float)


def aligned_with(cases: Any, own: int, **inputs: Any) -> list[Any]:
    """Inputs by case, beside an array with `own` more axes. DataArrays are laid out by name."""
    arrays = []
    for name, value in inputs.items():
        if is_data_array(value) and is_data_array(cases):
            dims = cases.dims[: cases.ndim - own]
            if not set(value.dims) <= set(dims):
                raise ValueError(f"{name} has the dimensions {value.dims}, and the cases {dims}.")
            value = value.expand_dims([dim for dim in dims if dim not in value.dims]).transpose(
                *dims
            )
        agreed(labels_of(cases, "the cases", ("variables",) * own), labels_of(value, name))
        arrays.append(value)
    return arrays


def places_of(labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order, and each label's place among them."""
    array = np.asarray(labels)
    try:
        require(array == array, f"{name} has a missing label")
        distinct, places = np.unique(array, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} must hold labels of one kind, with none missing.") from None
    return distinct, places.reshape(array.shape)


def by_case(values: np.ndarray, shape: Shape, name: str) -> np.ndarray:
    try:
        return np.broadcast_to(values, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to the scores', {shape}. "
            "For a value along the first of two axes, pass values[:, None]."
        ) from None


def figures(
    scores: Mapping[Any, np.ndarray],
    sampling: Sampling,
    reference: Hashable,
    horizon: int,
    alternative: str,
    window: str,
) -> dict[Any, dict[str, Any]]:
    """Over the cases that all have. An infinite score has a mean but no test."""
    counted = ~np.any([np.isnan(one) for one in scores.values()], 0) & (sampling.weights > 0)
    require(counted.any(), "The test needs more periods: every one is NaN for some forecast")
    infinite = {name: np.isinf(one[counted]).any() for name, one in scores.items()}
    series = np.stack(
        [sampling.series(np.where(np.isinf(a), 0.0, a), counted) for a in scores.values()]
    )
    groups = int((~np.isnan(series[0])).sum())
    if sampling.clusters is not None and groups <= horizon:
        raise ValueError(
            f"The test needs more clusters than the horizon, {horizon}, but has {groups}."
        )
    rivals = np.stack([np.zeros_like(series[0]), series[list(scores).index(reference)]])[:, None]
    with widest(()):
        test = diebold_mariano(
            series, rivals, horizon=horizon, alternative=alternative, omit_nan=True, window=window
        )
    errors, pvalues = np.asarray(test.standard_error), np.asarray(test.pvalue)[1]
    weights = sampling.weights[counted]
    means = {name: float(np.average(one[counted], weights=weights)) for name, one in scores.items()}
    rows, base = {}, means[reference]
    for i, (name, mean) in enumerate(means.items()):
        tested = name != reference and not (infinite[name] or infinite[reference])
        rows[name] = {
            "mean": mean,
            "standard_error": math.nan if infinite[name] else errors[0, i],
            "difference": 0.0 if name == reference else mean - base,
            "difference_error": errors[1, i] if tested else math.nan,
            "pvalue": pvalues[i] if tested else math.nan,
            "periods": int(counted.sum()),
            "clusters": groups,
            # Against a mean that is not positive, the ratio would rank the forecasts backwards.
            "skill": 1 - mean / base if 0 < base < math.inf else math.nan,
        }
    return rows
