"""Daily prices."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxscore.io._columns import stripped
from jaxscore.io._dated import by_date, date_column, dated_blocks
from jaxscore.io._dates import dates
from jaxscore.io._names import folded
from jaxscore.io._numbers import numbers
from jaxscore.io._price_columns import price_columns, ticker_column
from jaxscore.io._source import Dialect, FilePath, option
from jaxscore.io._table import Table
from jaxscore.io._table_reader import read_table

_SPLITS = np.log([1.5, 2, 3, 4, 5])
_NEAR_A_SPLIT = 0.04  # in log return: an ordinary day's move
_WHOLE_CODES = (-66, -77, -88, -99, -999, -9999, -99999)
_CODES = (*_WHOLE_CODES, -99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99)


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
    timezone: str | None = None,
    missing: Sequence[float] | float = (),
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
        sheet: A workbook's sheet, or the number or caption of one of a file's tables; by default
            the first.
        timezone: The market's, such as "Europe/Paris", for timestamps that are in UTC.
        missing: Numbers that mark a missing value, such as -99.99.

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
            warnings.warn(message, stacklevel=2)
    return frame


def assets_in(table: Table, missing: Sequence[float], *, returns: bool = False) -> list[Asset]:
    """Returns may come without dates, and are then numbered from 1."""
    blocks = dated_blocks(table) if ticker_column(table) is None else []
    if len(blocks) < 2:
        return _of_block(table, missing, returns, alone=False)
    parts = (table.part(slice(None), block) for block in blocks)
    assets = [asset for part in parts for asset in _of_block(part, missing, returns, alone=True)]
    if len({asset.name for asset in assets}) < len(assets):
        raise table.fault("several columns of dates have assets of one name; name each asset")
    return assets


def _values(table: Table, columns: list[int], missing: Sequence[float]) -> np.ndarray:
    """With CRSP's marks: a letter for a missing return, and a minus on the midpoint of a quote."""
    for column in columns:
        if folded(table.names[column]) == "ret" and np.isin(table.text(column), [*"ABCDE"]).any():
            table = table.part(slice(None), range(len(table.names)))
            table.cells[np.isin(table.cells[:, column], [*"ABCDE"]), column] = ""
    values = numbers(table, columns)
    for own, column in zip(values.T, columns, strict=True):
        for code in missing:
            own[own == code] = np.nan
        least = np.fmin.reduce(own)
        if least == -np.inf or np.fmax.reduce(own) == np.inf:
            raise table.fault("the value is infinite", np.isinf(own).argmax(), column)
        if folded(table.names[column]) == "prc" and (own < 0).any():
            table.notices.append(
                f"{table.source}: dropped the minus that marks a quote's midpoint."
            )
            own[:] = np.abs(own)
        elif least <= max(_CODES):
            _refuse_codes(table, column, own)
    return values


def _refuse_codes(table: Table, column: int, values: np.ndarray) -> None:
    """A usual code is a value only if others lie near it, as returns in basis points may."""
    coded = np.isin(values, _CODES)
    lowest = np.nanquantile(np.append(values[~coded], 0), 0.01)
    for row in np.flatnonzero(coded & (values < 3 * lowest))[:1]:
        code = f"{values[row]:g}"
        advice = option("missing", code).replace(" ", "=", 1).replace("'", "")
        raise table.fault(
            f"{code} looks like the code of a missing value; pass {advice}", row, column
        )


def _of_block(table: Table, missing: Sequence[float], returns: bool, alone: bool) -> list[Asset]:
    dated, tickers = date_column(table), ticker_column(table)
    if dated is None and not returns:
        raise table.fault(f"none of the columns holds dates: {', '.join(table.names[:20])}")
    columns = price_columns(table, {dated, tickers}, returns, alone=alone or tickers is not None)
    if not columns:
        raise table.fault(f"none of the columns holds prices: {', '.join(table.names[:20])}")
    values = _values(table, list(columns.values()), missing)
    present = np.flatnonzero(~np.isnan(values).all(1))
    if not present.size:
        raise table.fault(f"{', '.join(list(columns)[:20])} has no values")
    if len(present) < len(values) and not alone:
        table.notices.append(
            f"{table.source}: skipped {len(values) - len(present):,} row(s) without a value."
        )
    days = np.arange(1, len(values) + 1)
    if dated is not None:
        days = days.astype("datetime64[D]")
        every = len(present) == len(values)
        days[present] = dates(table, dated) if every else dates(table.part(present, [dated]), 0)
    groups = [(list(columns), present)]
    if tickers is not None and len(columns) == 1 and dated is not None:
        names = stripped(table.text(tickers)[present].astype(object)).tolist()
        if "" in names:
            raise table.fault("the name is missing", present[names.index("")], tickers)
        rows_of = pd.Series(present).groupby(names, sort=False)
        groups = [([str(name)], rows.to_numpy()) for name, rows in rows_of]
    assets = []
    for names, rows in groups:
        frame, lines = by_date(table, rows, days, values, names)
        series = (own.dropna() if own.hasnans else own for _, own in frame.items())
        assets += [
            Asset(name, own, table.source, lines) for name, own in zip(names, series, strict=True)
        ]
    return assets


def split_warning(asset: Asset) -> str | None:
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
