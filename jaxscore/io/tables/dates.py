"""Reading dates as people write them.

The order of day, month and year is decided for a whole column, and a column that is ambiguous
raises an error. NumPy and pandas parse the ISO 8601 forms. The other forms are parsed here, because
pandas and dateutil silently read 01/02/2021 as January, take the 24 in Feb-24 for a day, and know
only the English names of months.
"""

import datetime
import re
import unicodedata
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io.tables.source import option_hint
from jaxscore.io.tables.table import Table

# The months in English, German, French, Spanish, Italian, Portuguese, Dutch and Polish.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari styczen stycznia",
    "february februar fevrier febrero febbraio fevereiro februari luty lutego",
    "march marz maerz mrz mars marzo marco maart mrt marzec marca",
    "april avril abril aprile kwiecien kwietnia",
    "may mai mayo maggio maio mei maj maja",
    "june juni juin junio giugno junho czerwiec czerwca",
    "july juli juillet julio luglio julho lipiec lipca",
    "august aout agosto augustus sierpien sierpnia",
    "september septembre septiembre settembre setembro wrzesien wrzesnia",
    "october oktober octobre octubre ottobre outubro pazdziernik pazdziernika",
    "november novembre noviembre novembro listopad listopada",
    "december dezember decembre diciembre dicembre dezembro grudzien grudnia",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # which could be juin or juillet
}
_TIME = re.compile(
    r"(?:[t_]|,? +(?:at )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?"
    r"(?: ?[a-z]{1,4})?(?: ?[-+]\d\d?(?::?\d\d)?)?$|(?<=\d{8})t\d{4,6}(?:z|[-+]\d{4})?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_SHORT_MONTH = re.compile(r"([a-z]{3})-(\d\d)", re.IGNORECASE)  # a spreadsheet's Jan-24
_UNIX_TIME = re.compile(r"(?:[3-9]\d{8}|1\d{9})(?:000)?")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ][\d:.]+ ?(Z|UTC|GMT|[-+]\d\d:?\d\d)")
_ORDERS = ("ymd", "dmy", "mdy")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)


class _Parts(NamedTuple):
    """The three numbers of a date as they are written, and the orders they could be in."""

    fields: tuple[str, ...]
    orders: tuple[str, ...]  # the orders, such as "dmy", that the form of the fields allows

    def date(self, order: str, latest_year: int) -> datetime.date | None:
        """Return the date that the fields mean in `order`, or None if that is not valid.

        Fields that allow only one order ignore `order`. A two-digit year is placed in the hundred
        years that end with `latest_year`.
        """
        order = self.orders[0] if len(self.orders) == 1 else order
        if order not in self.orders:
            return None
        year, month, day = (self.fields[order.index(letter)] for letter in "ymd")
        full = int(year) if len(year) == 4 else latest_year - (latest_year - int(year)) % 100
        try:
            return datetime.date(full, int(month), int(day))
        except ValueError:
            return None


def _parts(cell: str) -> _Parts | None:
    """Return the fields of a written date, or None if the cell is not one.

    Any weekday or time of day is dropped. A month or a quarter stands for its first day.
    """
    if len(cell) > 60 or re.fullmatch(r"-?\d{1,5}(\.\d*)?", cell):
        return None
    letters = unicodedata.normalize("NFKD", cell.lower())
    text = "".join(filterfalse(unicodedata.combining, letters))
    text = _WEEKDAY.sub("", _TIME.sub("", text.strip("'=\"")))
    if found := re.fullmatch(r"([12]\d{3})([01]\d)([0-3]\d)(?:\.0|\d{4}|\d{6})?", text):
        return _Parts(found.groups(), ("ymd",))
    if found := re.fullmatch(r"(\d{4})[- ]?q([1-4])", text):
        return _Parts((found[1], str(3 * int(found[2]) - 2), "1"), ("ymd",))
    if found := re.fullmatch(r"(\d{4})[-/m:](\d\d?)|((?:18|19|20)\d\d)(0[1-9]|1[0-2])", text):
        return _Parts((*filter(None, found.groups()), "1"), ("ymd",))
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _Parts((found[2], found[1], "1"), ("ymd",))
    if (found := _SHORT_MONTH.fullmatch(text)) and found[1] in _MONTHS:
        return _Parts((found[2], str(_MONTHS[found[1]]), "1"), ("ymd",))
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th|er)\b| (?:de|of)(?= )", "", text)
    if not re.fullmatch(r"[a-z\d][-/., a-z\d年月日]*", text):
        return None
    fields = re.findall(r"[a-z]+|\d+", text)
    words = [i for i, field in enumerate(fields) if field.isalpha()]
    if len(words) > 1 or (words and fields[words[0]] not in _MONTHS):
        return None
    if words:
        fields[words[0]] = str(_MONTHS[fields[words[0]]])
        if len(fields) == 2 and len(fields[1 - words[0]]) == 4:
            return _Parts((fields[1 - words[0]], fields[words[0]], "1"), ("ymd",))
    if len(fields) != 3:
        return None
    orders = tuple(
        order
        for order in _ORDERS
        if len(fields[order.index("y")]) in (2, 4)
        and max(len(fields[order.index(letter)]) for letter in "md") <= 2
        and words in ([], [order.index("m")])
    )
    return _Parts(tuple(fields), orders) if orders else None


