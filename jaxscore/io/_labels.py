"""What labels mean: which are times, and when two are the same."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._clean_csv import TEXT
from jaxscore.io._columns import stripped
from jaxscore.io._dated import is_date_name
from jaxscore.io._dates import dates, looks_like_date
from jaxscore.io._names import exact_name, folded
from jaxscore.io._numbers import is_missing
from jaxscore.io._source import Dialect
from jaxscore.io._table import Table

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
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))? ?([ap])?", re.IGNORECASE)


def word_for(name: str) -> str:
    return _SYNONYMS.get(folded(name), folded(name))


class Times(NamedTuple):
    """The names of the labels that hold a forecast's start, its lead and its valid time."""

    start: str | None
    lead: str | None
    valid: str | None

    @classmethod
    def of(
        cls, labels: Mapping[str, Mapping[str, Any]], start: str | None, on_grid: bool
    ) -> "Times":
        """From the labels' names and attributes. Beside a lead, a grid's time is its start."""

        def find(standard: str, pattern: str) -> str | None:
            stated = (name for name, a in labels.items() if a.get("standard_name") == standard)
            return next(stated, next((n for n in labels if re.fullmatch(pattern, folded(n))), None))

        names = list(labels)
        first = exact_name(start, names) if start else find("forecast_reference_time", _START)
        lead, valid = find("forecast_period", _LEAD), find("time", _VALID)
        plain = next(
            (name for name in names if is_date_name(name) and name not in (first, valid)), None
        )
        if on_grid and lead and not first:
            first, plain = plain, None
        valid = None if valid == first else valid
        return cls(first, lead, valid or (None if first and lead else plain))

    @classmethod
    def named(cls, names: Iterable[str], start: str | None = None) -> "Times":
        """From the names of a table's columns, which have no attributes."""
        return cls.of({name: {} for name in names}, start, on_grid=False)

    @property
    def is_summed(self) -> bool:
        """Whether the valid time must be found as the start plus the lead."""
        return self.valid is None and None not in (self.start, self.lead)


def as_times(values: np.ndarray, name: str, dialect: Dialect) -> np.ndarray | None:
    """As NumPy's times, in UTC where they have an offset; None if they are no times."""
    if values.dtype.kind == "M":
        return values.astype("datetime64[s]")
    codes, distinct = pd.factorize(stripped(values).ravel())
    text = np.array([re.sub(r"\.0$", "", str(one)) for one in distinct], TEXT)
    present = np.array([not is_missing(cell) for cell in text], bool)
    cells, times = text[present].tolist(), np.full(len(text) + 1, "NaT", "datetime64[s]")
    if cells and all(
        re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d([0-2]\d(\d\d){0,2})", a) for a in cells
    ):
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
    if (found := _CLOCK.search(cell)) is None:
        return 0
    hour = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return 3600 * hour + 60 * int(found[2]) + int(found[3] or 0)


def valid_times(
    start: np.ndarray, lead: np.ndarray, times: Times, unit: str | None, dialect: Dialect
) -> tuple[np.ndarray, str]:
    """The start plus the lead, and what each stands for: "s", a day "D" or a month "M"."""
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
    """The unit is the one given, or else that in the cells, or in the label's name."""
    codes, distinct = pd.factorize(lead.ravel(), use_na_sentinel=False)
    cells = [str(cell).lower() for cell in distinct]
    if lead.dtype == object and all(
        re.search(r"[a-z:]", cell) and "month" not in cell for cell in cells
    ):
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


def keys_of(
    values: np.ndarray, name: str, dialect: Dialect, period: str | None = None
) -> np.ndarray:
    """Text that is equal where labels mean the same; empty where one is missing.

    With a `period`, the labels are times, which are cut to it.
    """
    codes, distinct = pd.factorize(values.ravel())
    distinct, keys = np.asarray(distinct), None
    if distinct.size and hasattr(distinct[0], "calendar"):
        keys = [one.isoformat() for one in distinct]
    elif period or distinct.dtype.kind == "M":
        times = as_times(distinct, name, dialect)
        keys = None if times is None else [str(one).removeprefix("NaT") for one in times]
    if keys is None:
        is_longitude = word_for(name) == "lon"
        keys = [_key(one, is_longitude) for one in stripped(distinct)]
    else:
        keys = [
            key[: {"M": 7, "D": 10}.get(period or "", 19)].removesuffix("T00:00:00") for key in keys
        ]
    return np.array([*keys, ""], object)[codes].reshape(values.shape)


def _key(label: Any, is_longitude: bool) -> str:
    """Whole numbers are exact, and others are equal to float32 rounding."""
    text = str(label)
    if re.fullmatch(r"[-+]?\d+(\.0*)?", text):
        whole = int(text.partition(".")[0])
        return str(whole % 360 if is_longitude else whole)
    if re.fullmatch(r"[-+]?\d*\.\d+(e[-+]?\d+)?|[-+]?\de[-+]\d+", text):
        number = np.float32(round(float(text) % 360, 4) if is_longitude else round(float(text), 9))
        return str(number).removesuffix(".0")
    return text
