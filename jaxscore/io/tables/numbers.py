"""Reading numbers as people write them, with thousands separators, currencies and per cent signs.

The decimal mark is decided for a whole column, and a column that is ambiguous raises an error. The
libraries for this job work on one cell at a time. Babel must be told the locale, and otherwise
reads 1,5 as 15. price-parser guesses that 1.234 is 1234, and drops signs and exponents.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import filterfalse, islice
from typing import NamedTuple

import numpy as np

from jaxscore.io.tables.source import option_hint
from jaxscore.io.tables.table import UNCALCULATED, Table

_MISSING = {
    "", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#n/a n/a", "#nv", "#n/d", "<na>", "nan",
    "-nan", "nat", "null", "(null)", "\\n", "none", "nil", "missing", "nd", "n/d", "n.d.",
    "k.a.", ".", "..", "...", ":", "-", "--", "---", "–", "—", "?", "#value!", "#div/0!",
    "#ref!", "#num!",
}  # fmt: skip
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪¢]|USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|BRL|MXN|ZAR"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|zł|kr\.?|Kč|Fr\.)"
)
_NUMBER = re.compile(
    rf"(?P<before>(?:[-+( ]|{_CURRENCY})*)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)"
    rf"(?P<exponent>[eE][-+]?\d+)?(?P<after>(?:[-)% ]|{_CURRENCY})*)"
)
_FORMS = {  # For each decimal mark, the digits have no groups, groups of three or Indian groups.
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*"
        rf"|[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}})(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}
PLAIN = re.compile(r"[-+]?\d{1,40}(\.\d{0,40})?([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
_PLAIN_SIGNS = str.maketrans("−–’", "--'")


class _Number(NamedTuple):
    """The values that a cell can mean, and its currency."""

    readings: dict[str, float]  # keyed by decimal mark
    currency: str

    @property
    def mark(self) -> str | None:
        """The decimal mark if only one is possible, and otherwise None."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or is a usual word for a missing value."""
    return cell.lower() in _MISSING


def looks_like_number(cell: str) -> bool:
    """Return whether the cell is a number with either decimal mark."""
    return cell == UNCALCULATED or bool(PLAIN.fullmatch(cell)) or _parsed(cell) is not None


def _parsed(cell: str) -> _Number | None:
    """Return the cell's possible values, or None if it is not a number."""
    if len(cell) > 100:
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS)
    text = text.removeprefix("'") if not text.startswith('="') else text[2:].removesuffix('"')
    if re.fullmatch(r"[-+]?inf(inity)?", text, re.IGNORECASE):
        return _Number(dict.fromkeys(_FORMS, float(text)), "")
    found = _NUMBER.fullmatch(text)
    if found is None:
        return None
    around = found["before"] + found["after"]
    negatives = around.count("-") + around.count("(")
    if negatives + around.count("+") > 1 or around.count("(") != around.count(")"):
        return None
    exponent = int((found["exponent"] or "e0")[1:]) - 2 * around.count("%")
    readings = {}
    for mark, form in _FORMS.items():
        if form.fullmatch(found["digits"]):
            digits = re.sub(rf"[^\d{mark}]", "", found["digits"]).replace(",", ".")
            readings[mark] = float(f"{'-' * negatives}{digits}e{exponent}")
    return _Number(readings, around.strip("-+()% ")) if readings else None


def numbers(table: Table, columns: list[int]) -> np.ndarray:
    """Return the columns as floats of shape (rows, columns), with NaN for missing values.

    A column whose cells, such as 1,234, do not reveal the decimal mark takes the mark of the
    table's other columns.
    """

    @cache
    def usual_mark() -> str | None:
        parsed = map(_parsed, np.unique(table.cells[: max(2, 10**5 // len(table.names))]).tolist())
        marks = {number.mark for number in parsed if number} - {None}
        return marks.pop() if len(marks) == 1 else None

    result = np.empty((len(table.lines), len(columns)), order="F")
    for place, column in enumerate(columns):
        plain = table.parsed[column] if column in table.parsed else _plain_numbers(table, column)
        result[:, place] = _written_numbers(table, column, usual_mark) if plain is None else plain
    return result


def _plain_numbers(table: Table, column: int) -> np.ndarray | None:
    """Return a column of plain numbers quickly, or None if it needs `_written_numbers`."""
    cells = table.text(column)
    if table.dialect.decimal == "," or (np.strings.find(cells, "_") >= 0).any():
        return None
    try:
        values = np.where((cells == "") | (cells == "NA"), "nan", cells).astype(float)
    except ValueError:
        return None
    pointed = cells[np.strings.find(cells, ".") >= 0]
    ambiguous = len(pointed) and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in pointed)
    return None if ambiguous else values


def _written_numbers(table: Table, column: int, usual_mark: Callable[[], str | None]) -> np.ndarray:
    """Return a column of numbers in any written form, using one decimal mark throughout."""
    cells = table.text(column).tolist()
    known: dict[str, _Number] = {}
    for cell in filterfalse(is_missing, dict.fromkeys(cells)):
        if (number := _parsed(cell)) is None:
            raise table.cell_error(column, cell, "is not a number")
        known[cell] = number
    currencies = {number.currency: cell for cell, number in known.items() if number.currency}
    if len(currencies) > 1:
        first, second = list(currencies)[:2]
        cause = f"is in another currency than the {first} above it"
        raise table.cell_error(column, currencies[second], cause)
    shown = Counter(number.mark for number in known.values() if number.mark)
    mark = table.dialect.decimal or (shown.most_common(1)[0][0] if shown else None)
    ambiguous = next((c for c, n in known.items() if len({*n.readings.values()}) > 1), None)
    if mark is None and ambiguous is not None:
        mark = usual_mark() or ("." if table.delimiter != ";" and "," not in ambiguous else None)
        if mark is None:
            choice = f"{option_hint('decimal', '.')} or --decimal ,"
            cause = f"may hold a decimal mark or a thousands separator; pass {choice}"
            raise table.cell_error(column, ambiguous, cause)
    mark = mark or "."
    for cell, number in known.items():
        if mark not in number.readings:
            raise table.cell_error(column, cell, f"does not use the column's decimal mark {mark!r}")
    return np.array([known[cell].readings[mark] if cell in known else np.nan for cell in cells])


def is_numeric(table: Table, column: int) -> bool:
    """Return whether at least half of the column's first 50 filled cells are numbers."""
    if column in table.parsed:
        return True
    cells = table.text(column) if table.clean else table.cells[:, column]
    sample = list(islice(filterfalse(is_missing, cells), 50))
    return bool(sample) and 2 * sum(map(looks_like_number, sample)) >= len(sample)
