"""Telling a table's headings and notes from its data."""

import re
from functools import lru_cache

import numpy as np

from jaxscore.io._dates import looks_like_date
from jaxscore.io._names import folded
from jaxscore.io._numbers import is_missing, looks_like_number
from jaxscore.io._source import Row, fault


@lru_cache(4096)  # a file's first rows are looked at several times
def is_value(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def value_columns(rows: list[list[str]]) -> list[int]:
    """The columns that mostly hold numbers or dates, in the rows that hold any."""
    balance: dict[int, int] = {}
    for cells in rows:
        kinds = {j: is_value(cell) for j, cell in enumerate(cells) if not is_missing(cell)}
        if any(kinds.values()):
            for j, holds_one in kinds.items():
                balance[j] = balance.get(j, 0) + (1 if holds_one else -1)
    return sorted(j for j, total in balance.items() if total > 0)


def _are_values(cells: list[str], values: list[int]) -> list[bool]:
    """For each filled cell of a value column, whether it is a value."""
    present = (cells[j].strip() for j in values if j < len(cells))
    return [is_value(cell) for cell in present if not is_missing(cell)]


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def find_headers(
    sample: list[Row], values: list[int], source: str
) -> tuple[list[list[str]], list[str], int]:
    """The rows of headings, the main one, and where the data start."""
    rows = [cells for _, cells in sample]
    usual = float(np.median([_filled(cells) for cells in rows]))

    def is_data(cells: list[str]) -> bool:
        kinds = _are_values(cells, values)
        return _filled(cells) >= min(usual, max(2, usual / 2)) and bool(kinds) and all(kinds)

    first = next((i for i, cells in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise fault(source, "no row of numbers was found")
    # Headings may be numbers too, such as members or tickers; but so is a row with one bad cell.
    above = [i for i in range(first) if not all(_are_values(rows[i], values))]
    if not above or max(_filled(rows[i]) for i in above) < min(_filled(rows[first]) - 1, usual / 2):
        raise fault(source, "there is no header; add a row of column names above", sample[first][0])

    def likeness_to_a_header(i: int) -> tuple[int, bool, int]:
        names = [cell for cell in rows[i] if cell]
        return len(names), not any(_are_values(rows[i], values)), len(set(names))

    main = max(reversed(above), key=likeness_to_a_header)
    start = next(i for i in range(main + 1, first + 1) if any(_are_values(rows[i], values)))
    if start < first and folded(rows[start][0]) in ("ticker", "price"):
        start = next(i for i in range(start + 1, first + 1) if any(_are_values(rows[i], values)))
    return [rows[i] for i in range(start) if i >= main or _filled(rows[i]) > 1], rows[main], start


def is_note(cells: list[str], values: list[int]) -> bool:
    """Whether a row at the foot is a total or a remark."""
    first = next(cell for cell in cells if cell) if any(cells) else ""
    if re.match(r"#|(grand )?(total|sum|summe|mean|average|source|note)s?\b", first, re.IGNORECASE):
        return not is_missing(first)
    kinds = _are_values(cells, values)
    if not kinds:  # a case whose values are all missing is still a case
        return sum(map(bool, cells)) < len(cells) / 2 and not is_missing(first)
    return not any(kinds) or (not kinds[0] and 2 * _filled(cells) <= len(cells))
