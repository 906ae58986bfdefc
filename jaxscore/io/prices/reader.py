"""Reading a file of daily prices into one series per asset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.core.warn import warn
from jaxscore.io.prices.columns import price_columns, ticker_column
from jaxscore.io.tables.columns import stripped
from jaxscore.io.tables.dated import date_column, dated_blocks, sort_by_date
from jaxscore.io.tables.dates import dates
from jaxscore.io.tables.names import folded
from jaxscore.io.tables.numbers import numbers
from jaxscore.io.tables.source import Dialect, FilePath, option_hint
from jaxscore.io.tables.table import Table
from jaxscore.io.tables.table_reader import read_table

_SPLITS = np.log([1.5, 2, 3, 4, 5])
_NEAR_A_SPLIT = 0.04  # an ordinary day's log return
_WHOLE_CODES = (-66, -77, -88, -99, -999, -9999, -99999)
_CODES = (*_WHOLE_CODES, -99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99)


class Asset(NamedTuple):
    """One asset's series without its missing days, with the file and line of each value."""

    name: str
    values: pd.Series
    source: str
    lines: pd.Series


def read_prices(
    path: FilePath,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    timezone: str | None = None,
    missing: Sequence[float] | float = (),
) -> pd.DataFrame:
    """Read a file of daily prices into a table with one column per asset.

    The file may be CSV, gzipped CSV or .xlsx. It may have one column per asset, or one row per date
    and ticker. It may also be the download for a single asset, in which case the adjusted close is
    preferred to the close. A jump in price that looks like an unadjusted stock split gives a
    warning. You need the options only when an error or a notice asks for one.

    Args:
        path: The file to read.
        date_order: The order of day, month and year in the dates: "dmy", "mdy" or "ymd".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of the text, such as "cp1250".
        sheet: The name of a workbook's sheet. For a text file with several tables, the number of
            one table or words from its caption. The default is the first.
        timezone: The market's time zone, such as "Europe/Paris". Timestamps that are in UTC or have
            an offset are converted to this zone before their dates are taken.
        missing: One or more numbers that mark a missing value, such as -99.99.

    Returns:
        A DataFrame of shape `(dates, assets)`, indexed by date from the oldest. A missing price is
        NaN, and dates without any price are left out. Its `attrs["notices"]` lists what the reader
        chose or skipped.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ACME.csv")
    ...     _ = path.write_text("Datum;Schluss\\n15.03.2021;1.240,25\\n12.03.2021;1.234,50")
    ...     print(read_prices(path)["ACME"].tolist())
    [1234.5, 1240.25]
    """
    table = read_table(path, Dialect(encoding, decimal, date_order, sheet, timezone))
    assets = assets_in(table, np.ravel(missing).tolist())
    frame = pd.concat({asset.name: asset.values for asset in assets}, axis=1, sort=True)
    frame.attrs["notices"] = table.notices
    for asset in assets:
        if (message := split_warning(asset)) is not None:
            warn(message)
    return frame


def assets_in(table: Table, missing: Sequence[float], *, returns: bool = False) -> list[Asset]:
    """Return the assets in a table, treating the numbers in `missing` as missing values.

    With `returns`, the table may have no dates, and its rows are then numbered from 1.
    """
    blocks = dated_blocks(table) if ticker_column(table) is None else []
    if len(blocks) < 2:
        return _assets_in_block(table, missing, returns, alone=False)
    parts = (table.part(slice(None), block) for block in blocks)
    assets = [
        asset for part in parts for asset in _assets_in_block(part, missing, returns, alone=True)
    ]
    if len({asset.name for asset in assets}) < len(assets):
        raise table.error("assets with separate dates have the same name; give each its own name")
    return assets


