"""The columns of the backtest's table, and the sentences of its printed report."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from jaxscore.comparison.table import Column, RowLabels, Section, Table
from jaxscore.risk._tests import SIZE

FEWEST_EVENTS = 20  # With fewer joint events expected, the tests of score gaps reject too often.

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
_BY_NAME = {c.name: c for c in (*_COLUMNS, Column("verdict", "Verdict", "s"))}

Rows = Mapping[tuple[Any, ...], Mapping[str, Any]]
"""The backtest's figures, by a row's labels and then by a column's name."""


def is_rejected(row: Mapping[str, float]) -> bool:
    """Return whether the test of the breach rate rejects this row's forecast."""
    return bool(row["coverage_pvalue"] < SIZE)


def too_few_events(rows: Rows, target: float) -> str:
    """Return a warning if too few joint events are expected, and otherwise an empty string."""
    events = round(min(row["days"] for row in rows.values()) * target, 6)
    if events >= FEWEST_EVENTS:
        return ""
    return (
        f"Only {events:.2g} joint events are expected in the days tested. With too few joint "
        f"events, under {FEWEST_EVENTS}, the tests of score gaps reject too often."
    )


def _verdict(rows: Rows, target: float) -> str:
    """Return the report's first sentence, which names the forecasts whose coverage is rejected."""
    rejected = {labels: row for labels, row in rows.items() if is_rejected(row)}
    if not rejected:
        return f"Verdict: no coverage test rejects the target of {100 * target:.3g}% of days."
    rates = sorted(row["coverage"] for row in rejected.values())
    span = " to ".join(dict.fromkeys(f"{rate:.2%}" for rate in (rates[0], rates[-1])))
    names = "; ".join(", ".join(map(str, labels)) for labels in list(rejected)[:6])
    return (
        f"Verdict: coverage is rejected for {len(rejected)} of {len(rows)} forecast(s), breached "
        f"on {span} of days against a target of {100 * target:.3g}%: {names}"
        + ("; and more." if len(rejected) > 6 else ".")
    )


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

    def section(title: str, names: str, chosen: Sequence[RowLabels] | None = None) -> Section:
        return Section(title, [_BY_NAME[name] for name in names.split()], chosen)

    target, rivals = level * distress, [labels for labels in rows if labels[-1] != reference]
    paper = (
        f"The paper's scores; lower is better. Gaps and their one-sided p-values are against "
        f"{reference}, and the quantile score is over its days of distress."
    )
    if any(row["var_differs"] for row in rows.values()):
        paper += (
            " Warning: the VaRs differ, so the quantile score favours the reference, and the true "
            "model can lose by it. Use the comparison above."
        )
    sections = [
        section(
            f"Breaches of the CoVaR in distress should fall on {100 * target:.3g}% of days, and "
            "not in clusters.",
            "days breaches coverage coverage_pvalue independence_pvalue",
        ),
        section(
            f"Distress should fall on {100 * distress:g}% of days, and {100 * level:g}% of those "
            "be breached.",
            "distress_days var_coverage var_coverage_pvalue conditional_coverage "
            "conditional_coverage_pvalue",
        ),
    ]
    if rivals:
        notes = (*notes, too_few_events(rows, target))
        sections += [
            section(
                f"Fissler and Hoga's comparison with {reference}: the VaR first, then the CoVaR. "
                "A negative gap is better.",
                "var_difference var_pvalue covar_difference covar_pvalue verdict",
                rivals,
            ),
            section(
                paper,
                "quantile_difference quantile_pvalue level_set_difference level_set_pvalue",
                rivals,
            ),
        ]
    title = "\n".join(filter(None, [_verdict(rows, target), *notes]))
    return Table(title, index, _COLUMNS, rows, reference, sections)
