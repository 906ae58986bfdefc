"""The totals from which a score's means and standard errors are computed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.comparison.summaries import Sampling


class Totals(NamedTuple):
    """The totals of one score, over the cases that its models share.

    There is one row per case. If the cases are clustered, `pooled` reduces that to one row per
    group and cluster in each piece of the archive, which keeps the memory small.
    """

    labels: pd.DataFrame
    counts: np.ndarray  # the number of cases in each row
    weights: np.ndarray  # the total weight of those cases
    means: dict[str, np.ndarray]  # their weighted mean score, by model

    @classmethod
    def concatenate(cls, parts: Sequence["Totals"]) -> "Totals":
        """Return the rows of all the parts, one part after another."""
        labels, counts, weights, means = zip(*parts, strict=True)
        joined = {name: np.hstack([one[name] for one in means]) for name in means[0]}
        table = pd.concat(labels, ignore_index=True)
        return cls(table, np.hstack(counts), np.hstack(weights), joined)

    def pooled(self) -> "Totals":
        """Return the totals with one row for each distinct combination of labels."""
        starts, groups = _runs(self.labels)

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
    starts, groups = _runs(labels)
    return np.repeat(groups, np.diff(starts, append=len(labels)))


def _runs(labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return where each run of equal rows starts, and the number of its group.

    A grid has far fewer runs than rows, so grouping the runs is much faster.
    """
    if not len(labels.columns):
        return np.zeros(1, int), np.zeros(1, int)
    columns = [labels[name].to_numpy() for name in labels]
    starts = np.flatnonzero(np.append(True, np.any([a[1:] != a[:-1] for a in columns], 0)))
    runs = labels.iloc[starts].groupby(list(labels), sort=False, dropna=False)
    return starts, runs.ngroup().to_numpy()
