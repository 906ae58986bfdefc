"""Scores an archive one piece at a time, and keeps only the totals that its summary needs."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxscore import weights
from jaxscore.core.progress import progress_bar
from jaxscore.io.archives.archive import Archive, Cases, Piece
from jaxscore.verification._alignment import (
    ModelScores,
    align_variables,
    require_same_observations,
    score_names,
)
from jaxscore.verification._case_scores import (
    calibration_counts,
    is_a_score,
    is_wanted,
    score_cases,
)
from jaxscore.verification._observed_weight import observed_weight
from jaxscore.verification._options import Options
from jaxscore.verification._screening import Screened, screened
from jaxscore.verification._totals import Totals


class Tally:
    """The running totals of an archive's scores, complete once `score_pieces` is exhausted.

    Args:
        archive: The forecasts and their observations.
        options: The scores to compute.
        count_ranks: Also count the ranks of the observations, in `calibration`.
    """

    def __init__(self, archive: Archive, options: Options, count_ranks: bool) -> None:
        self._archive, self.options, self._count_ranks = archive, options, count_ranks
        self.grouping, self.case_count = archive.grouping, 0
        # These count cases by model. The key of `skipped` is a model and a cause.
        self.scored, self._crossings, self._partial = (Counter[str]() for _ in range(3))
        self.skipped = Counter[tuple[str, str]]()
        # A forecast's form is "member" or "quantile". `sizes` has the counts per case, by form.
        self.sizes, self._variables_by_form = dict[str, set[int]](), dict[str, list[str]]()
        self.variables, self._quantile_levels = list[str](), set[tuple[float, ...]]()
        # The key is a model and its quantile levels, which are None for an ensemble.
        self.calibration = dict[tuple[str, tuple[float, ...] | None], np.ndarray]()
        self._notices, self._parts = list[str](), defaultdict[str, list[Totals]](list)
        self._weight: weights.Normal | None = None
        self._totals = dict[str, Totals]()

    def score_pieces(self) -> Iterator[dict[str, ModelScores]]:
        """Score each piece, add it to the totals, and yield the scores of its cases by model."""
        if self.options.needs_observed_weight:  # This takes a pass of its own over the archive.
            self._weight = observed_weight(
                self._screened(model, cases)
                for piece in self._archive.pieces()
                for model, forms in piece.models.items()
                for cases in forms
                if cases.levels is None
            )
        with progress_bar("Scoring", self._archive.piece_count) as advance:
            for piece in self._archive.pieces():
                models = self._score_piece(piece)
                require_same_observations(models)
                self._add(piece.labels, models)
                yield models
                advance(1)
        if not self.scored.total():
            raise ValueError(" ".join(["No case can be scored.", *self.skipped_lines()]))
        joined = {score: Totals.concatenate(parts) for score, parts in self._parts.items()}
        self._totals = {score: totals for score, totals in joined.items() if totals.counts.any()}
        if not any(totals.can_be_compared for totals in self._totals.values()):
            raise ValueError(
                "No two models share a case. Put one model's files in one folder, or say which "
                "labels identify a case with --case."
            )

    def totals(self) -> dict[str, Totals]:
        """Return the totals of each score that some model has for at least one case."""
        return self._totals

    def notices(self) -> Iterator[str]:
        """Yield what the user should know about the reading and the scoring. Some may repeat."""
        yield from self._archive.notices + self._notices
        if count := self._crossings.total():
            yield (
                f"Sorted the quantiles of {count:,} case(s), which crossed"
                f"{self._by_model(self._crossings)}."
            )
        if count := self._partial.total():
            yield (
                f"{count:,} case(s) lack some levels, and are scored by the quantiles that they "
                f"have{self._by_model(self._partial)}."
            )
        for score, totals in self._totals.items():
            if is_a_score(score) and (count := int(totals.counts[~totals.is_shared].sum())):
                yield (
                    f"{score}: {count:,} case(s) that some model lacks are left out of the "
                    "comparison on shared cases."
                )
        if len(self._quantile_levels) > 1:
            yield "The models give different levels, so their wis are not quite comparable."

    def skipped_lines(self) -> list[str]:
        """Return one sentence per cause for which cases were skipped."""
        causes = defaultdict[str, Counter[str]](Counter)
        for (model, cause), count in self.skipped.items():
            causes[cause][model] = count
        return [
            f"Skipped {counts.total():,} case(s) with {cause}{self._by_model(counts)}."
            for cause, counts in causes.items()
        ]

    def _by_model(self, counts: Mapping[str, int]) -> str:
        """Return the end of a sentence that gives each model's count, if there are several."""
        shares = ", ".join(f"{count:,} of {model}" for model, count in counts.items() if count)
        return f": {shares}" if len(self.scored) > 1 else ""

    def _score_piece(self, piece: Piece) -> dict[str, ModelScores]:
        """Return each model's scores, with the same case in the same position for every model."""
        models = dict[str, ModelScores]()
        for model, forms in piece.models.items():
            wanted = [cases for cases in forms if is_wanted(cases.levels is not None, self.options)]
            if wanted:
                parts = [(cases.labels, *self._scores(model, cases)) for cases in wanted]
                models[model] = ModelScores.merged(parts, len(piece.labels))
        if not models:
            raise ValueError(
                "--scores does not suit these forecasts: wis is for quantiles, and the "
                "rest for members."
            )
        return models

    def _screened(self, model: str, cases: Cases) -> Screened:
        """Return the cases that can be scored, with the variables in the first model's order."""
        options, form = self.options, "member" if cases.levels is None else "quantile"
        self.variables = self._variables_by_form.setdefault(form, cases.variables)
        ends_differ = len(set(options.low)) > 1 or len(set(options.high)) > 1
        order_matters = ends_differ or options.needs_observed_weight
        own = screened(cases, options, self._notices)
        return align_variables(own, self.variables, model, order_matters)

    def _scores(self, model: str, cases: Cases) -> tuple[Screened, dict[str, np.ndarray]]:
        """Return the screened cases and their scores, and record what the report says of them."""
        own = self._screened(model, cases)
        levels = None if own.levels is None else tuple(own.levels.tolist())
        scores = score_cases(own, self.options, self._weight, self._notices)
        self._notices = [*dict.fromkeys(self._notices)]
        self._crossings[model] += own.crossings
        self.sizes.setdefault("quantile" if levels else "member", set()).add(own.members.shape[1])
        if levels:
            self._quantile_levels.add(levels)
            self._partial[model] += own.incomplete
        if self._count_ranks and len(own.y):
            so_far = self.calibration.get((model, levels), 0)
            self.calibration[model, levels] = so_far + calibration_counts(own)
        return own, scores

    def _add(self, labels: pd.DataFrame, models: dict[str, ModelScores]) -> None:
        """Add a piece to the totals, given the labels of all its cases."""
        is_scored = ~np.isnan([results.y for results in models.values()])
        self.case_count += int(is_scored.any(0).sum())
        for (model, results), own in zip(models.items(), is_scored, strict=True):
            self.scored[model] += int(own.sum())
            self.skipped.update({(model, cause): n for cause, n in results.causes.items()})
        by, cluster, latitude = self.grouping
        areas = np.ones(len(labels)) if latitude is None else _area_weights(labels[latitude])
        labels = labels[list(dict.fromkeys([*by, *cluster]))]
        for score in score_names(models):
            values = {name: m.scores[score] for name, m in models.items() if score in m.scores}
            totals = Totals.of_cases(labels, areas, values)
            self._parts[score].append(totals.pooled() if cluster else totals)


def _area_weights(latitudes: pd.Series) -> np.ndarray:
    """Return the cosines of the latitudes, which are proportional to the grid cells' areas."""
    degrees = pd.to_numeric(latitudes, errors="coerce").to_numpy(float)
    if not (np.abs(degrees) <= 90).all():
        raise ValueError(f"--area-weights needs {latitudes.name} in degrees, from -90 to 90.")
    return np.cos(np.radians(degrees))
