"""Numbers as people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxscore.io._source import option, quoted
from jaxscore.io._table import UNCALCULATED, Table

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
_FORMS = {  # by decimal mark: no groups, groups of three, or Indian groups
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
    readings: dict[str, float]  # by decimal mark
    currency: str

    @property
    def mark(self) -> str | None:
        """The decimal mark, if only one can be meant."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def looks_like_number(cell: str) -> bool:
    return cell == UNCALCULATED or bool(PLAIN.fullmatch(cell)) or _parsed(cell) is not None


def _parsed(cell: str) -> _Number | None:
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
    """The columns as floats, with NaN for what is missing.

    A column such as 1,234 that does not show its decimal mark takes that of the others.
    """

    @cache
    def usual_mark() -> str | None:
        parsed = map(_parsed, np.unique(table.cells[: max(2, 10**5 // len(table.names))]).tolist())
        marks = {number.mark for number in parsed if number} - {None}
        return marks.pop() if len(marks) == 1 else None

    result = np.empty((len(table.lines), len(columns)), order="F")
    for place, column in enumerate(columns):
        plain = table.parsed[column] if column in table.parsed else _plain(table, column)
        result[:, place] = _written(table, column, usual_mark) if plain is None else plain
    return result


def _plain(table: Table, column: int) -> np.ndarray | None:
    """The quick way, for a column that a program wrote."""
    cells = table.text(column)
    if table.dialect.decimal == "," or (np.strings.find(cells, "_") >= 0).any():
        return None
    try:
        values = np.where((cells == "") | (cells == "NA"), "nan", cells).astype(float)
    except ValueError:
        return None
    pointed = cells[np.strings.find(cells, ".") >= 0]
    unsure = len(pointed) and all(_MAYBE_THOUSANDS.fullmatch(cell) for cell in pointed)
    return None if unsure else values


def _written(table: Table, column: int, usual_mark: Callable[[], str | None]) -> np.ndarray:
    cells = table.text(column).tolist()
    parsed = {cell: _parsed(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}

    def refuse(cell: str, cause: str) -> ValueError:
        return table.fault(f"{quoted(cell)} {cause}", cells.index(cell), column)

    known: dict[str, _Number] = {}
    for cell, number in parsed.items():
        if number is None:
            raise refuse(cell, "is not a number")
        known[cell] = number
    currencies = {number.currency: cell for cell, number in known.items() if number.currency}
    if len(currencies) > 1:
        first, second = list(currencies)[:2]
        raise refuse(currencies[second], f"is in another currency than the {first} above it")
    shown = Counter(number.mark for number in known.values() if number.mark)
    mark = table.dialect.decimal or (shown.most_common(1)[0][0] if shown else None)
    unsure = next(
        (c for c, number in known.items() if len(set(number.readings.values())) > 1), None
    )
    if mark is None and unsure is not None:
        mark = usual_mark() or ("." if table.delimiter != ";" and "," not in unsure else None)
        if mark is None:
            choice = f"{option('decimal', '.')} or --decimal ,"
            raise refuse(unsure, f"may hold a decimal mark or a thousands separator; pass {choice}")
    for cell, number in known.items():
        if (mark or ".") not in number.readings:
            raise refuse(cell, f"is not a number with the column's decimal mark, {mark!r}")
    return np.array(
        [known[cell].readings[mark or "."] if cell in known else np.nan for cell in cells]
    )


def is_numeric(table: Table, column: int) -> bool:
    if column in table.parsed:
        return True
    cells = table.text(column) if table.clean else table.cells[:, column]
    present = (cell for cell in cells if not is_missing(cell))
    sample = list(islice(present, 50))
    return bool(sample) and 2 * sum(map(looks_like_number, sample)) >= len(sample)
