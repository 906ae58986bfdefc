"""Scoring an archive piece by piece, and keeping only the sums that its report needs."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxscore.cli.options import dialect_of
from jaxscore.cli.score_values import calibration_of, is_wanted, scores_of
from jaxscore.core.progress import progress_bar
from jaxscore.io._archive import Archive
from jaxscore.io._ensemble_cases import cases_of
from jaxscore.io._ensemble_rows import Rows
from jaxscore.io._labels import Times, keys_of


class _Scored(NamedTuple):
    """An entry for every case, with NaN for a score that it lacks."""

    labels: pd.DataFrame
    scores: dict[str, np.ndarray]
    y: np.ndarray  # summed over the variables
    skipped: np.ndarray  # the cause, or empty; None where the model has no forecast


class Sums(NamedTuple):
    """Of one score, a row for each group and cluster, over the cases that its models share."""

    labels: pd.DataFrame
    counts: np.ndarray
    weights: np.ndarray
    means: dict[str, np.ndarray]  # by model


class Tally:
    def __init__(self, archive: Archive, arguments: argparse.Namespace) -> None:
        self.archive, self.arguments, self.grouping = archive, arguments, archive.grouping
        self.notices, self.skipped = list[str](), Counter[str]()
        self.scored, self.unshared = Counter[str](), Counter[str]()  # by model, and by score
        self.forms = dict[str, set[int]]()  # how many members or quantiles a case has
        self.variables, self.level_sets = list[str](), set[tuple[float, ...]]()
        self.calibration = dict[tuple[str, Any], np.ndarray]()  # by model, and levels or None
        self._keys = list[str]()  # the labels that identify a case
        self._parts = defaultdict[str, list[Sums]](list)

    def frames(self) -> Iterator[pd.DataFrame | None]:
        """It scores the archive, and gives the rows of `--out` if those are wanted."""
        with progress_bar("Scoring", self.archive.piece_count) as advance:
            for piece in self.archive.pieces:
                models = {name: self._of_model(name, kinds) for name, kinds in piece.items()}
                scored = self._side_by_side({name: own for name, own in models.items() if own})
                self._add(scored)
                yield _frame(scored) if self.arguments.out else None
                advance(1)
        if not self.scored.total():
            raise ValueError(" ".join(["No case can be scored.", *self.skipped_lines()]))
        if not self.sums():
            raise ValueError("The models share no case. Put one model's files in one folder.")

    def skipped_lines(self) -> list[str]:
        return [f"Skipped {count:,} case(s) with {cause}." for cause, count in self.skipped.items()]

    def _of_model(self, name: str, kinds: list[Rows]) -> list[_Scored]:
        arguments, parts = self.arguments, []
        fewest = 2 if arguments.fair or "fair_variogram" in arguments.scores else 1
        source = arguments.forecasts[0] if len(arguments.forecasts) == 1 else name
        for rows in kinds:
            if not is_wanted(rows.levels is not None, arguments):
                continue
            self._keys = list(rows.selection.case)
            cases = cases_of(rows, source, arguments.missing, arguments.omit_nan, fewest)
            levels = None if cases.levels is None else tuple(cases.levels.tolist())
            kept = slice(None) if len(cases.y) == len(cases.skipped) else cases.skipped == ""
            values = scores_of(cases, arguments, self.notices) | {"": cases.y.sum(1)}
            for key, own in values.items():
                values[key] = np.full(len(cases.skipped), np.nan)
                values[key][kept] = own
            parts.append(_Scored(cases.labels, values, values.pop(""), cases.skipped))
            self.notices = [*dict.fromkeys(self.notices + cases.notices)]
            self.variables = cases.variables
            form = "quantile" if levels else "member"
            self.forms.setdefault(form, set()).add(cases.members.shape[1])
            if levels:
                self.level_sets.add(levels)
            if arguments.plot and len(cases.y):
                so_far = self.calibration.get((name, levels), 0)
                self.calibration[name, levels] = so_far + calibration_of(cases)
        return parts

    def _side_by_side(self, models: dict[str, list[_Scored]]) -> dict[str, _Scored]:
        """Each model's scores of all kinds, with the same case at each place."""
        parts = [(name, part) for name, own in models.items() for part in own]
        if not parts:
            raise ValueError(
                "--scores does not suit these forecasts: wis is for quantiles, and the "
                "rest for members."
            )
        if self.archive.is_aligned or len(parts) == 1:
            return dict(parts)
        every = pd.concat([part.labels for _, part in parts], ignore_index=True)
        times = Times.of({key: {} for key in self._keys}, None, on_grid=False)
        dialect, timed = dialect_of(self.arguments), dict.fromkeys((times.start, times.valid), "s")
        keys = pd.DataFrame(
            {
                key: np.hstack(
                    [
                        keys_of(part.labels[key].to_numpy(), key, dialect, timed.get(key))
                        for _, part in parts
                    ]
                )
                for key in self._keys
            }
        )
        case = keys.groupby(self._keys, sort=False).ngroup().to_numpy()
        labels = every.iloc[np.unique(case, return_index=True)[1]].reset_index(drop=True)
        result = {
            name: _Scored(labels, {}, np.full(len(labels), np.nan), np.full(len(labels), None))
            for name in models
        }
        places = np.split(case, np.cumsum([len(part.y) for _, part in parts])[:-1])
        for (name, part), own in zip(parts, places, strict=True):
            if len(np.unique(own)) < len(own):
                raise ValueError(
                    f"{name} has two forecasts with the same {', '.join(self._keys)}; name "
                    f"more columns in --case."
                )
            merged = result[name]
            for key, values in part.scores.items():
                merged.scores.setdefault(key, np.full(len(labels), np.nan))[own] = values
            merged.y[own] = np.fmax(merged.y[own], part.y)
            merged.skipped[own] = np.where(
                merged.skipped[own].astype(bool), merged.skipped[own], part.skipped
            )
        return result

    def _add(self, models: dict[str, _Scored]) -> None:
        (first, lead), grouping = next(iter(models.items())), self.grouping
        for name, own in models.items():
            counted = ~np.isnan(own.y)
            self.scored[name] += int(counted.sum())
            self.skipped.update(
                filter(None, own.skipped[~counted] if self.archive.is_aligned else own.skipped)
            )
            if name == first:
                continue
            for row in np.flatnonzero(np.abs(own.y - lead.y) > 1e-6 * np.abs(lead.y))[:1]:
                where = ", ".join(f"{k} {v}" for k, v in own.labels.iloc[row].items())
                raise ValueError(f"{first} and {name} have conflicting observations for {where}.")
        weights = (
            np.ones(len(lead.y))
            if grouping.latitude is None
            else _areas(lead.labels[grouping.latitude])
        )
        labels = lead.labels[list(dict.fromkeys([*grouping.by, *grouping.cluster]))]
        for key in dict.fromkeys(key for own in models.values() for key in own.scores):
            values = {name: own.scores[key] for name, own in models.items() if key in own.scores}
            missing = np.isnan([*values.values()])
            shared = ~missing.any(0)
            self.unshared[key] += int((~shared & ~missing.all(0)).sum())
            sums = Sums(
                labels,
                shared.astype(int),
                weights * shared,
                {k: np.where(shared, v, 0.0) for k, v in values.items()},
            )
            self._parts[key].append(pooled(sums) if grouping.cluster else sums)

    def sums(self) -> dict[str, Sums]:
        """By score. Without clusters, each row is one case."""
        result = dict[str, Sums]()
        for key, parts in self._parts.items():
            labels, counts, weights, means = zip(*parts, strict=True)
            every = {name: np.hstack([one[name] for one in means]) for name in means[0]}
            sums = Sums(
                pd.concat(labels, ignore_index=True), np.hstack(counts), np.hstack(weights), every
            )
            result |= {key: sums} if sums.counts.any() else {}
        return result


