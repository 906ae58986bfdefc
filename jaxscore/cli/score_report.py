"""What `jaxscore score` prints."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxscore.cli.score_models import listed
from jaxscore.cli.score_sums import Sums, places_in
from jaxscore.cli.score_tally import Tally
from jaxscore.cli.score_values import COVERAGE
from jaxscore.cli.terminal import print_table
from jaxscore.comparison.summaries import Sampling, t_statistic, two_sided_pvalue
from jaxscore.core.text import pvalue_text, wrapped
from jaxscore.io._names import exact_name


def reference_among(models: list[str], wanted: str | None) -> str:
    """The one named; or else a baseline, or the first."""
    if wanted is not None:
        return exact_name(wanted, models, "model")
    return min(models, key=lambda name: not any(w in name.lower() for w in ("base", "clim")))


def sampling_of(sums: Sums, cluster: list[str]) -> Sampling:
    return Sampling(sums.weights, places_in(sums.labels[cluster]) if cluster else None)


def remarks(tally: Tally) -> Iterator[str]:
    for key, count in tally.unshared.items():
        if count and not key.startswith(COVERAGE):
            yield f"{key}: {count:,} case(s) that some model lacks are left out of the comparison."
    if len(tally.level_sets) > 1:
        yield "The models give different levels, so their wis are not quite comparable."


def report(tally: Tally, reference: str) -> None:
    (by, cluster, latitude), sums = tally.grouping, tally.sums()
    dim, several = len(tally.variables), len(tally.scored) > 1
    forms = " or ".join(
        f"{'/'.join(f'{n:,}' for n in sorted(counts))} {word}(s)"
        for word, counts in tally.forms.items()
    )
    shown = listed(tally.variables)
    errors = (
        f"are clustered by {', '.join(cluster)}" if cluster else "take the cases as independent"
    )
    title = (
        f"{max(tally.scored.values()):,} case(s) of {forms} and {dim:,} variable(s): {shown}.\n"
        f"Lower is better. The standard errors {errors}."
    )
    if latitude is not None:
        title += f" Cases are weighted by the cosine of {latitude}."
    if not several:
        rows = [
            (place, [*labels, key, *cells[0][:2], count])
            for key, own in sums.items()
            for place, labels, count, cells in _groups(own, by, cluster, reference)
        ]
        ordered = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
        print_table(title, [*by, "Score", "Mean", "s.e.", "Cases"], ordered, labels=len(by) + 1)
    else:
        print(wrapped(title), end="\n\n")
        for key, own in sums.items():
            against = reference if reference in own.means else next(iter(own.means))
            _compare(key, own, by, cluster, against)
    print(wrapped("\n".join(tally.skipped_lines()) or "Skipped no cases."))


def _compare(key: str, sums: Sums, by: list[str], cluster: list[str], reference: str) -> None:
    title = f"{key}, on the cases that the models share. Skill and p are against {reference}."
    width = 4
    if key.startswith(COVERAGE):
        title = f"{key}: the share of observations in the central {key[len(COVERAGE) :]}% interval."
        width = 2
    rows = (
        [*labels, model, *own[:width], count]
        for _, labels, count, cells in _groups(sums, by, cluster, reference)
        for model, own in zip(sums.means, cells, strict=True)
    )
    print_table(
        title,
        [*by, "Model", *["Mean", "s.e.", "Skill", "p"][:width], "Cases"],
        rows,
        labels=len(by) + 1,
    )


def _groups(
    sums: Sums, by: list[str], cluster: list[str], reference: str
) -> Iterator[tuple[float, list[str], str, list[list[str]]]]:
    """Each group and then all: its place, its labels, its cases, and each model's figures."""
    sampling, groups = sampling_of(sums, cluster), list[tuple[float, list[str], np.ndarray]]()
    if by:
        places = places_in(sums.labels[by])
        for place, rows in pd.Series(places).groupby(places).indices.items():
            groups.append((place, [_label(sums.labels[name].iloc[rows[0]]) for name in by], rows))
    groups.append((math.inf, ["(all)"] * len(by), np.arange(len(sums.counts))))
    for place, labels, rows in groups:
        rows = rows[sums.weights[rows] > 0]
        own, base = sampling.subset(rows), sums.means[reference][rows]
        cells = [
            _figures(own, values[rows], None if name == reference else base)
            for name, values in sums.means.items()
        ]
        yield place, labels, f"{sums.counts[rows].sum():,}", cells


def _figures(sampling: Sampling, scores: np.ndarray, reference: np.ndarray | None) -> list[str]:
    """The mean, its standard error, the skill and the p-value."""
    mean, error, _ = sampling.mean_and_error(scores)
    skill = pvalue = math.nan
    if reference is not None:
        gap, gap_error, df = sampling.mean_and_error(scores - reference)
        skill = -gap / (mean - gap) if mean - gap > 0 else math.nan
        pvalue = two_sided_pvalue(t_statistic(gap, gap_error), df)
    return [
        _figure(mean, "#.6g"),
        _figure(error, "#.3g"),
        _figure(skill, ".3f"),
        pvalue_text(pvalue),
    ]


def _label(value: Any) -> str:
    return str(value).removesuffix(" 00:00:00")


def _figure(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form).removesuffix(".")
