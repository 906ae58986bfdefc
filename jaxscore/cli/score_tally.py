"""Scoring an archive piece by piece, and keeping only the sums that its report needs."""

import argparse
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxscore.cli.options import dialect_of
from jaxscore.cli.score_models import (
    Scored,
    as_frame,
    require_same_observations,
    side_by_side,
    with_variables,
)
from jaxscore.cli.score_sums import Sums
from jaxscore.cli.score_values import calibration_of, is_wanted, scores_of
from jaxscore.core.progress import progress_bar
from jaxscore.io._archive import Archive, Piece
from jaxscore.io._ensemble_cases import cases_of
from jaxscore.io._ensemble_rows import Rows


class Tally:
    """What is known of an archive once `frames` has been run through."""

    def __init__(self, archive: Archive, arguments: argparse.Namespace) -> None:
        self.archive, self.arguments, self.grouping = archive, arguments, archive.grouping
        self.notices, self.skipped = list[str](), Counter[str]()
        self.scored, self.unshared = Counter[str](), Counter[str]()  # by model, and by score
        self.forms = dict[str, set[int]]()  # how many members or quantiles a case has
        self.variables, self.level_sets = list[str](), set[tuple[float, ...]]()
        self.calibration = dict[tuple[str, Any], np.ndarray]()  # by model, and levels or None
        self._first_variables = dict[str, list[str]]()  # by form
        self._parts = defaultdict[str, list[Sums]](list)

    def frames(self) -> Iterator[pd.DataFrame | None]:
        """It scores the archive, and gives the rows of `--out` if those are wanted."""
        with progress_bar("Scoring", self.archive.piece_count) as advance:
            for piece in self.archive.pieces:
                models = self._of_piece(piece)
                require_same_observations(models)
                self._add(models)
                yield as_frame(models) if self.arguments.out else None
                advance(1)
        if not self.scored.total():
            raise ValueError(" ".join(["No case can be scored.", *self.skipped_lines()]))
        if not self.sums():
            raise ValueError("The models share no case. Put one model's files in one folder.")

    def skipped_lines(self) -> list[str]:
        return [f"Skipped {count:,} case(s) with {cause}." for cause, count in self.skipped.items()]

    def sums(self) -> dict[str, Sums]:
        """By score. Without clusters, each row is one case."""
        joined = {key: Sums.joined(parts) for key, parts in self._parts.items()}
        return {key: sums for key, sums in joined.items() if sums.counts.any()}

    def _of_piece(self, piece: Piece) -> dict[str, Scored]:
        """Each model's scores of all kinds, with the same case at each place."""
        wanted = [
            (name, rows)
            for name, kinds in piece.items()
            for rows in kinds
            if is_wanted(rows.levels is not None, self.arguments)
        ]
        if not wanted:
            raise ValueError(
                "--scores does not suit these forecasts: wis is for quantiles, and the "
                "rest for members."
            )
        parts = [(name, self._of_rows(name, rows)) for name, rows in wanted]
        if self.archive.is_aligned or len(parts) == 1:
            return dict(parts)
        keys = list(wanted[0][1].selection.case)
        return side_by_side(parts, keys, dialect_of(self.arguments))

    def _of_rows(self, name: str, rows: Rows) -> Scored:
        arguments = self.arguments
        fewest = 2 if arguments.fair or "fair_variogram" in arguments.scores else 1
        source = arguments.forecasts[0] if len(arguments.forecasts) == 1 else name
        cases = cases_of(rows, source, arguments.missing, arguments.omit_nan, fewest)
        levels = None if cases.levels is None else tuple(cases.levels.tolist())
        form = "quantile" if levels else "member"
        self.variables = self._first_variables.setdefault(form, cases.variables)
        ends_differ = len(set(arguments.low)) > 1 or len(set(arguments.high)) > 1
        cases = with_variables(cases, self.variables, name, order_matters=ends_differ)
        scores = scores_of(cases, arguments, self.notices)
        self.notices = [*dict.fromkeys(self.notices + cases.notices)]
        self.forms.setdefault(form, set()).add(cases.members.shape[1])
        if levels:
            self.level_sets.add(levels)
        if arguments.plot and len(cases.y):
            so_far = self.calibration.get((name, levels), 0)
            self.calibration[name, levels] = so_far + calibration_of(cases)
        return Scored.of(cases, scores)

    def _add(self, models: dict[str, Scored]) -> None:
        for name, own in models.items():
            counted = ~np.isnan(own.y)
            self.scored[name] += int(counted.sum())
            # In a hub, a case may be scored by its quantiles although its samples are skipped.
            causes = own.skipped[~counted] if self.archive.is_aligned else own.skipped
            self.skipped.update(filter(None, causes))
        labels, (by, cluster, latitude) = next(iter(models.values())).labels, self.grouping
        weights = np.ones(len(labels)) if latitude is None else _areas(labels[latitude])
        labels = labels[list(dict.fromkeys([*by, *cluster]))]
        for key in dict.fromkeys(key for own in models.values() for key in own.scores):
            values = {name: own.scores[key] for name, own in models.items() if key in own.scores}
            missing = np.isnan([*values.values()])
            shared = ~missing.any(0)
            self.unshared[key] += int((~shared & ~missing.all(0)).sum())
            means = {name: np.where(shared, own, 0.0) for name, own in values.items()}
            sums = Sums(labels, shared.astype(int), weights * shared, means)
            self._parts[key].append(sums.pooled() if cluster else sums)


def _areas(latitudes: pd.Series) -> np.ndarray:
    degrees = pd.to_numeric(latitudes, errors="coerce").to_numpy(float)
    if not (np.abs(degrees) <= 90).all():
        raise ValueError(f"--area-weights needs {latitudes.name} in degrees, from -90 to 90.")
    return np.cos(np.radians(degrees))
