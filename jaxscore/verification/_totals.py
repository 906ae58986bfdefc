"""The totals from which a score's means and standard errors are computed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.comparison.summaries import Sampling
from jaxscore.io.archives.labels import group_numbers as numbered


class Totals(NamedTuple):
    """The totals of one score.

    There is one row per case. If the cases are clustered, `pooled` reduces that to one row per
    group, cluster and set of models in each piece of the archive, which keeps the memory small.
    """

    labels: pd.DataFrame
    counts: np.ndarray  # the number of cases in each row
    weights: np.ndarray  # the total weight of those cases
    means: dict[str, np.ndarray]  # their weighted mean score by model, or NaN if it lacks them

    @classmethod
    def of_cases(
        cls, labels: pd.DataFrame, weights: np.ndarray, scores: dict[str, np.ndarray]
    ) -> "Totals":
        """Return one row per case. A case that no model has scored counts for nothing."""
        is_scored = ~np.isnan([*scores.values()]).all(0)
        return cls(labels, is_scored.astype(int), weights * is_scored, scores)

    @classmethod
    def concatenate(cls, parts: Sequence["Totals"]) -> "Totals":
        """Return the rows of all the parts in turn, without any model that has no score at all."""
        labels, counts, weights, means = zip(*parts, strict=True)
        joined = {name: np.hstack([one[name] for one in means]) for name in means[0]}
        joined = {name: own for name, own in joined.items() if not np.isnan(own).all()}
        table = pd.concat(labels, ignore_index=True)
        return cls(table, np.hstack(counts), np.hstack(weights), joined)

    @property
    def is_shared(self) -> np.ndarray:
        """Whether every model has the cases of each row."""
        return np.isnan([*self.means.values()]).sum(0) == 0

    @property
    def shares_too_few(self) -> bool:
        """Whether fewer than half of the cases are shared by all the models."""
        return bool(2 * self.counts[self.is_shared].sum() < self.counts.sum())

    @property
    def can_be_compared(self) -> bool:
        """Whether two models share a case, or there is only one model."""
        return bool((~np.isnan([*self.means.values()])).sum(0).max() >= min(len(self.means), 2))

    def pooled(self) -> "Totals":
        """Return the totals with one row for each combination of labels and of models."""
        lacks = np.isnan([*self.means.values()])
        starts, groups = _runs([*_columns(self.labels), *np.packbits(lacks, 0)], len(self.counts))

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(groups, np.add.reduceat(values, starts))

        weights = total(self.weights)
        divisor = np.where(weights > 0, weights, 1.0)
        means = {model: total(self.weights * mean) / divisor for model, mean in self.means.items()}
        first = starts[np.unique(groups, return_index=True)[1]]
        counts = total(self.counts).astype(int)
        return Totals(self.labels.iloc[first].copy(), counts, weights, means)

    def sampling(self, cluster: list[str]) -> Sampling:
        """Return each row's weight and its cluster, as defined by the labels named in `cluster`."""
        return Sampling(self.weights, group_numbers(self.labels[cluster]) if cluster else None)


def group_numbers(labels: pd.DataFrame) -> np.ndarray:
    """Return each row's group, numbering the distinct rows in order of first appearance."""
    starts, groups = _runs(_columns(labels), len(labels))
    return np.repeat(groups, np.diff(starts, append=len(labels)))


def _columns(labels: pd.DataFrame) -> list[np.ndarray]:
    return [column.to_numpy() for _, column in labels.items()]


def _runs(columns: list[np.ndarray], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of equal rows starts, and the number of its group.

    A grid has far fewer runs than rows, so grouping the runs is much faster.
    """
    changes = np.any([np.zeros(size - 1, bool), *(a[1:] != a[:-1] for a in columns)], 0)
    starts = np.flatnonzero(np.append(True, changes))
    codes = (pd.factorize(column[starts], use_na_sentinel=False)[0] for column in columns)
    return starts, numbered([0 * starts, *codes])
