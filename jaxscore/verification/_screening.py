"""Prepares one model's cases for scoring, and finds those that cannot be scored."""

from typing import NamedTuple

import numpy as np

from jaxscore.io.archives.archive import Cases
from jaxscore.io.tables.columns import without_codes
from jaxscore.io.tables.source import file_error
from jaxscore.verification._options import Options

_USUAL_CODES = (-999.0, -999.9, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, 9.969209968386869e36)


class Screened(NamedTuple):
    """The cases of one model. The arrays `members` and `y` hold only those that can be scored."""

    members: np.ndarray  # (cases, members, variables)
    y: np.ndarray  # (cases, variables)
    variables: list[str]
    levels: np.ndarray | None  # the quantile levels, if `members` holds quantiles
    skipped: np.ndarray  # for every case, why it cannot be scored, or empty text if it can
    incomplete: int  # the number of scored cases that lack some members or levels
    crossings: int  # the number of scored cases whose quantiles had to be sorted


def screened(cases: Cases, options: Options, notices: list[str]) -> Screened:
    """Return the cases on the scale on which they are scored, with their quantiles in order."""
    x, y = (_checked(values, cases, options, notices) for values in (cases.members, cases.y))
    count = x.shape[1]
    present = np.broadcast_to(count, len(y))
    if np.isnan(x.min(initial=0)):  # This test is far quicker than counting.
        present = (~np.isnan(x).any(2)).sum(1)
    if cases.levels is not None:
        causes: dict[str, np.ndarray | np.bool] = {"no quantiles": present < 1}
    elif options.omit_nan:
        fewest = 2 if options.fair or "fair_variogram" in options.scores else 1
        causes = {"too few members": present < fewest}
    else:
        causes = {"a missing member (see --omit-nan)": present < count}
    if options.transform:
        outside = _is_outside(y, options.transform).any(1)
        causes[f"an observation that has no {options.transform}"] = outside
    causes["a missing observation"] = np.isnan(y).any(1)

    skipped, places = np.full(len(cases.labels), "", object), np.arange(len(y))
    if cases.lacking is not None:
        label, lacks_a_variable = cases.lacking
        skipped[lacks_a_variable], places = f"a missing {label}", np.flatnonzero(~lacks_a_variable)
    for cause, holds in causes.items():
        skipped[places[holds]] = cause
    kept = np.flatnonzero(~np.any([*causes.values()], 0))
    if len(kept) < len(y):
        x, y = x[kept], y[kept]
    if options.transform:
        # To skip such a forecast would help the model that made it.
        for case in kept[_is_outside(x, options.transform).any((1, 2))][:1]:
            cause = f"a forecast is too low for --transform {options.transform}"
            raise file_error(cases.locate(case), f"{cause}; raise negative forecasts to zero first")
        x, y = (getattr(np, options.transform)(values, dtype=float) for values in (x, y))
    x, crossings = (x, 0) if cases.levels is None else _in_order(x)
    incomplete = int((present[kept] < count).sum())
    return Screened(x, y, cases.variables, cases.levels, skipped, incomplete, crossings)


def _checked(values: np.ndarray, cases: Cases, options: Options, notices: list[str]) -> np.ndarray:
    """Return the values with NaN for each missing one, and report numbers that look like codes."""
    if not (values := without_codes(values, options.missing)).size:
        return values
    if np.isnan(ends := np.array([values.min(), values.max()])).any():
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
    if np.isinf(ends).any():
        place = cases.locate(np.argwhere(np.isinf(values))[0, 0])
        raise file_error(place, "this case holds an infinite value")
    extremes = ends.clip(-1e38, 1e38).astype(np.float32)
    for code in np.intersect1d(extremes, np.array(_USUAL_CODES, np.float32)):
        advice = f"If it marks a missing one, pass --missing={code}."
        notices.append(f"{code} is scored as a value. {advice}")
    return values


def _is_outside(values: np.ndarray, transform: str) -> np.ndarray:
    """Return where the transform has no finite value."""
    return values <= -1 if transform == "log1p" else values < 0


def _in_order(quantiles: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each case's quantiles sorted over the levels that it has, and how many crossed."""
    crosses = (quantiles < np.fmax.accumulate(quantiles, 1)).any((1, 2))
    if not crosses.any():
        return quantiles, 0
    own, quantiles = quantiles[crosses], quantiles.copy()
    ranks = (np.cumsum(~np.isnan(own), 1) - 1).clip(0)
    ordered = np.take_along_axis(np.sort(own, 1), ranks, 1)
    quantiles[crosses] = np.where(np.isnan(own), np.nan, ordered)
    return quantiles, int(crosses.sum())