def places_in(labels: pd.DataFrame) -> np.ndarray:
    """Each row's place among the distinct ones, as they first appear. Most come in runs."""
    if not len(labels.columns):
        return np.zeros(len(labels), int)
    columns = [labels[name].to_numpy() for name in labels]
    starts = np.flatnonzero(np.append(True, np.any([a[1:] != a[:-1] for a in columns], 0)))
    runs = labels.iloc[starts].groupby(list(labels), sort=False, dropna=False).ngroup()
    return np.repeat(runs.to_numpy(), np.diff(starts, append=len(labels)))


def pooled(sums: Sums) -> Sums:
    """With one row for each distinct row of labels."""
    places = places_in(sums.labels)
    weights, counts = (np.bincount(places, a) for a in (sums.weights, sums.counts))
    divisor = np.where(weights > 0, weights, 1.0)
    means = {
        name: np.bincount(places, sums.weights * own) / divisor for name, own in sums.means.items()
    }
    first = np.flatnonzero(np.diff(np.maximum.accumulate(places), prepend=-1))
    return Sums(sums.labels.iloc[first].copy(), counts.astype(int), weights, means)


def _areas(latitudes: pd.Series) -> np.ndarray:
    degrees = pd.to_numeric(latitudes, errors="coerce").to_numpy(float)
    if not (np.abs(degrees) <= 90).all():
        raise ValueError(f"--area-weights needs {latitudes.name} in degrees, from -90 to 90.")
    return np.cos(np.radians(degrees))


def _frame(models: dict[str, _Scored]) -> pd.DataFrame:
    names = list(dict.fromkeys(key for own in models.values() for key in own.scores))
    taken = [*names, "skipped", "model"] if len(models) > 1 else [*names, "skipped"]
    frames = []
    for model, own in models.items():
        frame = own.labels.rename(columns=lambda c: f"{c}_" if c in taken else c)
        frame = frame.assign(
            **{key: own.scores.get(key, np.nan) for key in names}, skipped=own.skipped
        )
        if len(models) > 1:
            frame.insert(0, "model", model)
        frames.append(frame[frame.skipped.notna()])
    return pd.concat(frames, ignore_index=True)
