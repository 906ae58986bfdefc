"""Interpreting the labels of forecasts: which ones are times, and when two labels are equal."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.tables.clean_csv import TEXT
from jaxscore.io.tables.columns import stripped
from jaxscore.io.tables.dated import is_date_name
from jaxscore.io.tables.dates import dates, looks_like_date
from jaxscore.io.tables.names import exact_name, folded
from jaxscore.io.tables.numbers import is_missing
from jaxscore.io.tables.source import Dialect
from jaxscore.io.tables.table import Table

Attributes = Mapping[str, Mapping[str, object]]
"""The NetCDF attributes of each label, keyed by the label's name."""

VALID_TIME = "valid_time"
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_UNIT = r"(?P<unit>s|sec|seconds?|min|minutes?|h|hrs?|hours?|d|days?|w|wk|weeks?|months?)"
_START = (
    r"(init|initiali[sz]ation|start|reference|ref|origin|issued?|base|run|"
    r"forecastreference)(time|date|datetime)?|forecastdate"
)
_LEAD = (
    rf"(lead|leadtime|step|horizon|forecastperiod|predictiontimedelta|forecast(?=hour)|"
    rf"f(?=hr)){_UNIT}?"
)
_VALID = r"(valid|verification|verifying|targetend)(time|date|datetime)?|target(time|date)"
_SYNONYMS = {"latitude": "lat", "longitude": "lon", "long": "lon"}
_COMPACT_TIME = re.compile(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d(\d\d){0,2})")  # such as 2021031206
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))? ?([ap])?", re.IGNORECASE)


def standard_word(name: str) -> str:
    """Return a folded name, with the usual spellings of latitude and longitude made the same."""
    return _SYNONYMS.get(folded(name), folded(name))


class Times(NamedTuple):
    """The names of the labels that hold a forecast's start time, lead time and valid time."""

    start: str | None
    lead: str | None
    valid: str | None

    @classmethod
    def of(cls, labels: Attributes, start: str | None, on_grid: bool) -> "Times":
        """Find the times from a mapping of each label's name to its NetCDF attributes.

        `start` is the user's choice of label for the start. A label that is simply called "time" or
        "date" is normally the valid time. On a grid with a lead and no other start, it is the
        start.
        """

        def find(standard: str, pattern: str) -> str | None:
            stated = (name for name, a in labels.items() if a.get("standard_name") == standard)
            return next(stated, next((n for n in labels if re.fullmatch(pattern, folded(n))), None))

        names = list(labels)
        first = exact_name(start, names) if start else find("forecast_reference_time", _START)
        lead, valid = find("forecast_period", _LEAD), find("time", _VALID)
        plain = next((n for n in names if is_date_name(n) and n not in (first, valid)), None)
        if on_grid and lead and not first:
            first, plain = plain, None
        valid = None if valid == first else valid
        return cls(first, lead, valid or (None if first and lead else plain))

    @classmethod
    def named(cls, names: Iterable[str], start: str | None = None) -> "Times":
        """Find the times from the names of a table's columns, which have no attributes."""
        return cls.of({name: {} for name in names}, start, on_grid=False)

    @property
    def needs_valid_time(self) -> bool:
        """True if the valid time must be computed as the start plus the lead."""
        return self.valid is None and None not in (self.start, self.lead)


def as_times(values: np.ndarray, name: str, dialect: Dialect) -> np.ndarray | None:
    """Return the labels as `datetime64[s]`, or None if they are not times.

    ISO 8601 times that have an offset are converted to UTC.
    """
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    codes, distinct = pd.factorize(stripped(values).ravel())
    text = np.array([re.sub(r"\.0$", "", str(one)) for one in distinct], TEXT)
    present = np.array([not is_missing(cell) for cell in text], bool)
    cells, times = text[present].tolist(), np.full(len(text) + 1, "NaT", "datetime64[s]")
    if cells and all(map(_COMPACT_TIME.fullmatch, cells)):
        found = pd.to_datetime([cell.ljust(14, "0") for cell in cells], format="%Y%m%d%H%M%S")
    elif not (cells and looks_like_date(cells[0])):
        return None
    else:
        found = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").tz_localize(None)
        if found.hasnans or not all(re.match(r"\d{4}-", cell) for cell in cells):
            column, no_lines = text[present, None], np.zeros(len(cells), int)
            table = Table("The labels", [name], [], column, no_lines, ",", dialect, [])
            found = dates(table, 0) + np.array([*map(_time_of_day, cells)], "timedelta64[s]")
    times[:-1][present] = np.asarray(found)
    return times[codes].reshape(values.shape)


