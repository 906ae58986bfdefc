"""Scores the cases of one model, whose forecasts are ensembles or quantiles."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Array

from jaxscore import calibration, weights
from jaxscore.engine.input_warnings import support_warning
from jaxscore.families.quantiles import Quantiles
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.io.archives.labels import first_places, group_numbers
from jaxscore.scores.brier import brier_score
from jaxscore.scores.centred import centred_mcrps
from jaxscore.scores.distances import energy_score, variogram_score
from jaxscore.scores.intervals import IntervalParts, weighted_interval_score
from jaxscore.scores.named import crps, lpm_score, mcrps
from jaxscore.verification._observed_weight import NOTICE
from jaxscore.verification._options import Options
from jaxscore.verification._screening import Screened

Score = Callable[..., Array]

COVERAGE = "coverage_"  # the prefix of an interval's coverage, as in "coverage_90"
PARTS = IntervalParts._fields  # the parts of the weighted interval score
_USUAL_INTERVALS = (50, 90, 95)  # central intervals, in per cent


def is_a_score(name: str) -> bool:
    """Return whether this names a score, by which models can be ranked, and not a diagnostic."""
    return not name.startswith(COVERAGE) and name not in PARTS


def is_wanted(are_quantiles: bool, options: Options) -> bool:
    """Return whether the options ask for any score that suits forecasts of this form."""
    names = set(options.scores)
    return not names or (
        "wis" in names if are_quantiles else bool(names - {"wis"} or options.threshold)
    )


def score_cases(
    cases: Screened, options: Options, observed: weights.Normal | None, notices: list[str]
) -> dict[str, np.ndarray]:
    """Return each score by name, with one value per case that is not skipped.

    Anything that the user should know about the scores is appended to `notices`. `observed` is the
    weight of the centred MCRPS if the options give none.
    """
    if cases.levels is not None:
        return _score_quantiles(cases, cases.levels, options, notices)
    dim = cases.y.shape[1]
    names = [name for name in dict.fromkeys(options.scores) if name != "wis"]
    names = names if options.scores else ["crps"] if dim == 1 else ["energy", "variogram"]
    ends = _weight_ends(options, dim, names)
    events = _brier_thresholds(options.threshold)
    if not len(cases.y):
        return {name: np.empty(0) for name in (*names, *events)}
    notices += _notices(options, [*names, *events], ends, cases.y)
    x, omit_nan = cases.members, cases.incomplete > 0
    # A member that lacks one variable is left out of every variable's ensemble.
    margins = np.where(np.isnan(x).any(2, keepdims=True), np.nan, x) if omit_nan else x
    margins, scores = margins.swapaxes(1, 2), {}
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        warnings.filterwarnings("ignore", "All .* lie outside")  # `_notices` has reported it
        for name in names:
            if name == "crps":
                scores[name] = _mean_crps(margins, cases.y, omit_nan, ends, options)
            else:
                forecast = MultivariateEnsemble(x, omit_nan=omit_nan)
                score = _joint_score(name, ends, options, observed)
                scores[name] = np.asarray(score(forecast, cases.y))
        for name, threshold in events.items():
            ensembles = Ensemble(margins, omit_nan=omit_nan)
            values = brier_score(ensembles, cases.y, threshold=threshold, fair=options.fair)
            scores[name] = np.asarray(values).mean(1)
    messages = [str(one.message) for one in caught if one.category is UserWarning]
    if messages and not all(np.isfinite(values).all() for values in scores.values()):
        raise ValueError(messages[0])  # a score has overflowed, and its cases would be dropped
    notices += messages
    return scores


def _brier_thresholds(thresholds: Sequence[float]) -> dict[str, float]:
    """Return the thresholds by the names of their Brier scores, which keep every digit."""
    if len(thresholds) == 1:
        return {"brier": thresholds[0]}
    return {f"brier_{str(t).removesuffix('.0')}": t for t in thresholds}


def _mean_crps(
    x: np.ndarray, y: np.ndarray, omit_nan: bool, ends: np.ndarray, options: Options
) -> np.ndarray:
    """Return the CRPS averaged over the variables. Variables that share a weight share a call."""
    total = np.zeros(len(y))
    for bounds in np.unique(ends, axis=1).T:
        alike = slice(None) if (ends == ends[:, :1]).all() else (bounds == ends.T).all(1)
        forecast = Ensemble(x[:, alike], omit_nan=omit_nan)
        values = crps(forecast, y[:, alike], weight=_weight(bounds, options), fair=options.fair)
        total += np.asarray(values).sum(1)
    return total / y.shape[1]


def _joint_score(
    name: str, ends: np.ndarray, options: Options, observed: weights.Normal | None
) -> Score:
    """Return the multivariate score of this name, with its options bound."""
    if name in ("variogram", "fair_variogram"):
        return partial(variogram_score, order=options.order, fair=name == "fair_variogram")
    if name == "centred_mcrps":
        weight, gamma = observed or weights.Uniform(*ends), options.interaction
        return partial(centred_mcrps, weight=weight, interaction=gamma, fair=options.fair)
    weighted: dict[str, Score] = {"energy": energy_score, "mcrps": mcrps, "lpm": lpm_score}
    return partial(weighted[name], weight=_weight(ends, options), fair=options.fair)


def _score_quantiles(
    cases: Screened, levels: np.ndarray, options: Options, notices: list[str]
) -> dict[str, np.ndarray]:
    """Return the weighted interval score, its parts, and the coverage of up to three intervals.

    Each case is scored on the levels that it has. With several variables, a case gets the mean over
    its variables.
    """
    parts = np.empty((len(PARTS), len(cases.y)))
    given = ~np.isnan(cases.members).any(2)
    pattern_of_case = group_numbers(np.packbits(given, 1).T)
    patterns = given[first_places(pattern_of_case)]
    for number, has in enumerate(patterns):
        rows = pattern_of_case == number
        forecast = Quantiles(cases.members[rows][:, has].swapaxes(1, 2).astype(float), levels[has])
        own = weighted_interval_score(forecast, cases.y[rows], parts=True)
        parts[:, rows] = np.asarray(own).mean(2)
    if options.threshold or options.low or options.high or options.fair:
        notices.append("--threshold, --low, --high and --fair do not apply to quantiles.")
    # The positions of the two quantiles that bound each central interval, by its percentage.
    pairs = {
        round(100 * (b - a), 6): (i, j)
        for i, a in enumerate(levels)
        for j, b in enumerate(levels)
        if a < b and abs(a + b - 1) < 1e-6
    }
    result = {"wis": parts.sum(0), **dict(zip(PARTS, parts, strict=True))}
    for percent in [p for p in _USUAL_INTERVALS if p in pairs] or sorted(pairs)[-3:]:
        low, high = (cases.members[:, k] for k in pairs[percent])
        covered = np.where(np.isnan(low + high), np.nan, (low <= cases.y) & (cases.y <= high))
        result[f"{COVERAGE}{percent:g}"] = covered.mean(1)
    return result


def calibration_counts(cases: Screened) -> np.ndarray:
    """Return the counts from which the calibration is plotted.

    For ensembles, these are how often the observation has each rank. For quantiles there are two
    rows, with one column per level: how many observations are at most the quantile, and how many
    observations have a quantile at that level.
    """
    if cases.levels is not None:
        below = (cases.y[:, None] <= cases.members).sum((0, 2))
        return np.stack([below, (~np.isnan(cases.members)).sum((0, 2))])
    omit_nan = cases.incomplete > 0
    if cases.y.shape[1] == 1:
        forecast = Ensemble(cases.members[..., 0], omit_nan=omit_nan)
        return np.asarray(calibration.rank_histogram(forecast, cases.y[:, 0]))
    vectors = MultivariateEnsemble(cases.members, omit_nan=omit_nan)
    return np.asarray(calibration.rank_histogram(vectors, cases.y, prerank="average"))


def _weight_ends(options: Options, dim: int, names: list[str]) -> np.ndarray:
    """Check that the options suit the data, and return the weight's ends, with shape (2, dim)."""
    if not {len(options.low), len(options.high)} <= {0, 1, dim}:
        raise ValueError(f"--low and --high take one value, or one for each of {dim} variable(s).")
    if not options.high and {"mcrps", "lpm"} & set(names):
        raise ValueError("mcrps and lpm need a bounded weight: pass --high, above the data.")
    if options.uniform and not (options.low and options.high):
        raise ValueError("--uniform needs --low and --high.")
    if {"variogram", "fair_variogram"} & set(names) and dim == 1:
        raise ValueError("The variogram score needs two or more variables.")
    ends = options.low or [-math.inf], options.high or [math.inf]
    return np.stack([np.broadcast_to(end, dim) for end in ends])


def _weight(ends: np.ndarray, options: Options) -> weights.Uniform | weights.Lebesgue:
    return (weights.Uniform if options.uniform else weights.Lebesgue)(*ends)


def _notices(options: Options, names: list[str], ends: np.ndarray, y: np.ndarray) -> Iterator[str]:
    """Yield notices of ignored options, averaged scores, and data outside the weight's support."""
    if "variogram" in names and (options.fair or options.low or options.high):
        yield "--fair, --low and --high do not apply to the variogram score."
    if "fair_variogram" in names and (options.low or options.high):
        yield "--low and --high do not apply to the fair variogram score."
    if options.transform and (options.threshold or options.low or options.high):
        yield f"--threshold, --low and --high are on the {options.transform} scale too."
    if options.needs_observed_weight:
        yield NOTICE
    if options.interaction is not None and "centred_mcrps" not in names:
        yield "--interaction applies only with --scores centred_mcrps."
    for name in names:
        if name.startswith(("crps", "brier")) and y.shape[1] > 1:
            yield f"{name} is the mean of each variable's own."
    if warning := support_warning(y, _weight(ends, options), y.shape[1:]):
        yield warning
