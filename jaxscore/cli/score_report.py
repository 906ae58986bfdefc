"""Formats and prints the tables of `jaxscore score`."""

import math

from jaxscore.cli.terminal import print_table
from jaxscore.core.text import pvalue_text, wrapped
from jaxscore.verification.alignment import short_list
from jaxscore.verification.case_scores import COVERAGE
from jaxscore.verification.summary import Row, summarise
from jaxscore.verification.tally import Tally


def print_report(tally: Tally, reference: str) -> None:
    """Print one table for a single model, or one table per score for several models."""
    if len(tally.scored) > 1:
        print(wrapped(_title(tally)), end="\n\n")
        _print_comparisons(tally, reference)
    else:
        by, rows = tally.grouping.by, list[tuple[str, Row]]()
        for score, totals in tally.totals().items():
            rows += ((score, row) for row in summarise(totals, tally.grouping, reference))
        rows.sort(key=lambda pair: pair[1].group)
        cells = (_cells(row, score, figures=2) for score, row in rows)
        print_table(_title(tally), [*by, "Score", "Mean", "s.e.", "Cases"], cells, len(by) + 1)
    print(wrapped("\n".join(tally.skipped_lines()) or "Skipped no cases."))


def _title(tally: Tally) -> str:
    """Return the sentences that say what was scored, and how the cases were weighted."""
    _, cluster, latitude = tally.grouping
    sizes = " or ".join(
        f"{'/'.join(f'{n:,}' for n in sorted(counts))} {form}(s)"
        for form, counts in tally.sizes.items()
    )
    variables = f"{len(tally.variables):,} variable(s): {short_list(tally.variables)}"
    clusters = ", ".join(cluster)
    errors = f"are clustered by {clusters}" if cluster else "take the cases as independent"
    weights = "" if latitude is None else f" Cases are weighted by the cosine of {latitude}."
    return (
        f"{max(tally.scored.values()):,} case(s) of {sizes} and {variables}.\n"
        f"Lower is better. The standard errors {errors}.{weights}"
    )


def _print_comparisons(tally: Tally, reference: str) -> None:
    """Print one table per score. If the reference lacks a score, the first model stands in."""
    by, columns = tally.grouping.by, ["Mean", "s.e.", "Skill", "p"]
    for score, totals in tally.totals().items():
        against = reference if reference in totals.means else next(iter(totals.means))
        title = f"{score}, on the cases that the models share. Skill and p are against {against}."
        figures = 2 if score.startswith(COVERAGE) else 4
        if score.startswith(COVERAGE):
            percent = score.removeprefix(COVERAGE)
            title = f"{score}: the share of observations in the central {percent}% interval."
        rows = summarise(totals, tally.grouping, against)
        cells = (_cells(row, row.model, figures) for row in rows)
        print_table(title, [*by, "Model", *columns[:figures], "Cases"], cells, len(by) + 1)


def _cells(row: Row, name: str, figures: int) -> list[str]:
    """Return the row as text, with the first `figures` of its mean, error, skill and p-value."""
    labels = [str(label).removesuffix(" 00:00:00") for label in row.labels]
    estimate = _number(row.mean, "#.6g"), _number(row.standard_error, "#.3g")
    numbers = [*estimate, _number(row.skill, ".3f"), pvalue_text(row.pvalue)]
    return [*labels, name, *numbers[:figures], f"{row.cases:,}"]


def _number(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec).removesuffix(".")
