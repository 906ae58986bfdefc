"""Daily prices."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._dated import by_date, date_column
from jaxscore.io._dates import dates
from jaxscore.io._numbers import numbers
from jaxscore.io._price_columns import price_columns, ticker_column
from jaxscore.io._source import Dialect, FilePath
from jaxscore.io._table import Table, read_table

_SPLITS = np.log([1.5, 2, 3, 4, 5])
_NEAR_A_SPLIT = 0.04  # in log return: an ordinary day's move


class Asset(NamedTuple):
    """One series without its missing days, and where each value came from."""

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
) -> pd.DataFrame:
    """A column of prices for each asset, indexed by date from the oldest.

    The file is CSV (also gzipped) or .xlsx: a column an asset, a row for each date and ticker, or
    one asset's download, of which the adjusted close is preferred. Dates without any price are
    left out. `attrs["notices"]` lists what was chosen or skipped, and a jump like an unadjusted
    split gives a warning. The options are needed only where an error asks for one.

    Args:
        path: The file.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        encoding: A code page, such as "cp1250".
        sheet: A workbook's sheet; by default the first with a table.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ACME.csv")
    ...     _ = path.write_text("Datum;Schluss\\n15.03.2021;1.240,25\\n12.03.2021;1.234,50")
    ...     print(read_prices(path)["ACME"].tolist())
    [1234.5, 1240.25]
    """
    table = read_table(path, Dialect(encoding, decimal, date_order, sheet))
    assets = assets_in(table)
    frame = pd.concat({asset.name: asset.values for asset in assets}, axis=1, sort=True)
    frame.attrs["notices"] = table.notices
    for asset in assets:
        if (message := split_warning(asset)) is not None:
            warnings.warn(message, stacklevel=2)
    return frame


def assets_in(table: Table, *, returns: bool = False) -> list[Asset]:
    """Returns may come without dates, and are then numbered from 1."""
    dated, tickers = date_column(table), ticker_column(table)
    if dated is None and not returns:
        raise table.fault(f"none of the columns holds dates: {', '.join(table.names[:20])}")
    columns = price_columns(table, {dated, tickers}, returns)
    if not columns:
        raise table.fault(f"none of the columns holds prices: {', '.join(table.names[:20])}")
    values = numbers(table, list(columns.values()))
    for row, place in np.argwhere(np.isinf(values))[:1]:
        raise table.fault("the value is infinite", row, list(columns.values())[place])
    days = np.arange(1, len(values) + 1) if dated is None else dates(table, dated)
    present = np.flatnonzero(~np.isnan(values).all(1))
    if len(present) < len(values):
        table.notices.append(
            f"{table.source}: skipped {len(values) - len(present):,} row(s) without a value."
        )
    groups = [(list(columns), present)]
    if tickers is not None and len(columns) == 1 and dated is not None:
        names = table.cells[present, tickers].tolist()
        if "" in names:
            raise table.fault("the name is missing", present[names.index("")], tickers)
        rows_of = pd.Series(present).groupby(names, sort=False)
        groups = [([str(name)], rows.to_numpy()) for name, rows in rows_of]
    assets = []
    for names, rows in groups:
        frame, lines = by_date(table, rows, days, values, names)
        assets += [Asset(name, frame[name].dropna(), table.source, lines) for name in names]
    return assets


def split_warning(asset: Asset) -> str | None:
    positive = asset.values[asset.values > 0]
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
