"""Tables with a row for each date."""

import numpy as np
import pandas as pd

from jaxscore.io._dates import looks_like_date
from jaxscore.io._table import Table, folded

_DATE_NAMES = frozenset(
    [
        "date",
        "dates",
        "datetime",
        "timestamp",
        "time",
        "day",
        "tradedate",
        "tradingdate",
        "tradingday",
        "observationdate",
        "period",
        "timeperiod",
        "datum",
        "data",
        "fecha",
        "dato",
        "paivamaara",
        "tarih",
        "дата",
        "日付",
        "日期",
        "날짜",
    ]
)


def date_column(table: Table) -> int | None:
    """The first column of dates, preferring one that is named so."""

    def share(column: int) -> float:
        return float(np.mean([looks_like_date(cell) for cell in table.cells[:50, column].tolist()]))

    named = [j for j, name in enumerate(table.names) if folded(name) in _DATE_NAMES]
    candidates = [*named, *range(min(len(table.names), 20)), len(table.names) - 1]
    return next((j for j in candidates if share(j) > 0.5), named[0] if named else None)


def by_date(
    table: Table, rows: np.ndarray, days: np.ndarray, values: np.ndarray, names: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """These rows in date order, and their line numbers. Identical repeats are merged."""
    rows = rows[np.argsort(days[rows], kind="stable")]
    days, values, lines = days[rows], values[rows], table.lines[rows]
    repeated = np.r_[False, days[1:] == days[:-1]][: len(rows)]
    for i in np.flatnonzero(repeated):
        if not np.array_equal(values[i], values[i - 1], equal_nan=True):
            raise table.fault(
                f"lines {lines[i - 1]} and {lines[i]} give different values for {days[i]}; keep one"
            )
    if repeated.any():
        table.notices.append(f"{table.source}: merged {repeated.sum():,} repeated row(s).")
    dated = days.dtype.kind == "M"
    index = pd.Index(days[~repeated].astype("datetime64[us]") if dated else days, name="date")
    return pd.DataFrame(values[~repeated], index, names), pd.Series(lines[~repeated], index)
