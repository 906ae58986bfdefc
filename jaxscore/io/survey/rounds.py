"""Reading the file for one round of the ECB Survey of Professional Forecasters."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from jaxscore.io._survey_rounds import Answers
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import numbers
from jaxscore.io.tables.rows import read_rows
from jaxscore.io.tables.source import Dialect, Row, file_error, quoted
from jaxscore.io.tables.table import Table
from jaxscore.io.tables.table_reader import table_from_rows

# The variable for each word that a section's caption may hold. The first word that matches wins.
_VARIABLES = {
    "assumptions": None,
    "core": "core_inflation",
    "inflation": "inflation",
    "growth": "gdp",
    "unemployment": "unemployment",
}
_ROLLING = ("year_ahead", "two_years_ahead", "five_years_ahead")
_CALENDAR = ("current_year", "next_year", "year_after_next", "long_term")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_BIN = re.compile(r"(?:F(N?\d+_\d+))?(?:T(N?\d+_\d+))?")
# A sum within _ROUNDING of 100 is not reported, and one beyond _FURTHEST of 100 is dropped.
_ROUNDING, _FURTHEST = 0.001, 10.0

EMPTY = "rows held no forecast"
POINT_ONLY = "rows held a point forecast but no histogram"
ZEROS = "histograms were all zeros, and count as missing"
FAR_OFF = f"histograms summed to more than {_FURTHEST:g} from 100, and count as missing"
RENORMALISED = "histograms did not sum to 100, and were renormalised"
NEGATIVE = "histograms held a negative probability, which was set to zero"
REPEATED = "rows repeated another, and were merged"


def read_round(
    data: bytes, source: str, year: int, end_width: float, counts: Counter[str]
) -> dict[tuple[str, str], Answers]:
    """Return the histograms in one round's file, keyed by variable and horizon.

    Rows that are dropped or repaired are added to `counts`, under their cause.
    """
    rows, delimiter = read_rows(data, source, Dialect(), [])
    result = {}
    for variable, section in _sections(rows, source):
        table = table_from_rows(section[0][1], section[1:], source, delimiter)
        for horizon, answers in _answers(table, section[0][0], year, end_width, counts).items():
            result[variable, horizon] = answers
    if not result:
        raise file_error(source, "no section of the survey was found under its caption")
    return result


def _sections(rows: Iterator[Row], source: str) -> Iterator[tuple[str, list[Row]]]:
    """Return each variable with its header and rows, leaving out sections that have no rows."""
    sections: dict[str | None, list[Row]] = {}
    current = None
    for line, cells in rows:
        filled = [cell.strip() for cell in cells if cell.strip()]
        if any(folded(cell) == "targetperiod" for cell in filled[:3]):
            if current is None or current:
                raise file_error(source, "this header has no known caption above it", line)
            current.append((line, cells))
        elif current and (len(filled) > 1 and any(re.match(r"\d{4}", cell) for cell in filled[:3])):
            current.append((line, cells))
        elif word := next((w for w in _VARIABLES if w in " ".join(filled).lower()), None):
            if _VARIABLES[word] in sections:
                raise file_error(source, f"a second section is about {word}", line)
            current = sections[_VARIABLES[word]] = []
        elif current is not None and any(map(str.isdigit, filled[1:])):
            raise file_error(
                source, f"{quoted(filled[0])} is not a target period under a header", line
            )
    return ((name, rows) for name, rows in sections.items() if name and rows[1:])


def first_month(target: str) -> int | None:
    """Return the first month of a period such as 2021, 2021Q3 or 2021Dec, or None for other text.

    Months are counted from January of year 0.
    """
    found = re.fullmatch(rf"(\d{{4}})(?:q([1-4])|({'|'.join(_MONTHS)}))?", target.lower())
    if found is None:
        return None
    month = 3 * int(found[2]) - 3 if found[2] else _MONTHS.index(found[3]) if found[3] else 0
    return 12 * int(found[1]) + month


def _horizons(table: Table, column: int, year: int) -> dict[str, str]:
    """Return the name of the horizon for each target period.

    The rolling horizons are named by their order, because their distance from the round varies.
    """
    months = {}
    for target in dict.fromkeys(table.cells[:, column].tolist()):
        if (month := first_month(target)) is None:
            raise table.cell_error(column, target, "is not a period")
        months[target] = month
    rolling = sorted((target for target in months if not target.isdigit()), key=months.__getitem__)
    horizons = dict(zip(rolling, _ROLLING, strict=False))
    years = (target for target in months if target.isdigit() and int(target) >= year)
    horizons |= {target: _CALENDAR[min(int(target) - year, 3)] for target in years}
    if len(set(horizons.values())) < len(months):
        raise table.error(f"the targets {', '.join(months)} do not suit a round of {year}")
    return horizons


def _bins(
    table: Table, header: int, skipped: set[int], end_width: float
) -> tuple[list[int], np.ndarray]:
    """Return the columns of the bins in increasing order, and the edges of the bins.

    A bin runs from its own lower label to the lower label of the next bin.
    """
    ends = {}
    for column, name in enumerate(table.names):
        if column not in skipped:
            if not name or (found := _BIN.fullmatch(name.upper())) is None:
                raise file_error(
                    table.source, f"{quoted(name)} is not a bin such as F0_5T0_9", header
                )
            low, high = (
                end and float(end.replace("N", "-").replace("_", ".")) for end in found.groups()
            )
            ends[column] = (-np.inf if low is None else low), (np.inf if high is None else high)
    columns = sorted(ends, key=ends.__getitem__)
    lows, highs = np.array([ends[column] for column in columns]).reshape(-1, 2).T
    gaps = lows[1:] - highs[:-1]
    are_adjacent = ((gaps > -1e-9) & (gaps < 0.11)).all()  # The labels have one decimal place.
    if len(columns) < 2 or not are_adjacent or highs[-1] < np.inf or lows[0] > -np.inf:
        raise file_error(
            table.source, "the bins do not cover the line; is a column missing?", header
        )
    return columns, np.r_[lows[1] - end_width, lows[1:], lows[-1] + end_width]


def _answers(
    table: Table, header: int, year: int, end_width: float, counts: Counter[str]
) -> dict[str, Answers]:
    """Return the histograms in one variable's section, keyed by horizon."""
    names = [folded(name) for name in table.names]
    if not {"fctsource", "point"} <= set(names):
        raise file_error(table.source, "the header lacks FCT_SOURCE or POINT", header)
    period, source, point = map(names.index, ("targetperiod", "fctsource", "point"))
    columns, edges = _bins(table, header, {period, source, point}, end_width)
    values = numbers(table, [source, point, *columns])
    for row in np.flatnonzero(~(values[:, 0] % 1 == 0) | np.isinf(values).any(1))[:1]:
        raise table.error("the forecaster is not a whole number, or a value is infinite", row)
    probs, usable = _repaired(values[:, 1], values[:, 2:], counts)
    horizons = _horizons(table, period, year)
    answers = {horizon: Answers(target, edges, {}) for target, horizon in horizons.items()}
    targets, first = table.cells[:, period].tolist(), dict[tuple[str, int], int]()
    for row in np.flatnonzero(usable).tolist():
        forecaster = int(values[row, 0])
        earlier = first.setdefault((targets[row], forecaster), row)
        if earlier != row:
            if not np.array_equal(probs[earlier], probs[row]):
                lines = f"lines {table.lines[earlier]} and {table.lines[row]}"
                raise table.error(f"{lines} give forecaster {forecaster} different histograms")
            counts[REPEATED] += 1
        answers[horizons[targets[row]]].probs[forecaster] = probs[row]
    return answers


def _repaired(
    points: np.ndarray, percentages: np.ndarray, counts: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return probabilities that sum to one, and a mask of the rows that hold a usable histogram.

    A blank cell inside a histogram counts as zero.
    """
    blank, given = np.isnan(percentages).all(1), np.nan_to_num(percentages)
    zeros = ~blank & (given == 0).all(1)
    kept = np.maximum(given, 0)
    usable = np.abs(kept.sum(1) - 100) <= _FURTHEST
    for cause, rows in (
        (EMPTY, blank & np.isnan(points)),
        (POINT_ONLY, blank & ~np.isnan(points)),
        (ZEROS, zeros),
        (FAR_OFF, ~(blank | zeros | usable)),
        (RENORMALISED, usable & (np.abs(given.sum(1) - 100) > _ROUNDING)),
        (NEGATIVE, usable & (given < 0).any(1)),
    ):
        counts[cause] += int(rows.sum())
    return kept / np.where(usable, kept.sum(1), 1)[:, None], usable
