"""The scores that `jaxscore score` gives each case."""

import argparse
import math
import warnings
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxscore import calibration, weights
from jaxscore.families.quantiles import Quantiles
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.scores.brier import brier_score
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.input_warnings import support_warning
from jaxscore.scores.intervals import weighted_interval_score
from jaxscore.scores.named import crps, lpm_score, mcrps

if TYPE_CHECKING:  # the readers import pandas, which is slow
    from jaxscore.io._ensemble_cases import Cases

SCORES = ("crps", "energy", "variogram", "mcrps", "lpm", "fair_variogram", "wis")
COVERAGE = "coverage_"
_USUAL_INTERVALS = (50, 90, 95)


def is_wanted(are_quantiles: bool, arguments: argparse.Namespace) -> bool:
    names = set(arguments.scores)
    return not names or (
        "wis" in names if are_quantiles else bool(names - {"wis"} or arguments.threshold)
    )


def scores_of(
    cases: "Cases", arguments: argparse.Namespace, notices: list[str]
) -> dict[str, np.ndarray]:
    """By name, for the cases that are not skipped."""
    if cases.levels is not None:
        return _of_quantiles(cases, cases.levels, arguments, notices)
    dim = cases.y.shape[1]
    names = [name for name in dict.fromkeys(arguments.scores) if name != "wis"]
    names = names if arguments.scores else ["crps"] if dim == 1 else [*SCORES[1:3]]
    ends = _ends(arguments, dim, names)
    events = _events(arguments.threshold)
    if not len(cases.y):
        return {name: np.empty(0) for name in (*names, *events)}
    notices += _remarks(arguments, [*names, *events], ends, cases.y)
    x, omit_nan = cases.members, cases.lacks_members
    each = np.where(np.isnan(x).any(2, keepdims=True), np.nan, x) if omit_nan else x
    each, scores = each.swapaxes(1, 2), {}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        warnings.filterwarnings("ignore", "All .* lie outside")  # the remarks have covered this
        for name in names:
            if name == "crps":
                scores[name] = _mean_crps(each, cases.y, omit_nan, ends, arguments)
            else:
                score = _joint_score(name, ends, arguments)
                scores[name] = np.asarray(
                    score(MultivariateEnsemble(x, omit_nan=omit_nan), cases.y)
                )
        for name, threshold in events.items():
            values = brier_score(
                Ensemble(each, omit_nan=omit_nan), cases.y, threshold=threshold, fair=arguments.fair
            )
            scores[name] = np.asarray(values).mean(1)
    doubts = [str(one.message) for one in caught if one.category is UserWarning]
    if doubts and not all(np.isfinite(values).all() for values in scores.values()):
        raise ValueError(doubts[0])  # a score has overflowed, and its cases would be dropped
    notices += doubts
    return scores


def _events(thresholds: list[float]) -> dict[str, float]:
    """The thresholds by the names of their Brier scores, which have all the digits they need."""
    if len(thresholds) == 1:
        return {"brier": thresholds[0]}
    return {f"brier_{str(t).removesuffix('.0')}": t for t in thresholds}


def _mean_crps(
    x: np.ndarray, y: np.ndarray, omit_nan: bool, ends: np.ndarray, arguments: argparse.Namespace
) -> np.ndarray:
    total = np.zeros(len(y))
    for own in np.unique(ends, axis=1).T:
        alike = slice(None) if (ends == ends[:, :1]).all() else (own == ends.T).all(1)
        forecast = Ensemble(x[:, alike], omit_nan=omit_nan)
        values = crps(forecast, y[:, alike], weight=_weight(own, arguments), fair=arguments.fair)
        total += np.asarray(values).sum(1)
    return total / y.shape[1]


def _joint_score(name: str, ends: np.ndarray, arguments: argparse.Namespace) -> Any:
    weighted: dict[str, Any] = {"energy": energy_score, "mcrps": mcrps, "lpm": lpm_score}
    if name in weighted:
        return partial(weighted[name], weight=_weight(ends, arguments), fair=arguments.fair)
    return partial(variogram_score, order=arguments.order, fair=name == "fair_variogram")