def _unix_seconds(cell: str) -> int:
    """Return the seconds of a Unix time that is written in seconds or milliseconds."""
    return int(cell[:-3] if len(cell) > 10 else cell)


def _serial_date(cell: str) -> _Parts | None:
    """Return the date of a spreadsheet's serial day number or a Unix time, or else None."""
    if re.fullmatch(r"[1-6]\d{4}(?:[.,]\d+)?", cell):
        day = _SPREADSHEET_EPOCH + datetime.timedelta(int(cell[:5]))
    elif _UNIX_TIME.fullmatch(cell):
        day = datetime.datetime.fromtimestamp(_unix_seconds(cell), datetime.UTC).date()
    else:
        return None
    return _Parts(tuple(day.isoformat().split("-")), ("ymd",))


def looks_like_date(cell: str) -> bool:
    """Return whether the cell has the form of a written date."""
    return _parts(cell) is not None


def dates(table: Table, column: int) -> np.ndarray:
    """Return the column as an array of `datetime64[D]`.

    A timestamp keeps the day that is written in it, unless the dialect names a time zone.
    """
    text = table.text(column)
    if (days := _iso_days(text)) is not None:
        return days
    if (days := _in_time_zone(table, text.tolist())) is not None:
        return days
    days = _written_days(table, column)
    steps = np.diff(days.astype(int))
    goes_both_ways = min((steps < 0).sum(), (steps > 0).sum()) > len(steps) / 50
    if _SHORT_MONTH.fullmatch(text[0]) and goes_both_ways:
        raise table.cell_error(column, text[0], "may hold a day or a year; write the year in full")
    return days


def _iso_days(text: np.ndarray) -> np.ndarray | None:
    """Return the days quickly if every cell has the form 2021-03-12, and otherwise None."""
    if not ((np.strings.str_len(text) == 10) & (np.strings.find(text, "-") == 4)).all():
        return None
    try:
        return np.array(text.tolist(), "datetime64[D]")
    except ValueError:
        return None


def _in_time_zone(table: Table, cells: list[str]) -> np.ndarray | None:
    """Return the days of timestamps in the dialect's time zone, or None if that does not apply.

    If no zone was given, add a notice when UTC timestamps look as if they fall on the wrong day.
    """
    if all(map(_UNIX_TIME.fullmatch, cells)):
        instants, in_utc = pd.to_datetime([*map(_unix_seconds, cells)], unit="s", utc=True), True
    elif all(found := [*map(_STAMP.fullmatch, cells)]):
        written = [re.sub(" ?(UTC|GMT)", "Z", cell) for cell in cells]
        instants = pd.to_datetime(written, format="ISO8601", utc=True, errors="coerce")
        in_utc = not any(one[1].strip("+-:0ZUTCGM") for one in found if one)
    else:
        return None
    if instants.hasnans:
        return None
    if zone := table.dialect.timezone:
        return instants.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[D]")
    is_late = instants.hour >= 22
    if in_utc and (is_late | ((instants.hour > 0) & (instants.day_of_week > 4))).any():
        table.notices.append(
            f"{table.source}: the times are in UTC, so their dates may not be the market's. "
            f"Pass the market's time zone, as in {option_hint('timezone', 'Europe/Paris')}."
        )
    return None


def _written_days(table: Table, column: int) -> np.ndarray:
    """Return the days in the one order of day, month and year that fits the whole column."""
    cells = table.text(column).tolist()
    parts = {}
    for cell in dict.fromkeys(cells):
        if (found := _parts(cell) or _serial_date(cell)) is None:
            raise table.cell_error(column, cell, "is not a date")
        parts[cell] = found
    chosen, latest = table.dialect.date_order, datetime.date.today().year + 1
    has_choice = any(one.orders[1:] for one in parts.values())
    orders = [chosen] if chosen else _ORDERS if has_choice else ["ymd"]
    readings = {order: [one.date(order, latest) for one in parts.values()] for order in orders}
    valid = {o: np.array(days, "datetime64[D]") for o, days in readings.items() if None not in days}
    if not valid:
        order, tried = min(readings.items(), key=lambda pair: pair[1].count(None))
        cause = f"is not a valid date ({order})" if has_choice or chosen else "is not a valid date"
        raise table.cell_error(column, list(parts)[tried.index(None)], cause)
    (order, days), *others = _plausible(valid).items()
    for other, rival in others:
        for i in np.flatnonzero(days != rival)[:1]:
            choice = f"{option_hint('date_order', order)} or --date-order {other}"
            cause = f"may be {days[i]} or {rival[i]}; pass {choice}"
            raise table.cell_error(column, list(parts)[i], cause)
    place = {cell: i for i, cell in enumerate(parts)}
    return days[[place[cell] for cell in cells]]


def _plausible(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the readings, without any that confuse the day with a two-digit year.

    That mistake makes consecutive dates jump by years, so such a reading covers a far greater total
    distance than the right one.
    """
    travel = {order: np.abs(np.diff(days.astype(int))).sum() for order, days in readings.items()}
    year_last = min((value for order, value in travel.items() if order != "ymd"), default=np.inf)
    year_first = travel.get("ymd", np.inf)
    if 5 * year_last < year_first:
        return {order: days for order, days in readings.items() if order != "ymd"}
    return {"ymd": readings["ymd"]} if 5 * year_first < year_last else readings
