"""The sums that the report of `jaxscore score` is made from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd


class Sums(NamedTuple):
    """Of one score, a row for each group and cluster, over the cases that its models share."""

    labels: pd.DataFrame
    counts: np.ndarray
    weights: np.ndarray
    means: dict[str, np.ndarray]  # by model

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        labels, counts, weights, means = zip(*parts, strict=True)
        every = {name: np.hstack([one[name] for one in means]) for name in means[0]}
        return cls(
            pd.concat(labels, ignore_index=True), np.hstack(counts), np.hstack(weights), every
        )

    def pooled(self) -> "Sums":
        """With one row for each distinct row of labels."""
        starts, places = _runs(self.labels)

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(places, np.add.reduceat(values, starts))

        weights = total(self.weights)
        divisor = np.where(weights > 0, weights, 1.0)
        means = {name: total(self.weights * own) / divisor for name, own in self.means.items()}
        first = starts[np.unique(places, return_index=True)[1]]
        return Sums(self.labels.iloc[first].copy(), total(self.counts).astype(int), weights, means)


def places_in(labels: pd.DataFrame) -> np.ndarray:
    """Each row's place among the distinct ones, as they first appear."""
    starts, places = _runs(labels)
    return np.repeat(places, np.diff(starts, append=len(labels)))


def _runs(labels: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal rows starts, and its place. A grid has few, which group quickly."""
    if not len(labels.columns):
        return np.zeros(1, int), np.zeros(1, int)
    columns = [labels[name].to_numpy() for name in labels]
    starts = np.flatnonzero(np.append(True, np.any([a[1:] != a[:-1] for a in columns], 0)))
    runs = labels.iloc[starts].groupby(list(labels), sort=False, dropna=False)
    return starts, runs.ngroup().to_numpy()
