"""Formats the report that `jaxscore score` prints."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

from jaxscore.core.text import WIDTH, aligned, printable, pvalue_text, wrapped
from jaxscore.io.archives.labels import short_list
from jaxscore.io.archives.roles import ROLES
from jaxscore.verification._case_scores import COVERAGE, PARTS
from jaxscore.verification._summary import Row
from jaxscore.verification._tally import Tally


def report_text(tally: Tally, roles: Mapping[str, Mapping[str, str]], rows: Sequence[Row]) -> str:
    """Return the roles, then one table for a single model or a few per score for several."""
    blocks, by = [_role_table(roles)], tally.grouping.by
    if len(tally.scored) > 1:
        blocks += [wrapped(_title(tally)), *_comparisons(tally, rows)]
    else:
        cells = [
            [*_labels(row), row.score, *_estimate(row, is_shared=False), f"{row.cases:,}"]
            for row in sorted(rows, key=lambda row: row.group)
        ]
        blocks.append(_table(_title(tally), by, ["Score", "Mean", "s.e.", "Cases"], cells))
    return "\n\n".join([*blocks, wrapped("\n".join(tally.skipped_lines()) or "Skipped no cases.")])


def _role_table(roles: Mapping[str, Mapping[str, str]]) -> str:
    """Return a table with one row per role, and a column for each side of the join."""
    width, rows = (WIDTH - len("description")) // len(roles) - 2, list[list[str]]()
    for role in ROLES:
        names = ([name for name in own if own[name] == role] for own in roles.values())
        cells = [textwrap.wrap(printable(short_list(own)), width) for own in names]
        if any(cells):
            rows += map(list, zip_longest([role], *cells, fillvalue=""))
    return aligned(["Role", *map(str.capitalize, roles)], rows, labels=1 + len(roles))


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
    scale = f" The scores are on the {name} scale." if (name := tally.options.transform) else ""
    return (
        f"{tally.case_count:,} case(s) of {sizes} and {variables}.\n"
        f"Lower is better. The standard errors {errors}.{weights}{scale}"
    )


def _comparisons(tally: Tally, rows: Sequence[Row]) -> Iterator[str]:
    """Yield each score's tables. Relative skill comes first if the models share too few cases."""
    by, totals = tally.grouping.by, tally.totals()
    by_score = {score: [row for row in rows if row.score == score] for score in totals}
    for score, own in by_score.items():
        is_shared = not totals[score].shares_too_few
        scope = "the cases that the models share" if is_shared else "each model's own cases"
        if score == PARTS[0]:
            cells = [
                [
                    *_labels(parts[0]),
                    parts[0].model,
                    *(_estimate(row, is_shared)[0] for row in parts),
                ]
                for parts in zip(*map(by_score.__getitem__, PARTS), strict=True)
            ]
            header = ["Model", *map(str.capitalize, PARTS)]
            yield _table(f"The parts of wis, on {scope}.", by, header, cells)
        elif score.startswith(COVERAGE):
            interval = f"the central {score.removeprefix(COVERAGE)}% interval"
            cells = [
                [
                    *_labels(row),
                    row.model,
                    *_estimate(row, is_shared),
                    f"{row.shared_cases if is_shared else row.cases:,}",
                ]
                for row in own
            ]
            title = f"{score}: the share of observations in {interval}, on {scope}."
            yield _table(title, by, ["Model", "Mean", "s.e.", "Cases"], cells)
        elif score not in PARTS:
            tables = [_shared_table(own, by)] if own[-1].shared_cases else []
            if any(row.cases > row.shared_cases for row in own):
                tables.insert(int(is_shared), _relative_table(own, by))
            yield from tables


def _shared_table(rows: Sequence[Row], by: list[str]) -> str:
    score, reference = rows[0].score, rows[0].reference
    title = f"{score}, on the cases that the models share. Skill and p are against {reference}."
    cells = [
        [
            *_labels(row),
            row.model,
            *_estimate(row, is_shared=True),
            _number(row.skill, ".3f"),
            pvalue_text(row.pvalue),
            f"{row.shared_cases:,}",
        ]
        for row in rows
    ]
    return _table(title, by, ["Model", "Mean", "s.e.", "Skill", "p", "Cases"], cells)


def _relative_table(rows: Sequence[Row], by: list[str]) -> str:
    title = (
        f"{rows[0].score}, on each model's own cases. Rank the models by relative skill, which "
        "compares each pair on the cases that it shares. Scaled is the relative skill divided by "
        f"that of {rows[0].reference}."
    )
    cells = [
        [
            *_labels(row),
            row.model,
            *_estimate(row, is_shared=False),
            _number(row.relative_skill, ".3f"),
            _number(row.scaled_relative_skill, ".3f"),
            f"{row.cases:,}",
        ]
        for row in rows
    ]
    return _table(title, by, ["Model", "Mean", "s.e.", "Relative skill", "Scaled", "Cases"], cells)


def _table(title: str, by: list[str], header: list[str], cells: list[list[str]]) -> str:
    return f"{wrapped(title)}\n{aligned([*by, *header], cells, len(by) + 1)}"


def _labels(row: Row) -> list[str]:
    return [str(label).removesuffix(" 00:00:00") for label in row.labels]


def _estimate(row: Row, is_shared: bool) -> list[str]:
    """Return the mean and its standard error, on the shared cases or on the model's own."""
    if is_shared:
        return [_number(row.shared_mean, "#.6g"), _number(row.shared_standard_error, "#.3g")]
    return [_number(row.mean, "#.6g"), _number(row.standard_error, "#.3g")]


def _number(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec).removesuffix(".")