def _time_of_day(cell: str) -> int:
    """Return the seconds since midnight of the clock time in a cell, or 0 if it has none."""
    if (found := _CLOCK.search(cell)) is None:
        return 0
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return 3600 * hour + 60 * int(found[2]) + int(found[3] or 0)


def valid_times(
    start: np.ndarray, lead: np.ndarray, times: Times, unit: str | None, dialect: Dialect
) -> tuple[np.ndarray, str]:
    """Return the start plus the lead, and the period that each result stands for.

    The period is "s" for an instant, "D" for a day or "M" for a month.
    """
    if lead.dtype.kind == "m":
        amounts, unit = lead / np.timedelta64(1, "s"), "s"
    else:
        amounts, unit = _amounts(lead, str(times.lead), unit)
    own_calendar = start.dtype == object and hasattr(start.flat[0], "calendar")
    first = start if own_calendar else as_times(start, str(times.start), dialect)
    if first is None:
        raise ValueError(f"The start, {times.start}, does not hold dates, so no lead can be added.")
    if unit.startswith("month"):
        months = np.vectorize(lambda a: str(a)[:7], ["datetime64[M]"])(first)
        return (months + np.floor(amounts).astype("timedelta64[M]")).astype("datetime64[s]"), "M"
    seconds = _SECONDS[unit[:3] if unit.startswith("min") else unit[0]]
    steps = np.round(amounts * seconds).astype("timedelta64[s]")
    # Leads of 0.5, 1.5, ... days are the middles of days, over which the forecasts are means.
    period = "D" if unit[0] == "d" and (amounts % 1 == 0.5).all() else "s"
    return first + (steps.astype(object) if own_calendar else steps), period


def _amounts(lead: np.ndarray, name: str, unit: str | None) -> tuple[np.ndarray, str]:
    """Return the leads as numbers, and their unit.

    Cells such as "6 hours" carry their own unit. Otherwise the unit is `unit`, or failing that the
    one in the label's name.
    """
    codes, distinct = pd.factorize(lead.ravel(), use_na_sentinel=False)
    cells = [str(cell).lower() for cell in distinct]
    are_durations = all(re.search(r"[a-z:]", cell) and "month" not in cell for cell in cells)
    if lead.dtype == object and are_durations:
        return pd.to_timedelta(cells).total_seconds().to_numpy()[codes].reshape(lead.shape), "s"
    named = re.fullmatch(_LEAD, folded(name))
    unit = (unit or (named and named["unit"]) or "").lower()
    if not re.fullmatch(_UNIT, unit):
        raise ValueError(f"The unit of the lead, {name}, is not known; pass --lead-unit.")
    try:
        amounts = np.array([np.nan if is_missing(cell) else float(cell) for cell in cells])
    except ValueError as error:
        raise ValueError(f"The lead, {name}, must be a number: {error}.") from None
    return amounts[codes].reshape(lead.shape), unit


def label_keys(
    values: np.ndarray, name: str, dialect: Dialect, period: str | None = None
) -> np.ndarray:
    """Return text keys that are equal where labels mean the same, and empty for missing labels.

    If a `period` is given, the labels are times, and they are truncated to that period.
    """
    codes, distinct = pd.factorize(values.ravel())
    distinct, keys = np.asarray(distinct), None
    if distinct.size and hasattr(distinct[0], "calendar"):
        keys = [one.isoformat() for one in distinct]
    elif period or distinct.dtype.kind == "M":
        times = as_times(distinct, name, dialect)
        keys = None if times is None else [str(one).removeprefix("NaT") for one in times]
    if keys is None:
        is_longitude = standard_word(name) == "lon"
        keys = [_key(one, is_longitude) for one in stripped(distinct)]
    else:
        length = {"M": 7, "D": 10}.get(period or "", 19)  # the characters of ISO 8601 to keep
        keys = [key[:length].removesuffix("T00:00:00") for key in keys]
    return np.array([*keys, ""], object)[codes].reshape(values.shape)


def _key(label: object, is_longitude: bool) -> str:
    """Return one label's key. Whole numbers stay exact, and others are rounded to float32."""
    text = str(label)
    if re.fullmatch(r"[-+]?\d+(\.0*)?", text):
        whole = int(text.partition(".")[0])
        return str(whole % 360 if is_longitude else whole)
    if re.fullmatch(r"[-+]?\d*\.\d+(e[-+]?\d+)?|[-+]?\de[-+]\d+", text):
        number = np.float32(round(float(text) % 360, 4) if is_longitude else round(float(text), 9))
        return str(number).removesuffix(".0")
    return text
