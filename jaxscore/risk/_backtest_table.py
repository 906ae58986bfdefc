"""The columns of the backtest's table, and the sentences of its printed report."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxscore.comparison.table import Column, RowLabels, Section, Table
from jaxscore.risk._tests import SIZE

FEWEST_EVENTS = 20  # With fewer events expected, the tests of score gaps reject too often.

_COLUMNS = (
    Column("days", "Days", ",d"),
    Column("distress_days", "Distress", ",d"),
    Column("breaches", "Breaches", ",d"),
    Column("coverage", "Of days", ".2%"),
    Column("coverage_pvalue", "p(coverage)", ".4f"),
    Column("quantile_score", "Quantile score", "#.5g"),
    Column("quantile_difference", "Quantile gap", ".2e"),
    Column("quantile_pvalue", "p(quantile)", ".4f"),
    Column("level_set_score", "Level-set score", "#.6g"),
    Column("level_set_difference", "Level-set gap", ".2e"),
    Column("level_set_pvalue", "p(level set)", ".4f"),
    Column("var_coverage", "Of days", ".2%"),
    Column("var_coverage_pvalue", "p(VaR rate)", ".4f"),
    Column("conditional_coverage", "Breached", ".2%"),
    Column("conditional_coverage_pvalue", "p(breached)", ".4f"),
    Column("independence_statistic", "Clustering", ".2f"),
    Column("independence_pvalue", "p(independent)", ".4f"),
    Column("var_independence_pvalue", "p(independent distress)", ".4f"),
    Column("var_difference", "VaR gap", ".1e"),
    Column("var_pvalue", "p(VaR)", ".4f"),
    Column("covar_difference", "CoVaR gap", ".1e"),
    Column("covar_pvalue", "p(CoVaR)", ".4f"),
)
_FOR_SEVERAL = (  # the further columns of a backtest with several institutions
    Column("coverage_target", "Target", ".2%"),
    Column("var_coverage_target", "Target", ".2%"),
    Column("each_var_pvalue", "p(each VaR)", ".4f"),
)
_BY_NAME = {c.name: c for c in (*_COLUMNS, *_FOR_SEVERAL, Column("verdict", "Verdict", "s"))}

Rows = Mapping[tuple[Any, ...], Mapping[str, Any]]
"""The backtest's figures, by a row's labels and then by a column's name."""


def is_rejected(row: Mapping[str, float]) -> bool:
    """Return whether the test of the breach rate rejects this row's forecast."""
    return bool(row["coverage_pvalue"] < SIZE)


def _too_few(events: float) -> bool:
    return round(events, 6) < FEWEST_EVENTS


def too_few_events(rows: Rows) -> str:
    """Return a warning if too few joint events are expected, and otherwise an empty string."""
    events = min(row["joint_events"] for row in rows.values())
    if not _too_few(events):
        return ""
    return (
        f"Only {events:.2g} joint events are expected in the days tested. With too few joint "
        f"events, under {FEWEST_EVENTS}, the tests of score gaps reject too often, so the report "
        "leaves out their p-values."
    )


