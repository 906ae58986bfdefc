"""Mean scores, their standard errors and their tests, for weighted cases that come in clusters.

Cases in one cluster, such as all the stations on one date, may depend on each other. Each cluster
is reduced to one value, and those values are then treated as a time series.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.core.arrays import Numbers, Shape, concrete, is_non_negative, require
from jaxscore.core.labels import agreed, is_data_array, labels_of, require_same_index
from jaxscore.runtime.precision import widest

Name = TypeVar("Name", bound=Hashable)
"""The type of the keys under which a user names forecasts or scores."""

Labels: TypeAlias = ArrayLike | Sequence[object]
"""One label per case, such as a date, a number or a string."""


class Settings(NamedTuple):
    """The options of a comparison, which `compare` describes."""

    reference: Hashable
    horizon: int
    alternative: str
    window: str
    cluster: Labels | None
    case_weights: Numbers | None
    skill: bool


class Sampling(NamedTuple):
    """The weight and the cluster of each case, with the cases flattened to one axis.

    `clusters` numbers the clusters from zero in the sorted order of their labels. It is None if
    each case is its own cluster.
    """

    weights: np.ndarray
    clusters: np.ndarray | None

    @classmethod
    def of(cls, shape: Shape, cluster: Labels | None, case_weights: Numbers | None) -> "Sampling":
        """Check a user's labels and weights, and flatten them to match scores of this shape."""
        if cluster is None and len(shape) != 1:
            raise ValueError(
                "Without cluster, a forecast needs one score per period, but the scores have shape "
                f"{shape}. Pass cluster, with one label for cases that depend on each other, such "
                "as dates[:, None]. For several levels, use js.compare_levels."
            )
        weights = on_host(1.0 if case_weights is None else case_weights, "case_weights")
        require(is_non_negative(weights), "case_weights must be finite and non-negative")
        require(weights.any(), "case_weights must not all be zero")
        if cluster is not None:
            cluster = per_case(factorize(cluster, "cluster")[1], shape, "cluster")
        return cls(per_case(weights / weights.max(), shape, "case_weights"), cluster)

    def subset(self, chosen: np.ndarray) -> "Sampling":
        """Return the sampling of the chosen cases, with their clusters renumbered from zero."""
        clusters = self.clusters
        codes = None if clusters is None else np.unique(clusters[chosen], return_inverse=True)[1]
        return Sampling(self.weights[chosen], codes)

    def series(self, scores: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """Return one value per cluster, or NaN for a cluster with no counted case.

        The values have the same mean as the weighted scores, and the standard error of their mean
        is the cluster-robust standard error of the weighted mean score.
        """
        if self.clusters is None and (self.weights == 1).all():
            return np.where(counted, scores, np.nan)
        clusters = np.arange(len(counted)) if self.clusters is None else self.clusters
        weights, scores = self.weights * counted, np.where(counted, scores, 0.0)
        used, mean = np.bincount(clusters, weights) > 0, np.average(scores, weights=weights)
        sums = np.bincount(clusters, weights * (scores - mean))
        return np.where(used, mean + used.sum() * sums / weights.sum(), np.nan)

    def mean_and_error(self, scores: np.ndarray) -> tuple[float, float, int]:
        """Return the weighted mean, its standard error, and the error's degrees of freedom.

        The mean is NaN without a case, and the standard error is NaN without two clusters.
        """
        if not scores.size:
            return math.nan, math.nan, 0
        series = self.series(scores, np.ones(scores.size, bool))
        error = series.std(ddof=1) / math.sqrt(series.size) if series.size > 1 else math.nan
        return series.mean(), error, series.size - 1


def t_statistic(mean: float, error: float) -> float:
    """Return mean / error. If the error is zero, this is infinite, or zero for a zero mean."""
    return mean / error if error else math.copysign(math.inf, mean) if mean else 0.0


def two_sided_pvalue(statistic: float, df: int) -> float:
    """Return the two-sided p-value of a t statistic with `df` degrees of freedom."""
    return 2 * scipy.special.stdtr(df, -abs(statistic))


def on_host(values: Numbers, name: str) -> np.ndarray:
    """Return the values as a float64 NumPy array, or raise an error if they are traced."""
    return concrete(values, name).astype(float)


def require_named(value: object, name: str, example: str) -> None:
    """Raise an error unless the argument `name` is a mapping with at least one entry."""
    if not isinstance(value, Mapping) or not value:
        raise TypeError(f"{name} must name one or more {name} in a dict, as in {example}.")


def choose_reference(forecasts: Mapping[Name, object], name: Name | None, argument: str) -> Name:
    """Return the reference's name, after checking it and the forecasts' pandas or xarray labels."""
    require_named(forecasts, argument, '{"mine": ..., "theirs": ...}')
    if name is not None and name not in forecasts:
        raise ValueError(f"reference must be one of {list(forecasts)}, not {name!r}.")
    require_same_index(**{repr(label): forecast for label, forecast in forecasts.items()})
    return next(iter(forecasts)) if name is None else name


def aligned_with(cases: Any, event_ndim: int, **inputs: Any) -> list[Any]:
    """Return the per-case inputs, after checking that their labels agree with those of `cases`.

    The last `event_ndim` axes of `cases` hold variables. If both `cases` and an input are xarray
    DataArrays, the input is expanded and transposed to the batch dimensions of `cases`.
    """
    arrays = []
    for name, value in inputs.items():
        if is_data_array(value) and is_data_array(cases):
            dims = cases.dims[: cases.ndim - event_ndim]
            if not set(value.dims) <= set(dims):
                raise ValueError(f"{name} has the dimensions {value.dims}, and the cases {dims}.")
            absent = [dim for dim in dims if dim not in value.dims]
            value = value.expand_dims(absent).transpose(*dims)
        agreed(labels_of(cases, "the cases", ("variables",) * event_ndim), labels_of(value, name))
        arrays.append(value)
    return arrays


def factorize(labels: Labels, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct labels in sorted order, and the index of each label among them."""
    array = np.asarray(labels)
    try:
        require(array == array, f"{name} has a missing label")
        distinct, codes = np.unique(array, return_inverse=True)
    except TypeError:
        raise ValueError(f"{name} must hold labels of one kind, with none missing.") from None
    return distinct, codes.reshape(array.shape)


def per_case(values: np.ndarray, shape: Shape, name: str) -> np.ndarray:
    """Return the values broadcast to the scores' shape and flattened to one axis."""
    try:
        return np.broadcast_to(values, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to the scores' shape "
            f"{shape}. For values along the first of two axes, pass values[:, None]."
        ) from None


def summary_rows(
    scores: Mapping[Hashable, np.ndarray], sampling: Sampling, settings: Settings
) -> dict[Hashable, dict[str, float]]:
    """Return each forecast's row of a comparison, from its flattened scores.

    A case counts only if it has a positive weight and no forecast's score is NaN. A forecast with
    an infinite score gets a mean, but no standard error or test.
    """
    reference, horizon, alternative, window, *_ = settings
    counted = ~np.any([np.isnan(a) for a in scores.values()], 0) & (sampling.weights > 0)
    require(counted.any(), "The test needs more periods, since each has a NaN for some forecast")
    infinite = {name: np.isinf(a[counted]).any() for name, a in scores.items()}
    finite = (np.where(np.isinf(a), 0.0, a) for a in scores.values())
    series = np.stack([sampling.series(a, counted) for a in finite])
    n_clusters = int((~np.isnan(series[0])).sum())
    if sampling.clusters is not None and n_clusters <= horizon:
        raise ValueError(
            f"The test needs more clusters than the horizon, {horizon}, but has {n_clusters}."
        )
    # A test against zero gives each mean's standard error, and a second tests the differences.
    rivals = np.stack([np.zeros_like(series[0]), series[list(scores).index(reference)]])[:, None]
    with widest(()):
        test = diebold_mariano(
            series, rivals, horizon=horizon, alternative=alternative, omit_nan=True, window=window
        )
    errors, pvalues = np.asarray(test.standard_error), np.asarray(test.pvalue)[1]
    weights = sampling.weights[counted]
    means = {name: float(np.average(a[counted], weights=weights)) for name, a in scores.items()}
    rows, baseline = {}, means[reference]
    for i, (name, mean) in enumerate(means.items()):
        tested = name != reference and not (infinite[name] or infinite[reference])
        rows[name] = {
            "mean": mean,
            "standard_error": math.nan if infinite[name] else errors[0, i],
            "difference": 0.0 if name == reference else mean - baseline,
            "difference_error": errors[1, i] if tested else math.nan,
            "pvalue": pvalues[i] if tested else math.nan,
            "periods": int(counted.sum()),
            "clusters": n_clusters,
            # Against a mean that is not positive, the ratio would rank the forecasts backwards.
            "skill": 1 - mean / baseline if 0 < baseline < math.inf else math.nan,
        }
    return rows
