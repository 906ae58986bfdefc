"""The paper's section 6.2 for a market and several stocks, with each GARCH fit made once."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxscore.comparison.table import Table
from jaxscore.core.precision import widest
from jaxscore.risk._backtest import backtest
from jaxscore.risk._garch import fitted_windows
from jaxscore.risk._rolling_covar import (
    METHODS,
    Design,
    RollingCovar,
    between_margins,
    default_weight,
    in_type,
)
from jaxscore.risk._windows import Progress
from jaxscore.weights._families import Weight


class Stock(NamedTuple):
    name: str
    results: dict[str, RollingCovar]  # by method
    backtest: Table


def total_steps(days: int, window: int, stocks: int) -> int:
    """What `study` reports in all: a step for each window of each fit and backtest."""
    return (days - window + 1) * (1 + stocks * (2 + len(METHODS)))


def study(
    market: np.ndarray,
    stocks: Mapping[str, np.ndarray],
    design: Design,
    weight: Weight | None,
    dtype: str,
    progress: Progress,
) -> Iterator[Stock]:
    """Both methods and their backtest, for one stock after another."""
    market_fit = None
    for name, stock in stocks.items():
        h = weight or default_weight((market, stock), design.window)
        with widest(()) as wide:
            returns = market.astype(wide), stock.astype(wide)
            market_fit = market_fit or fitted_windows(
                returns[0], design.window, design.heavy, progress=progress
            )
            margins = (
                market_fit,
                fitted_windows(returns[1], design.window, design.heavy, progress=progress),
            )
            results = {
                method: between_margins(
                    returns, margins, design._replace(method=method), h, progress
                )
                for method in METHODS
            }
        results = {method: in_type(result, dtype) for method, result in results.items()}
        table = backtest(results, market, stock)
        progress(len(market) - design.window + 1)
        yield Stock(name, results, table)
