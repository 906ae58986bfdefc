"""Turns a score's totals into each model's mean, standard error, skill and p-value."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.comparison.summaries import t_statistic, two_sided_pvalue
from jaxscore.io.archives.archive import Grouping
from jaxscore.io.tables.names import exact_name
from jaxscore.verification.totals import Totals, group_numbers


class Row(NamedTuple):
    """One model's mean score over one group of cases. A figure that is undefined is NaN."""

    group: float  # the group's number, in order of first appearance; infinity for all cases
    labels: list[object]  # the group's value of each label in `Grouping.by`
    model: str
    cases: int
    mean: float
    standard_error: float
    skill: float  # 1 − mean / the reference model's mean
    pvalue: float  # of the two-sided test that the mean equals the reference model's


def choose_reference(models: list[str], wanted: str | None) -> str:
    """Return the wanted model, or else one named like a baseline or climatology, or the first."""
    if wanted is not None:
        return exact_name(wanted, models, "model")
    return min(models, key=lambda name: not any(w in name.lower() for w in ("base", "clim")))


def summarise(totals: Totals, grouping: Grouping, reference: str) -> Iterator[Row]:
    """Yield one row per model for each group, and then for all the cases together."""
    by, sampling = grouping.by, totals.sampling(grouping.cluster)
    groups = list[tuple[float, list[object], np.ndarray]]()
    if by:
        numbers = group_numbers(totals.labels[by])
        for group, rows in pd.Series(numbers).groupby(numbers).indices.items():
            groups.append((group, [totals.labels[name].iloc[rows[0]] for name in by], rows))
    groups.append((math.inf, ["(all)"] * len(by), np.arange(len(totals.counts))))
    for group, labels, rows in groups:
        rows = rows[totals.weights[rows] > 0]
        subset, cases = sampling.subset(rows), int(totals.counts[rows].sum())
        for model, scores in totals.means.items():
            mean, error, _ = subset.mean_and_error(scores[rows])
            skill = pvalue = math.nan
            if model != reference:
                differences = scores[rows] - totals.means[reference][rows]
                gap, gap_error, df = subset.mean_and_error(differences)
                skill = -gap / (mean - gap) if mean - gap > 0 else math.nan
                pvalue = two_sided_pvalue(t_statistic(gap, gap_error), df)
            yield Row(group, labels, model, cases, mean, error, skill, pvalue)