def _values(table: Table, columns: list[int], missing: Sequence[float]) -> np.ndarray:
    """Return the columns as numbers, with NaN for missing values.

    The files of CRSP, the Center for Research in Security Prices, have two conventions of their
    own. A letter marks a missing return, and a minus sign marks a price that is the midpoint of a
    quote.
    """
    for column in columns:
        if folded(table.names[column]) == "ret" and np.isin(table.text(column), [*"ABCDE"]).any():
            table = table.part(slice(None), range(len(table.names)))
            table.cells[np.isin(table.cells[:, column], [*"ABCDE"]), column] = ""
    values = numbers(table, columns)
    for own, column in zip(values.T, columns, strict=True):
        for code in missing:
            own[own == code] = np.nan
        lowest = np.fmin.reduce(own)
        if lowest == -np.inf or np.fmax.reduce(own) == np.inf:
            raise table.error("the value is infinite", np.isinf(own).argmax(), column)
        if folded(table.names[column]) == "prc" and (own < 0).any():
            table.notices.append(
                f"{table.source}: dropped the minus that marks a quote's midpoint."
            )
            own[:] = np.abs(own)
        elif lowest <= max(_CODES):
            _require_no_missing_codes(table, column, own)
    return values


def _require_no_missing_codes(table: Table, column: int, values: np.ndarray) -> None:
    """Raise an error if the column holds a usual code for a missing value, such as -99.99.

    The number is accepted if other values lie near it, as returns in basis points may.
    """
    coded = np.isin(values, _CODES)
    lowest = np.nanquantile(np.append(values[~coded], 0), 0.01)
    for row in np.flatnonzero(coded & (values < 3 * lowest))[:1]:
        code = f"{values[row]:g}"
        advice = option_hint("missing", code).replace(" ", "=", 1).replace("'", "")
        raise table.error(f"{code} looks like a missing-value code; pass {advice}", row, column)


def _assets_in_block(
    table: Table, missing: Sequence[float], returns: bool, alone: bool
) -> list[Asset]:
    """Return the assets in a table that has at most one column of dates."""
    dated, tickers = date_column(table), ticker_column(table)
    if dated is None and not returns:
        raise table.error(f"none of the columns holds dates: {', '.join(table.names[:20])}")
    columns = price_columns(table, {dated, tickers}, returns, alone=alone or tickers is not None)
    if not columns:
        raise table.error(f"none of the columns holds prices: {', '.join(table.names[:20])}")
    values = _values(table, list(columns.values()), missing)
    present = np.flatnonzero(~np.isnan(values).all(1))
    if not present.size:
        raise table.error(f"{', '.join(list(columns)[:20])} has no values")
    skipped = len(values) - len(present)
    if skipped and not alone:
        table.notices.append(f"{table.source}: skipped {skipped:,} row(s) without a value.")
    days = np.arange(1, len(values) + 1)
    if dated is not None:
        days = days.astype("datetime64[D]")
        days[present] = dates(table.part(present, [dated]), 0) if skipped else dates(table, dated)
    groups = [(list(columns), present)]
    if tickers is not None and len(columns) == 1 and dated is not None:
        names = stripped(table.text(tickers)[present].astype(object)).tolist()
        if "" in names:
            raise table.error("the name is missing", present[names.index("")], tickers)
        rows_of = pd.Series(present).groupby(names, sort=False)
        groups = [([str(name)], rows.to_numpy()) for name, rows in rows_of]
    assets = []
    for names, rows in groups:
        frame, lines = sort_by_date(table, rows, days, values, names)
        for name, own in frame.items():
            assets.append(Asset(name, own.dropna() if own.hasnans else own, table.source, lines))
    return assets


def split_warning(asset: Asset) -> str | None:
    """Return a warning if a jump in price looks like an unadjusted stock split, or else None."""
    prices = asset.values.to_numpy()
    with np.errstate(all="ignore"):
        ratios = prices[1:] / prices[:-1]
    if 0.7 < ratios.min(initial=1) <= ratios.max(initial=1) < 1.4:
        return None
    positive = asset.values[prices > 0]
    jumps = np.abs(np.diff(np.log(positive.to_numpy())))
    like_a_split = (np.abs(jumps[:, None] - _SPLITS).min(1) < _NEAR_A_SPLIT) | (jumps > _SPLITS[-1])
    found = np.flatnonzero(like_a_split)
    if not found.size:
        return None
    day, (before, after) = positive.index[found[0] + 1], positive.iloc[found[0] : found[0] + 2]
    more = f" There are {found.size - 1:,} more such jumps." if found.size > 1 else ""
    return (
        f"{asset.source}, line {asset.lines[day]}: {asset.name} goes from {before:g} to {after:g} "
        f"on {day:%Y-%m-%d}, which looks like an unadjusted split.{more}"
    )