def _of_quantiles(
    cases: "Cases", levels: np.ndarray, arguments: argparse.Namespace, notices: list[str]
) -> dict[str, np.ndarray]:
    """Each case by the levels that it has. Of several variables, the mean of theirs."""
    scores = np.empty(len(cases.y))
    given = ~np.isnan(cases.members).any(2)
    patterns, kinds = np.unique(given, axis=0, return_inverse=True)
    for kind, has in enumerate(patterns):
        own = kinds.ravel() == kind
        forecast = Quantiles(cases.members[own][:, has].swapaxes(1, 2).astype(float), levels[has])
        scores[own] = np.asarray(weighted_interval_score(forecast, cases.y[own])).mean(1)
    if len(patterns) > 1:
        notices.append(
            "Some cases lack some levels, and are scored by the quantiles that they have."
        )
    if arguments.threshold or arguments.low or arguments.high or arguments.fair:
        notices.append("--threshold, --low, --high and --fair do not apply to quantiles.")
    pairs = {
        round(100 * (b - a), 6): (i, j)
        for i, a in enumerate(levels)
        for j, b in enumerate(levels)
        if a < b and abs(a + b - 1) < 1e-6
    }
    result = {"wis": scores}
    for percent in [p for p in _USUAL_INTERVALS if p in pairs] or sorted(pairs)[-3:]:
        low, high = (cases.members[:, k] for k in pairs[percent])
        held = np.where(np.isnan(low + high), np.nan, (low <= cases.y) & (cases.y <= high))
        result[f"{COVERAGE}{percent:g}"] = held.mean(1)
    return result


def calibration_of(cases: "Cases") -> np.ndarray:
    """The count of each rank; or by level, those of y at most the quantile and of all y."""
    if cases.levels is not None:
        below = (cases.y[:, None] <= cases.members).sum((0, 2))
        return np.stack([below, (~np.isnan(cases.members)).sum((0, 2))])
    omit_nan = cases.lacks_members
    if cases.y.shape[1] == 1:
        forecast = Ensemble(cases.members[..., 0], omit_nan=omit_nan)
        return np.asarray(calibration.rank_histogram(forecast, cases.y[:, 0]))
    vectors = MultivariateEnsemble(cases.members, omit_nan=omit_nan)
    return np.asarray(calibration.rank_histogram(vectors, cases.y, prerank="average"))


def _ends(arguments: argparse.Namespace, dim: int, names: list[str]) -> np.ndarray:
    if not {len(arguments.low), len(arguments.high)} <= {0, 1, dim}:
        raise ValueError(f"--low and --high take one value, or one for each of {dim} variable(s).")
    if not arguments.high and {"mcrps", "lpm"} & set(names):
        raise ValueError("mcrps and lpm need a bounded weight: pass --high, above the data.")
    if arguments.uniform and not (arguments.low and arguments.high):
        raise ValueError("--uniform needs --low and --high.")
    if {"variogram", "fair_variogram"} & set(names) and dim == 1:
        raise ValueError("The variogram score needs two or more variables.")
    ends = arguments.low or [-math.inf], arguments.high or [math.inf]
    return np.stack([np.broadcast_to(end, dim) for end in ends])


def _weight(ends: np.ndarray, arguments: argparse.Namespace) -> Any:
    return (weights.Uniform if arguments.uniform else weights.Lebesgue)(*ends)


def _remarks(
    arguments: argparse.Namespace, names: list[str], ends: np.ndarray, y: np.ndarray
) -> Iterator[str]:
    if "variogram" in names and (arguments.fair or arguments.low or arguments.high):
        yield "--fair, --low and --high do not apply to the variogram score."
    if "fair_variogram" in names and (arguments.low or arguments.high):
        yield "--low and --high do not apply to the fair variogram score."
    for name in names:
        if name.startswith(("crps", "brier")) and y.shape[1] > 1:
            yield f"{name} is the mean of each variable's own."
    if warning := support_warning(y, _weight(ends, arguments), y.shape[1:]):
        yield warning
