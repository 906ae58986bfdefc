"""Telling a table's headings and notes apart from its data."""

import re
from functools import lru_cache

import numpy as np

from jaxscore.io.tables.dates import looks_like_date
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_missing, looks_like_number
from jaxscore.io.tables.source import Row, file_error


@lru_cache(4096)  # A file's first rows are examined several times.
def is_value(cell: str) -> bool:
    """Return whether the cell looks like a number or a date."""
    return looks_like_number(cell) or looks_like_date(cell)


def value_columns(rows: list[list[str]]) -> list[int]:
    """Return the columns that mostly hold numbers or dates, among the rows that hold any."""
    balance: dict[int, int] = {}
    for cells in rows:
        kinds = {j: is_value(cell) for j, cell in enumerate(cells) if not is_missing(cell)}
        if any(kinds.values()):
            for j, is_one in kinds.items():
                balance[j] = balance.get(j, 0) + (1 if is_one else -1)
    return sorted(j for j, total in balance.items() if total > 0)


def _are_values(cells: list[str], values: list[int]) -> list[bool]:
    """Return whether each filled cell in the columns `values` is a number or a date."""
    present = (cells[j].strip() for j in values if j < len(cells))
    return [is_value(cell) for cell in present if not is_missing(cell)]


def _filled(cells: list[str]) -> int:
    """Return the number of cells that are not empty."""
    return sum(map(bool, cells))


def find_headers(
    sample: list[Row], values: list[int], source: str
) -> tuple[list[list[str]], list[str], int]:
    """Return all the header rows, the main header row, and the index of the first row of data.

    `sample` holds the first rows of the table, and `values` is the result of `value_columns`.
    """
    rows = [cells for _, cells in sample]
    usual = float(np.median([_filled(cells) for cells in rows]))

    def is_data(cells: list[str]) -> bool:
        kinds = _are_values(cells, values)
        return _filled(cells) >= min(usual, max(2, usual / 2)) and bool(kinds) and all(kinds)

    first = next((i for i, cells in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise file_error(source, "no row of numbers was found")
    # Some headings may be numbers, such as members or tickers. A row of data with one bad cell
    # looks much the same, so the candidates are ranked below.
    above = [i for i in range(first) if not all(_are_values(rows[i], values))]
    if not above or max(_filled(rows[i]) for i in above) < min(_filled(rows[first]) - 1, usual / 2):
        raise file_error(
            source, "there is no header; add a row of column names above", sample[first][0]
        )

    def likeness_to_a_header(i: int) -> tuple[int, bool, int]:
        names = [cell for cell in rows[i] if cell]
        return len(names), not any(_are_values(rows[i], values)), len(set(names))

    main = max(reversed(above), key=likeness_to_a_header)
    start = next(i for i in range(main + 1, first + 1) if any(_are_values(rows[i], values)))
    if start < first and folded(rows[start][0]) in ("ticker", "price"):
        start = next(i for i in range(start + 1, first + 1) if any(_are_values(rows[i], values)))
    return [rows[i] for i in range(start) if i >= main or _filled(rows[i]) > 1], rows[main], start


def is_note(cells: list[str], values: list[int]) -> bool:
    """Return whether a row at the foot of a table is a total or a remark rather than data."""
    first = next(filter(None, cells), "")
    if re.match(r"#|(grand )?(total|sum|summe|mean|average|source|note)s?\b", first, re.IGNORECASE):
        return not is_missing(first)
    kinds = _are_values(cells, values)
    if not kinds:  # A case whose values are all missing is still a case.
        return _filled(cells) < len(cells) / 2 and not is_missing(first)
    return not any(kinds) or (not kinds[0] and 2 * _filled(cells) <= len(cells))