def printed_cells(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a row as the report prints it, with words for each test that has too few events."""
    unreliable = ["independence_pvalue"] if row["breaches"] < 2 else []
    if _too_few(row["var_events"]):
        unreliable += ["var_pvalue"]
    if _too_few(row["joint_events"]):
        unreliable += ["covar_pvalue", "quantile_pvalue", "level_set_pvalue"]
    cells = dict(row) | {name: "too few" for name in unreliable if not math.isnan(row[name])}
    basis = "var_pvalue" if row["verdict"].endswith(" VaR") else "covar_pvalue"
    return cells | {"verdict": "too few events" if basis in unreliable else row["verdict"]}


def _verdict(rows: Rows, target: str) -> str:
    """Return the report's first sentence, which names the forecasts whose coverage is rejected."""
    rejected = {labels: row for labels, row in rows.items() if is_rejected(row)}
    if not any(row["coverage_pvalue"] >= 0 for row in rows.values()):
        return "Verdict: there is no day of distress on which to test the CoVaR."
    if not rejected:
        goal = f"the target of {target} of days" if target else "its target"
        return f"Verdict: no coverage test rejects {goal}."
    rates = sorted(row["coverage"] for row in rejected.values())
    span = " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (rates[0], rates[-1])))
    names = "; ".join(", ".join(map(str, labels)) for labels in list(rejected)[:6])
    goal = f" against a target of {target}" if target else ""
    return (
        f"Verdict: coverage is rejected for {len(rejected)} of {len(rows)} forecast(s), breached "
        f"on {span} of days{goal}: {names}" + ("; and more." if len(rejected) > 6 else ".")
    )


def _section(title: str, names: str, chosen: Sequence[RowLabels] | None = None) -> Section:
    columns = [_BY_NAME[name]._replace(name=f"printed_{name}") for name in names.split()]
    return Section(title, columns, chosen)


def _coverage_of_a_pair(level: float, distress: float) -> list[Section]:
    return [
        _section(
            f"Breaches of the CoVaR in distress should fall on {100 * level * distress:.3g}% of "
            "days, and not in clusters.",
            "days breaches coverage coverage_pvalue independence_pvalue",
        ),
        _section(
            f"Distress should fall on {100 * distress:g}% of days, and {100 * level:g}% of those "
            "be breached.",
            "distress_days var_coverage var_coverage_pvalue conditional_coverage "
            "conditional_coverage_pvalue",
        ),
    ]


def _coverage_of_several(level: float, distress: float) -> list[Section]:
    return [
        _section(
            "Breaches of the CoVaR in distress should be as frequent as the forecast says, and not "
            "come in clusters.",
            "days breaches coverage coverage_target coverage_pvalue independence_pvalue",
        ),
        _section(
            "All the institutions should be in distress together as often as the forecast says, "
            f"and each one below its VaR on {100 * distress:g}% of days.",
            "distress_days var_coverage var_coverage_target var_coverage_pvalue each_var_pvalue",
        ),
        _section(
            f"The CoVaR should be breached on {100 * level:g}% of the days of distress.",
            "conditional_coverage conditional_coverage_pvalue",
        ),
    ]


def table_of(
    rows: Rows,
    index: Sequence[str],
    reference: Hashable,
    level: float,
    distress: float,
    *notes: str,
) -> Table:
    """Return the backtest's table, with its verdict and any `notes` as the title.

    The last label of each row names its method, and `reference` is one of those names.
    """
    several = any("each_var_pvalue" in row for row in rows.values())
    rivals = [labels for labels in rows if labels[-1] != reference]
    paper = (
        f"The paper's scores; lower is better. Gaps and their one-sided p-values are against "
        f"{reference}, and the quantile score is over its days of distress."
    )
    if any(row["var_differs"] for row in rows.values()):
        paper += (
            " Warning: the VaRs differ, so the quantile score favours the reference, and the true "
            "model can lose by it. Use the comparison above."
        )
    sections = (_coverage_of_several if several else _coverage_of_a_pair)(level, distress)
    if rivals:
        notes = (*notes, too_few_events(rows))
        sections += [
            _section(
                f"Fissler and Hoga's comparison with {reference}: the VaR first, then the CoVaR. "
                "A negative gap is better.",
                "var_difference var_pvalue covar_difference covar_pvalue verdict",
                rivals,
            ),
            _section(
                paper,
                "quantile_difference quantile_pvalue level_set_difference level_set_pvalue",
                rivals,
            ),
        ]
    target = "" if several else f"{100 * level * distress:.3g}%"
    title = "\n".join(filter(None, [_verdict(rows, target), *notes]))
    # `to_pandas` keeps every number, so the printed cells are stored under names of their own.
    with_text = {
        labels: {**row, **{f"printed_{name}": cell for name, cell in printed_cells(row).items()}}
        for labels, row in rows.items()
    }
    return Table(title, index, _COLUMNS + _FOR_SEVERAL * several, with_text, reference, sections)
