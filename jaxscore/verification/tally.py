"""Scores an archive one piece at a time, and keeps only the totals that its summary needs."""

from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxscore import weights
from jaxscore.core.progress import progress_bar
from jaxscore.io.archives.archive import Archive, Piece
from jaxscore.io.archives.ensemble_cases import Cases, cases_of
from jaxscore.io.archives.ensemble_rows import Rows
from jaxscore.io.tables.source import Dialect
from jaxscore.verification import alignment
from jaxscore.verification.alignment import ModelScores
from jaxscore.verification.case_scores import COVERAGE, calibration_counts, is_wanted, score_cases
from jaxscore.verification.observed_weight import observed_weight
from jaxscore.verification.options import Options
from jaxscore.verification.totals import Totals


class Tally:
    """The running totals of an archive's scores, complete once `score_pieces` is exhausted.

    Args:
        archive: The forecasts and their observations.
        options: The scores to compute.
        dialect: How to read the dates in the labels, to match the cases of different models.
        path: The file or folder that an error should name. If None, it names the model.
        ranks: Also count the ranks of the observations, in `calibration`.
    """

    def __init__(
        self, archive: Archive, options: Options, dialect: Dialect, path: str | None, ranks: bool
    ) -> None:
        self._archive, self._options, self._dialect = archive, options, dialect
        self._path, self._count_ranks, self.grouping = path, ranks, archive.grouping
        # These count cases: by model, by the cause of skipping, and by score.
        self.scored, self.skipped, self._unshared = Counter[str](), Counter[str](), Counter[str]()
        # A forecast's form is "member" or "quantile". `sizes` has the counts per case, by form.
        self.sizes, self._variables_by_form = dict[str, set[int]](), dict[str, list[str]]()
        self.variables, self._quantile_levels = list[str](), set[tuple[float, ...]]()
        # The key is a model and its quantile levels, which are None for an ensemble.
        self.calibration = dict[tuple[str, tuple[float, ...] | None], np.ndarray]()
        self._notices, self._totals = list[str](), defaultdict[str, list[Totals]](list)
        self._weight: weights.Normal | None = None

    def choose_weight(self, copy: Archive) -> None:
        """Set the centred MCRPS's weight from a second copy of the archive, which is read whole."""
        self._weight = observed_weight(
            self._cases(model, rows)
            for piece in copy.pieces
            for model, forms in piece.items()
            for rows in forms
            if rows.levels is None
        )

    def score_pieces(self) -> Iterator[dict[str, ModelScores]]:
        """Score each piece, add it to the totals, and yield the scores of its cases by model."""
        with progress_bar("Scoring", self._archive.piece_count) as advance:
            for piece in self._archive.pieces:
                models = self._score_piece(piece)
                alignment.require_same_observations(models)
                self._add(models)
                yield models
                advance(1)
        if not self.scored.total():
            raise ValueError(" ".join(["No case can be scored.", *self.skipped_lines()]))
        if not self.totals():
            raise ValueError("The models share no case. Put one model's files in one folder.")

    def totals(self) -> dict[str, Totals]:
        """Return the totals of each score for which the models share at least one case."""
        joined = {score: Totals.concatenate(parts) for score, parts in self._totals.items()}
        return {score: totals for score, totals in joined.items() if totals.counts.any()}

    def notices(self) -> Iterator[str]:
        """Yield what the user should know about the reading and the scoring. Some may repeat."""
        yield from self._archive.notices + self._notices
        for score, count in self._unshared.items():
            if count and not score.startswith(COVERAGE):
                lacking = f"{count:,} case(s) that some model lacks"
                yield f"{score}: {lacking} are left out of the comparison."
        if len(self._quantile_levels) > 1:
            yield "The models give different levels, so their wis are not quite comparable."

    def skipped_lines(self) -> list[str]:
        """Return one sentence per cause for which cases were skipped."""
        return [f"Skipped {count:,} case(s) with {cause}." for cause, count in self.skipped.items()]

    def _score_piece(self, piece: Piece) -> dict[str, ModelScores]:
        """Return each model's scores, with the same case in the same position for every model."""
        wanted = [
            (model, rows)
            for model, forms in piece.items()
            for rows in forms
            if is_wanted(rows.levels is not None, self._options)
        ]
        if not wanted:
            raise ValueError(
                "--scores does not suit these forecasts: wis is for quantiles, and the "
                "rest for members."
            )
        parts = [(model, self._score_rows(model, rows)) for model, rows in wanted]
        if self._archive.is_aligned or len(parts) == 1:
            return dict(parts)
        return alignment.align_cases(parts, list(wanted[0][1].selection.case), self._dialect)

    def _cases(self, model: str, rows: Rows) -> Cases:
        """Gather one model's rows into cases, with the variables in the first model's order."""
        options, source = self._options, self._path or model
        fewest_members = 2 if options.fair or "fair_variogram" in options.scores else 1
        cases = cases_of(rows, source, list(options.missing), options.omit_nan, fewest_members)
        form = "member" if cases.levels is None else "quantile"
        self.variables = self._variables_by_form.setdefault(form, cases.variables)
        ends_differ = len(set(options.low)) > 1 or len(set(options.high)) > 1
        order_matters = ends_differ or options.needs_observed_weight
        return alignment.align_variables(cases, self.variables, model, order_matters)

    def _score_rows(self, model: str, rows: Rows) -> ModelScores:
        """Gather one model's rows into cases, and score the cases."""
        cases = self._cases(model, rows)
        levels = None if cases.levels is None else tuple(cases.levels.tolist())
        form = "quantile" if levels else "member"
        scores = score_cases(cases, self._options, self._weight, self._notices)
        self._notices = [*dict.fromkeys(self._notices + cases.notices)]
        self.sizes.setdefault(form, set()).add(cases.members.shape[1])
        if levels:
            self._quantile_levels.add(levels)
        if self._count_ranks and len(cases.y):
            so_far = self.calibration.get((model, levels), 0)
            self.calibration[model, levels] = so_far + calibration_counts(cases)
        return ModelScores.from_cases(cases, scores)

    def _add(self, models: dict[str, ModelScores]) -> None:
        """Add a piece to the totals. A case counts if every model with that score has the case."""
        for model, results in models.items():
            is_scored = ~np.isnan(results.y)
            self.scored[model] += int(is_scored.sum())
            # In a hub, a case may be scored by its quantiles although its samples are skipped.
            causes = results.skipped[~is_scored] if self._archive.is_aligned else results.skipped
            self.skipped.update(filter(None, causes))
        labels, (by, cluster, latitude) = next(iter(models.values())).labels, self.grouping
        areas = np.ones(len(labels)) if latitude is None else _area_weights(labels[latitude])
        labels = labels[list(dict.fromkeys([*by, *cluster]))]
        for score in alignment.score_names(models):
            values = {name: m.scores[score] for name, m in models.items() if score in m.scores}
            missing = np.isnan([*values.values()])
            shared = ~missing.any(0)
            self._unshared[score] += int((~shared & ~missing.all(0)).sum())
            means = {model: np.where(shared, scores, 0.0) for model, scores in values.items()}
            totals = Totals(labels, shared.astype(int), areas * shared, means)
            self._totals[score].append(totals.pooled() if cluster else totals)


def _area_weights(latitudes: pd.Series) -> np.ndarray:
    """Return the cosines of the latitudes, which are proportional to the grid cells' areas."""
    degrees = pd.to_numeric(latitudes, errors="coerce").to_numpy(float)
    if not (np.abs(degrees) <= 90).all():
        raise ValueError(f"--area-weights needs {latitudes.name} in degrees, from -90 to 90.")
    return np.cos(np.radians(degrees))
