"""Turns a score's totals into each model's means, standard errors, skills and p-values."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.comparison.relative_skill import relative_skill
from jaxscore.comparison.summaries import t_statistic, two_sided_pvalue
from jaxscore.io.archives.archive import Grouping
from jaxscore.io.tables.names import exact_name
from jaxscore.verification._case_scores import is_a_score
from jaxscore.verification._totals import Totals, group_numbers


class Row(NamedTuple):
    """One model's figures for one score over one group of cases. An undefined figure is NaN.

    The fields from `score` on are the columns of `Report.summary`, which describes them.
    """

    group: float  # the group's number, in order of first appearance; infinity for all cases
    labels: list[object]  # the group's value of each label in `Grouping.by`
    score: str
    model: str
    mean: float
    standard_error: float
    cases: int
    relative_skill: float
    scaled_relative_skill: float
    shared_mean: float
    shared_standard_error: float
    shared_cases: int
    skill: float  # 1 − shared_mean / that of the reference
    pvalue: float  # of the two-sided test that the two shared means are equal
    reference: str


def choose_reference(models: list[str], wanted: str | None) -> str:
    """Return the wanted model, or else one named like a baseline or climatology, or the first."""
    if wanted is not None:
        return exact_name(wanted, models, "model")
    return min(models, key=lambda name: not any(w in name.lower() for w in ("base", "clim")))


def summarise(
    score: str, totals: Totals, grouping: Grouping, reference: str, notices: list[str]
) -> Iterator[Row]:
    """Yield one row per model for each group, and then for all the cases together.

    If the reference lacks this score, the first model that has it stands in.
    """
    by, sampling = grouping.by, totals.sampling(grouping.cluster)
    reference = reference if reference in totals.means else next(iter(totals.means))
    groups = list[tuple[float, list[object], np.ndarray]]()
    if by:
        numbers = group_numbers(totals.labels[by])
        for group, rows in pd.Series(numbers).groupby(numbers).indices.items():
            groups.append((group, [totals.labels[name].iloc[rows[0]] for name in by], rows))
    groups.append((math.inf, ["(all)"] * len(by), np.arange(len(totals.counts))))
    is_shared = totals.is_shared
    for group, labels, rows in groups:
        rows = rows[totals.weights[rows] > 0]
        skills = dict.fromkeys(totals.means, math.nan)
        if is_a_score(score):
            sums = {
                model: (own[rows] * totals.weights[rows]) for model, own in totals.means.items()
            }
            skills = _relative_skills(sums, notices if group == math.inf else [])
        shared = rows[is_shared[rows]]
        subset, shared_cases = sampling.subset(shared), int(totals.counts[shared].sum())
        for model, scores in totals.means.items():
            own = rows[~np.isnan(scores[rows])]
            mean, error, _ = estimate = subset.mean_and_error(scores[shared])
            if len(own) > len(shared):
                estimate = sampling.subset(own).mean_and_error(scores[own])
            skill = pvalue = math.nan
            if model != reference and is_a_score(score) and shared_cases:
                differences = scores[shared] - totals.means[reference][shared]
                gap, gap_error, df = subset.mean_and_error(differences)
                skill = -gap / (mean - gap) if mean - gap > 0 else math.nan
                pvalue = two_sided_pvalue(t_statistic(gap, gap_error), df)
            scale = skills[reference] if 0 < skills[reference] < math.inf else math.nan
            on_own = estimate[0], estimate[1], int(totals.counts[own].sum())
            relative = skills[model], skills[model] / scale
            on_shared = mean, error, shared_cases, skill, pvalue
            yield Row._make(
                (group, labels, score, model, *on_own, *relative, *on_shared, reference)
            )


def _relative_skills(sums: Mapping[str, np.ndarray], notices: list[str]) -> dict[str, float]:
    """Return each model's relative skill, or NaN where that would mislead."""
    has = ~np.isnan([*sums.values()])
    is_compared = (has & (has.sum(0) > 1)).any(1)
    if not is_compared.any():
        return dict.fromkeys(sums, math.nan)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        try:
            skills = relative_skill(sums)
        except ValueError:  # A fair score's mean can be negative, and then ratios mean nothing.
            return dict.fromkeys(sums, math.nan)
    if not has.all():  # Otherwise the relative skill is not shown.
        notices += (str(one.message) for one in caught or ())
    return {name: skills[name] if is_compared[i] else math.nan for i, name in enumerate(sums)}


def summary_table(rows: Sequence[Row], by: list[str]) -> pd.DataFrame:
    """Return the rows as a table. A label that has the name of a column gains an underscore."""
    table = pd.DataFrame([row[2:] for row in rows], columns=Row._fields[2:])
    for place, name in enumerate(by):
        labels = pd.Series([row.labels[place] for row in rows], dtype=object)
        table.insert(place, f"{name}_" if name in Row._fields[2:] else name, labels)
    return table
