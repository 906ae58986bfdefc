"""From price files to returns on common dates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxscore.io._prices import Asset, assets_in, split_warning
from jaxscore.io._source import Dialect, fault
from jaxscore.io._table import find_name, read_table


def read_returns(
    paths: Sequence[str],
    market: str,
    stocks: Sequence[str] | None,
    dialect: Dialect,
    *,
    given: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """The market's returns and then the stocks', with notices. `given` if the files hold returns.

    Prices are joined before they are differenced, so that every return spans the same days.
    """
    assets, notices = [], []
    for path in paths:
        table = read_table(path, dialect)
        assets += assets_in(table, returns=given)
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
    every = pd.concat({asset.name: asset.values for asset in chosen}, axis=1, sort=True)
    common = every.dropna()
    if len(common) < len(every):
        gaps = ", ".join(f"{name} {n:,}" for name, n in every.isna().sum().items() if n)
        notices.append(
            f"Dropped {len(every) - len(common):,} of {len(every):,} dates that some series lack "
            f"(missing: {gaps})."
        )
    return (common if given else np.log(common).diff().iloc[1:]), notices


def _chosen(assets: list[Asset], market: str, stocks: Sequence[str] | None) -> list[Asset]:
    names = [asset.name for asset in assets]
    first = find_name(market, names)
    if stocks is None:
        others = [find_name(name, names) for i, name in enumerate(names) if i != first]
    else:
        listed = [
            part for name in stocks for part in ([name] if name in names else name.split(","))
        ]
        others = list(dict.fromkeys(find_name(name, names) for name in listed if name.strip()))
    if first in others:
        raise ValueError(f"{names[first]} is the market, so it cannot be one of the stocks.")
    if not others:
        raise ValueError(
            f"There is no stock beside the market, {names[first]}; add a file or column."
        )
    return [assets[i] for i in (first, *others)]


def _require_positive(asset: Asset) -> None:
    for day, price in asset.values[asset.values <= 0].iloc[:1].items():
        raise fault(
            asset.source,
            f"the price {price:g} on {day:%Y-%m-%d} is not positive, so it has no log return; "
            "if the file holds returns, pass --returns",
            asset.lines[day],
            asset.name,
        )
