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
        places = places_in(self.labels)
        weights, counts = (np.bincount(places, a) for a in (self.weights, self.counts))
        divisor = np.where(weights > 0, weights, 1.0)
        means = {
            name: np.bincount(places, self.weights * own) / divisor
            for name, own in self.means.items()
        }
        first = np.flatnonzero(np.diff(np.maximum.accumulate(places), prepend=-1))
        return Sums(self.labels.iloc[first].copy(), counts.astype(int), weights, means)


def places_in(labels: pd.DataFrame) -> np.ndarray:
    """Each row's place among the distinct ones, as they first appear. Most come in runs."""
    if not len(labels.columns):
        return np.zeros(len(labels), int)
    columns = [labels[name].to_numpy() for name in labels]
    starts = np.flatnonzero(np.append(True, np.any([a[1:] != a[:-1] for a in columns], 0)))
    runs = labels.iloc[starts].groupby(list(labels), sort=False, dropna=False).ngroup()
    return np.repeat(runs.to_numpy(), np.diff(starts, append=len(labels)))
