"""Dates as people write them. The order of day, month and year is decided for a whole column."""

import datetime
import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._source import option, quoted
from jaxscore.io._table import Table

# English, German, French, Spanish, Italian, Portuguese, Dutch and Polish, without accents.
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
    if name[:length] != "jui"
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
    fields: tuple[str, ...]
    orders: tuple[str, ...]  # those that its form allows

    def date(self, order: str, latest_year: int) -> datetime.date | None:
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
    if len(cell) > 60 or re.fullmatch(r"-?\d{1,5}(\.\d*)?", cell):
        return None
    text = "".join(
        c for c in unicodedata.normalize("NFKD", cell.lower()) if not unicodedata.combining(c)
    )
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


def _counted(cell: str) -> _Parts | None:
    """A spreadsheet's serial day, or Unix time in seconds or milliseconds."""
    if re.fullmatch(r"[1-6]\d{4}(?:[.,]\d+)?", cell):
        day = _SPREADSHEET_EPOCH + datetime.timedelta(int(cell[:5]))
    elif _UNIX_TIME.fullmatch(cell):
        seconds = int(cell[:-3] if len(cell) > 10 else cell)
        day = datetime.datetime.fromtimestamp(seconds, datetime.UTC).date()
    else:
        return None
    return _Parts(tuple(day.isoformat().split("-")), ("ymd",))


def looks_like_date(cell: str) -> bool:
    return _parts(cell) is not None


def dates(table: Table, column: int) -> np.ndarray:
    """The column as days. A timestamp keeps the day that is written, unless a zone is given."""
    text = table.text(column)
    if (days := _iso_days(text)) is not None:
        return days
    if (days := _in_time_zone(table, text.tolist())) is not None:
        return days
    days = _written_days(table, column)
    steps = np.diff(days.astype(int))
    goes_both_ways = min((steps < 0).sum(), (steps > 0).sum()) > len(steps) / 50
    if _SHORT_MONTH.fullmatch(text[0]) and goes_both_ways:
        raise table.fault(
            f"{quoted(text[0])} may hold a day or a year; write the year in full", 0, column
        )
    return days


def _iso_days(text: np.ndarray) -> np.ndarray | None:
    """The quick way, for dates that a program wrote."""
    if not ((np.strings.str_len(text) == 10) & (np.strings.find(text, "-") == 4)).all():
        return None
    try:
        return np.array(text.tolist(), "datetime64[D]")
    except ValueError:
        return None


def _in_time_zone(table: Table, cells: list[str]) -> np.ndarray | None:
    """The local days of instants. Without a zone, it notes stamps in UTC that look a day out."""
    if all(map(_UNIX_TIME.fullmatch, cells)):
        seconds = [int(cell[:-3] if len(cell) > 10 else cell) for cell in cells]
        instants, in_utc = pd.to_datetime(seconds, unit="s", utc=True), True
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
    if (
        in_utc
        and ((instants.hour >= 22) | ((instants.hour > 0) & (instants.day_of_week > 4))).any()
    ):
        table.notices.append(
            f"{table.source}: the times are in UTC, whose days may not be the market's. For its "
            f"own, pass its zone, as in {option('timezone', 'Europe/Paris')}."
        )
    return None


def _written_days(table: Table, column: int) -> np.ndarray:
    cells = table.text(column).tolist()

    def refuse(cell: str, cause: str) -> ValueError:
        return table.fault(f"{quoted(cell)} {cause}", cells.index(cell), column)

    parts = {}
    for cell in dict.fromkeys(cells):
        if (found := _parts(cell) or _counted(cell)) is None:
            raise refuse(cell, "is not a date")
        parts[cell] = found
    chosen, latest = table.dialect.date_order, datetime.date.today().year + 1
    orders = (
        [chosen] if chosen else _ORDERS if any(p.orders[1:] for p in parts.values()) else ["ymd"]
    )
    readings = {order: [one.date(order, latest) for one in parts.values()] for order in orders}
    valid = {o: np.array(days, "datetime64[D]") for o, days in readings.items() if None not in days}
    if not valid:
        order, tried = min(readings.items(), key=lambda pair: pair[1].count(None))
        raise refuse(
            list(parts)[tried.index(None)],
            f"is not a valid date ({order})" if orders[1:] or chosen else "is not a valid date",
        )
    (order, days), *others = _plausible(valid).items()
    for other, rival in others:
        if (days != rival).any():
            i = int((days != rival).argmax())
            raise refuse(
                list(parts)[i],
                f"may be {days[i]} or {rival[i]}; pass {option('date_order', order)} or "
                f"--date-order {other}",
            )
    place = {cell: i for i, cell in enumerate(parts)}
    return days[[place[cell] for cell in cells]]


def _plausible(readings: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """With two-digit years, taking the day for the year makes the dates leap about."""
    travel = {order: np.abs(np.diff(days.astype(int))).sum() for order, days in readings.items()}
    year_last = min((value for order, value in travel.items() if order != "ymd"), default=np.inf)
    year_first = travel.get("ymd", np.inf)
    if 5 * year_last < year_first:
        return {order: days for order, days in readings.items() if order != "ymd"}
    return {"ymd": readings["ymd"]} if 5 * year_first < year_last else readings
