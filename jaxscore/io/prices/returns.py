"""Turning price files into log returns, on the dates that each stock shares with the market."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxscore.core.text import day_name
from jaxscore.io.prices.reader import Asset, assets_in, split_warning
from jaxscore.io.tables.names import find_name, split_lists
from jaxscore.io.tables.source import Dialect, file_error
from jaxscore.io.tables.table_reader import read_table

_LONGEST_HOLIDAY = 3  # A return may span this many trading days that one series lacks.
_LONGEST_PAUSE = pd.Timedelta(days=10)  # A longer gap between daily returns gets a notice.


def read_returns(
    paths: Sequence[str],
    market: str,
    stocks: Sequence[str] | None,
    dialect: Dialect,
    *,
    given: bool,
    missing: Sequence[float] = (),
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return a frame of the market's and the stock's returns for each stock, and the notices.

    Pass `given` if the files hold returns rather than prices. Each stock is paired with the market
    separately, so a gap in one stock does not affect another.
    """
    assets, notices = [], []
    for path in paths:
        table = read_table(path, dialect)
        assets += assets_in(table, missing, returns=given)
        notices += table.notices
    chosen = _chosen(assets, market, stocks)
    if paths[1:] and not all(isinstance(a.values.index, pd.DatetimeIndex) for a in chosen):
        raise ValueError("Files can be joined only if each has a column of dates.")
    for asset in chosen:
        if given and (asset.values > 0).all():
            notices.append(f"{asset.name} is never negative. If it holds prices, drop --returns.")
        elif not given:
            _require_positive(asset)
            notices += filter(None, [split_warning(asset)])
    pairs = {}
    for stock in chosen[1:]:
        both = pd.concat({a.name: a.values for a in (chosen[0], stock)}, axis=1, sort=True)
        pairs[stock.name] = _shared_returns(both, given, notices)
    return pairs, list(dict.fromkeys(notices))


def _shared_returns(both: pd.DataFrame, given: bool, notices: list[str]) -> pd.DataFrame:
    """Return the market's and one stock's returns on their shared dates, and report any gaps.

    Prices are joined before they are differenced, so that both returns span the same days.
    """
    common, name = both.dropna(), both.columns[1]
    places = np.flatnonzero(both.notna().all(axis=1))
    skipped = np.diff(places) - 1
    if len(common) < len(both):
        gaps = ", ".join(f"{column} {n:,}" for column, n in both.isna().sum().items() if n)
        spanning = 0 if given else ((skipped > 0) & (skipped <= _LONGEST_HOLIDAY)).sum()
        notice = (
            f"Dropped {len(both) - len(common):,} of {len(both):,} dates for {name}, since it or "
            f"the market lacks them (missing: {gaps})."
        )
        if spanning:
            notice += f" {spanning:,} pair(s) of returns span up to {_LONGEST_HOLIDAY} of them."
        notices.append(notice)
    halted = skipped > _LONGEST_HOLIDAY
    if halted.any():
        i = skipped.argmax()
        first, last = (day_name(both.index[k]) for k in (places[i] + 1, places[i + 1] - 1))
        advice = "Check that no return spans one." if given else "Returns across one are left out."
        notices.append(
            f"{name} or the market has {halted.sum():,} halt(s), the longest from {first} to "
            f"{last}. {advice}"
        )
    notices += _pauses(common.index, ~halted)
    return common if given else np.log(common).diff().iloc[1:][~halted]


def _pauses(days: pd.Index, kept: np.ndarray) -> Iterator[str]:
    """Yield notices for up to three returns that span an unusually long time."""
    if not isinstance(days, pd.DatetimeIndex) or len(days) < 2:
        return
    steps = days[1:] - days[:-1]
    for i in np.flatnonzero(kept & (steps > max(_LONGEST_PAUSE, 3 * steps.median())))[:3]:
        yield f"The returns of {day_name(days[i + 1])} span the {steps[i].days:,} days before it."


def _chosen(assets: list[Asset], market: str, stocks: Sequence[str] | None) -> list[Asset]:
    """Return the market and then the chosen stocks, which by default are all the other assets."""
    names = [asset.name for asset in assets]
    first = find_name(market, names)
    if stocks is None:
        others = [find_name(name, names) for i, name in enumerate(names) if i != first]
    else:
        listed = split_lists(stocks, names)
        others = list(dict.fromkeys(find_name(name, names) for name in listed if name.strip()))
    if first in others:
        raise ValueError(f"{names[first]} is the market, so it cannot be one of the stocks.")
    if not others:
        raise ValueError(f"There is no stock beside the market {names[first]}; add its prices.")
    return [assets[i] for i in (first, *others)]


def _require_positive(asset: Asset) -> None:
    for day, price in asset.values[asset.values <= 0].iloc[:1].items():
        raise file_error(
            asset.source,
            f"the price {price:g} on {day:%Y-%m-%d} is not positive, so it has no log return; "
            "if the file holds returns, pass --returns",
            asset.lines[day],
            asset.name,
        )
