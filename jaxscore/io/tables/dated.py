"""Finding the date columns of a table, and putting its rows in date order."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxscore.io.tables.dates import looks_like_date
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_numeric, looks_like_number
from jaxscore.io.tables.table import Table

_DATE_NAMES = {
    "date", "dates", "datetime", "timestamp", "time", "day", "tradedate", "tradingdate",
    "tradingday", "observationdate", "period", "timeperiod", "datum", "data", "fecha", "dato",
    "paivamaara", "tarih", "дата", "日付", "日期", "날짜",
}  # fmt: skip


def _holds_dates(table: Table, column: int) -> bool:
    """Return whether most of the filled cells in the column's first 50 rows look like dates."""
    cells = [cell for cell in table.cells[:50, column].tolist() if cell]
    return 2 * sum(map(looks_like_date, cells)) > len(cells)


def is_date_name(name: str) -> bool:
    """Return whether a heading is a usual word for a date, in one of several languages."""
    return folded(name).rstrip("0123456789") in _DATE_NAMES


def date_column(table: Table) -> int | None:
    """Return the first column of dates, preferring one whose heading says so, or else None."""
    named = [j for j, name in enumerate(table.names) if is_date_name(name)]
    candidates = [*named, *range(min(len(table.names), 20)), len(table.names) - 1]
    return next((j for j in candidates if _holds_dates(table, j)), named[0] if named else None)


def dated_blocks(table: Table) -> list[range]:
    """Return one range of columns per asset, if the assets each have their own column of dates.

    Otherwise return a single range that covers the table.
    """
    width, first = len(table.names), table.cells[0].tolist()

    def starts_block(j: int) -> bool:
        counted = is_date_name(table.names[j]) and re.fullmatch(r"[1-6]\d{4}|\d{6,13}", first[j])
        written = not looks_like_number(first[j]) and _holds_dates(table, j)
        return bool(counted or written)

    starts = [j for j in range(width) if starts_block(j)]
    blocks = [range(a, b) for a, b in pairwise([*starts, width])]
    blocks = [block for block in blocks if any(is_numeric(table, j) for j in block[1:])]
    alike = len({len(block) for block in blocks}) == 1
    named = all(is_date_name(table.names[b[0]]) or not table.names[b[0]] for b in blocks[1:])
    return blocks if blocks[1:] and (alike or named) else [range(width)]


def sort_by_date(
    table: Table, rows: np.ndarray, days: np.ndarray, values: np.ndarray, names: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """Return these rows as a frame in date order, and their line numbers.

    Rows that repeat a date are merged if they are identical, and raise an error if they are not.
    """
    rows = rows[np.argsort(days[rows], kind="stable")]
    in_place = len(rows) == len(values) and (np.diff(rows) > 0).all()
    days, values, lines = days[rows], values if in_place else values[rows], table.lines[rows]
    repeated = np.r_[False, days[1:] == days[:-1]][: len(rows)]
    for i in np.flatnonzero(repeated):
        if not np.array_equal(values[i], values[i - 1], equal_nan=True):
            pair = f"lines {lines[i - 1]} and {lines[i]}"
            raise table.error(f"{pair} give different values for {days[i]}; keep one")
    if repeated.any():
        table.notices.append(f"{table.source}: merged {repeated.sum():,} repeated row(s).")
    dated = days.dtype.kind == "M"
    index = pd.Index(days[~repeated].astype("datetime64[us]") if dated else days, name="date")
    values = values[~repeated] if repeated.any() else values
    return pd.DataFrame(values, index, names, copy=False), pd.Series(lines[~repeated], index)
