"""Reading the dates, times and leads among labels, for forecasts and observations alike."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.archives.labels import Label, as_numbers, combinations
from jaxscore.io.tables.clean_csv import TEXT
from jaxscore.io.tables.dates import dates, looks_like_date
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import Dialect, file_error
from jaxscore.io.tables.table import Table

VALID_TIME = "valid_time"
PART_OF = "part of"  # the attribute that names the label from which another was split off
UNIT = r"(?P<unit>s|sec|seconds?|min|minutes?|h|hrs?|hours?|d|days?|w|wk|weeks?|months?|years?)"
LEAD_NAME = (
    rf"(lead|leadtime|step|horizon|forecastperiod|predictiontimedelta|forecast(?=hour)|"
    rf"f(?=hr)){UNIT}?"
)
AHEAD = re.compile(rf"([-+]?\d+) {UNIT} ahead\b ?(?P<target>.*)")  # as in 1 wk ahead inc death
CLOCK = r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)?"
ZONE = r"(?: ?(?P<utc>z|utc|gmt)| [a-z]{2,4})?(?: ?(?P<sign>[-+])(?P<h>\d\d?):?(?P<m>\d\d)?)?$"
_WRITTEN_TIME = re.compile(rf"(?:[t_]|,? +(?:at )?){CLOCK}{ZONE}", re.IGNORECASE)
_COMPACT_TIME = re.compile(  # as in 2021031206 or 2021-03-12T0630Z
    rf"(?:(?<=^(?:19|20)\d\d[01]\d[0-3]\d)t?|(?<=^\d{{4}}-\d\d-\d\d)[t ])"
    rf"([0-2]\d)(\d\d)?(\d\d)?(){ZONE}",
    re.IGNORECASE,
)
_SERIAL, _UNIX = re.compile(r"[1-6]\d{4}([.,]\d+)?"), re.compile(r"([3-9]|1\d)\d{8}(\d{3}|\.\d+)?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}


class Times(NamedTuple):
    """The time of each of a label's distinct values."""

    local: np.ndarray  # as written: `datetime64[us]`, or cftime's dates in another calendar
    offsets: np.ndarray  # seconds ahead of UTC, or NaN where none is stated

    @property
    def utc(self) -> np.ndarray:
        """The times in UTC. A time with no stated offset is taken to be in UTC already."""
        shifts = np.nan_to_num(self.offsets).astype("timedelta64[s]")
        return self.local - shifts if shifts.any() else self.local


@dataclass(frozen=True)
class _Days(Table):
    """A table of a label's days, whose errors point to the file that the label came from."""

    label: Label | None = None

    def error(self, cause: str, row: int | None = None, column: int | None = None) -> ValueError:
        assert self.label is not None
        return file_error(self.label.locate(self.lines[row or 0]), cause, column=self.label.name)


def _parts(cell: str) -> tuple[str, float, float]:
    """Return a cell's day as text, its seconds since midnight, and its offset from UTC or NaN."""
    if found := _WRITTEN_TIME.search(cell) or _COMPACT_TIME.search(cell):
        hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
        seconds = 3600 * hour + 60 * int(found[2] or 0) + float((found[3] or "0").replace(",", "."))
        offset = 0 if found["utc"] else np.nan
        if found["sign"]:
            offset = int(found["sign"] + "60") * (60 * int(found["h"]) + int(found["m"] or 0))
        return cell[: found.start()], seconds, offset
    if _SERIAL.fullmatch(cell):  # A spreadsheet stores the time as a fraction of a day.
        return cell[:5], round(float(cell.replace(",", ".")) % 1 * 86400), np.nan
    if _UNIX.fullmatch(cell):
        return "1970-01-01", float(cell) / (1000 if float(cell) > 1e11 else 1), 0
    return cell, 0, np.nan


def read_times(label: Label, dialect: Dialect, numbers: bool = True) -> Times | None:
    """Return the times of the label's values, or None if the label does not hold times.

    With `numbers`, a spreadsheet's serial numbers and Unix times count as times too.
    """
    values, offsets = label.values, np.full(len(label.values), np.nan)
    if values.dtype.kind == "M":
        return Times(values.astype("datetime64[us]"), offsets)
    if len(values) and hasattr(values[0], "calendar"):
        return Times(values, offsets)
    first = label.example.removesuffix(".0")
    is_number = _SERIAL.fullmatch(first) or _UNIX.fullmatch(first)
    if not (numbers if is_number else looks_like_date(_parts(first)[0])):
        return None
    if all(map(_PLAIN_ISO.fullmatch, label.texts)):
        with suppress(ValueError):  # The general reader below names an impossible date.
            return Times(np.array(label.texts, "datetime64[us]"), offsets)
    cells = [text.removesuffix(".0") for text in label.texts]
    present = np.flatnonzero([not is_missing(cell) for cell in cells])
    if is_number and not all(
        _SERIAL.fullmatch(cells[i]) or _UNIX.fullmatch(cells[i]) or looks_like_date(cells[i])
        for i in present
    ):
        return None
    local = np.full(len(cells), "NaT", "datetime64[us]")
    for writer in np.unique(label.writers[present]):  # Each has its own order of day and month.
        own = present[label.writers[present] == writer]
        days, seconds, offsets[own] = zip(*(_parts(cells[i]) for i in own), strict=True)
        column = np.array(days, TEXT)[:, None]
        table = _Days("", [label.name], [], column, own, ",", dialect, [], label=label)
        local[own] = dates(table, 0) + np.round(np.multiply(seconds, 1e6)).astype("timedelta64[us]")
    return Times(local, offsets)


def target_labels(labels: Mapping[str, Label]) -> dict[str, Label]:
    """Return a label for what is forecast, from each label that reads like "1 wk ahead inc death".

    It is named after its source, so `target` gives `target_variable`.
    """
    found = {}
    for source, label in labels.items():
        name, first = f"{source}_variable", AHEAD.match(label.example)
        if first and first["target"] and name not in labels:
            words = [one["target"] if (one := AHEAD.match(text)) else text for text in label.texts]
            values, attrs = np.array(words, object), {PART_OF: source}
            found[name] = replace(label, name=name, values=values, attrs=attrs)
    return found


def with_clock(day: Label, clock: Label) -> Label:
    """Return the label of days with the time of day from another label added to it."""
    codes, a, b = combinations(day, clock)
    days, clocks = [text.partition("T00:00")[0] for text in day.texts], clock.texts
    values = np.array([f"{days[i]} {clocks[j]}".strip() for i, j in zip(a, b, strict=True)], object)
    return Label(day.name, codes, values, day.writers[a], lambda i: day.locate(a[i]))


def read_leads(label: Label, unit: str | None = None) -> tuple[np.ndarray, str | None]:
    """Return the label's values as numbers, and their unit if it is known.

    Cells such as "6 hours" carry their own unit. Otherwise the unit is `unit`, or failing that the
    one in the label's attributes or name. Values that are not numbers become NaN.
    """
    if label.values.dtype.kind == "m":
        return label.values / np.timedelta64(1, "s"), "s"
    cells = [text.lower() for text in label.texts]
    given = [cell for cell in cells if not is_missing(cell)]
    with_units = [
        AHEAD.match(cell) or re.fullmatch(rf"([-+]?[\d.]+) ?{UNIT}", cell) for cell in cells
    ]
    units = {_short_unit(found["unit"]) for found in with_units if found}
    if given and sum(map(bool, with_units)) == len(given):
        amounts = np.array([float(found[1]) if found else np.nan for found in with_units])
        if len(units) == 1:
            return amounts, units.pop()
        if units <= set(_SECONDS):
            lengths = [_SECONDS[_short_unit(one["unit"])] if one else 1 for one in with_units]
            return amounts * lengths, "s"
    if given and all(re.search(r"\d.*[a-z:]|^p", cell) for cell in given):
        durations = pd.to_timedelta(label.texts, errors="coerce")
        if durations.notna().sum() == len(given):
            return durations.total_seconds().to_numpy(), "s"
    named = re.fullmatch(LEAD_NAME, folded(label.name))
    stated = str(unit or label.attrs.get("units") or (named and named["unit"])).lower()
    return as_numbers(label), _short_unit(stated) if re.fullmatch(UNIT, stated) else None


def _short_unit(unit: str) -> str:
    """Return one of s, min, h, d, w, M and Y."""
    return {"mi": "min", "mo": "M", "ye": "Y"}.get(unit[:2], unit[0])


def in_seconds(label: Label) -> np.ndarray | None:
    """Return a label's leads in seconds, or None if their unit is unknown or of no fixed length."""
    amounts, unit = read_leads(label, None)
    return amounts * _SECONDS[unit] if unit in _SECONDS else None


def as_years(label: Label) -> Times | None:
    """Return the first instant of each year, if the label's values are all whole years."""
    years = as_numbers(label)
    if not ((years % 1 == 0) & (years >= 1) & (years <= 9999)).all():
        return None
    local = (years - 1970).astype(int).astype("datetime64[Y]").astype("datetime64[us]")
    return Times(local, np.full(len(years), np.nan))


def valid_times(start: Label, lead: Label, unit: str | None, dialect: Dialect) -> tuple[Label, str]:
    """Return the start plus the lead, and the period that each result stands for.

    The period is "us" for an instant, "D" for a day, "M" for a month or "Y" for a year.
    """
    amounts, unit = read_leads(lead, unit)
    if unit is None:
        cause = f"the unit of the lead, {lead.name}, is not known; pass --lead-unit"
        raise file_error(lead.locate(0), cause)
    for i, text in enumerate(lead.texts):
        if np.isnan(amounts[i]) and not is_missing(text):
            raise file_error(
                lead.locate(i), f"the lead must be a number: {text!r}", None, lead.name
            )
    times = read_times(start, dialect) or (as_years(start) if unit in "MY" else None)
    if times is None:
        cause = f"the start, {start.name}, does not hold dates, so no lead can be added"
        raise file_error(start.locate(0), cause)
    codes, a, b = combinations(start, lead)
    if unit in "MY":
        months = np.array([str(time)[:7] for time in times.local], "datetime64[M]")
        steps = np.floor(amounts) * (12 if unit == "Y" else 1)
        values, period = (months[a] + steps.astype("timedelta64[M]")[b]).astype("M8[s]"), unit
    else:
        steps = np.round(amounts * _SECONDS[unit]).astype("timedelta64[s]")[b]
        values = times.local[a] + (steps.astype(object) if times.local.dtype == object else steps)
        # Leads of 0.5, 1.5, ... days are the middles of days, over which the forecasts are means.
        period = "D" if unit == "d" and (amounts % 1 == 0.5).all() else "us"
        if np.nan_to_num(times.offsets).any():
            values = np.array([*map(_with_offset, values, times.offsets[a])], object)
    valid = replace(start, name=VALID_TIME, codes=codes, values=values, attrs={})
    return replace(valid, writers=start.writers[a], locate=lambda i: start.locate(a[i])), period


def _with_offset(time: np.datetime64, offset: float) -> str:
    hours, minutes = divmod(abs(int(np.nan_to_num(offset))) // 60, 60)
    sign = "-" if offset < 0 else "+"
    return "" if np.isnat(time) else f"{time.astype('M8[s]')}{sign}{hours:02}:{minutes:02}"
