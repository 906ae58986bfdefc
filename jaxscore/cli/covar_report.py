"""What `jaxscore covar` prints and writes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxscore.cli.terminal import print_table
from jaxscore.core.text import printable
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies.covar import Stock


def day_name(label: Any) -> str:
    return f"{label:%Y-%m-%d}" if hasattr(label, "year") else f"row {label}"


def _parameters(copula: Any) -> dict[str, np.ndarray]:
    return {path[-1].name: np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(copula)}


def report(returns: Any, stocks: Sequence[Stock], design: Design, units: str) -> None:
    market, first, last = returns.columns[0], returns.index[design.window], returns.index[-1]
    rows = {(s.name, *key): row for s in stocks for key, row in s.backtest._rows.items()}
    print(
        f"{printable(market)} given each stock's distress, {day_name(first)} to {day_name(last)}, "
        f"with a window of {design.window:,} days."
    )
    title = stocks[0].backtest._title.partition("\n")[0]
    print(replace(stocks[0].backtest, _title=title, _index=("stock", "method"), _rows=rows), "\n")
    names = list(_parameters(stocks[0].results["level_set"].copula))
    print_table(
        f"The next day, after {day_name(last)}, in {units}: the stock's "
        f"{100 * design.distress:g}% VaR and the market's {100 * design.level:g}% CoVaR",
        [
            "Stock",
            "Method",
            "VaR",
            "CoVaR",
            *names,
            *(f"Mean {name}" for name in names),
            "Converged",
        ],
        (
            [
                stock.name,
                method,
                f"{result.next.var:#.4g}",
                f"{result.next.covar:#.4g}",
                *(f"{value:.3f}" for value in _parameters(result.next.copula).values()),
                *(f"{np.nanmean(value):.3f}" for value in _parameters(result.copula).values()),
                "yes" if result.next.converged else "no",
            ]
            for stock in stocks
            for method, result in stock.results.items()
        ),
        labels=2,
    )


def doubts(stocks: Sequence[Stock]) -> Iterator[str]:
    for stock in stocks:
        for method, result in stock.results.items():
            if failed := int((~np.asarray(result.converged)).sum()):
                yield f"{stock.name}, {method}: the fits of {failed:,} day(s) did not converge."
        if missing := int(np.isnan(stock.results["level_set"].covar).sum()):
            yield f"{stock.name}: {missing:,} day(s) after a constant window have no forecast."


def daily_series(returns: Any, stocks: Sequence[Stock]) -> Any:
    import pandas as pd

    def of_stock(stock: Stock) -> Any:
        var = np.asarray(stock.results["level_set"].var)
        days = returns.iloc[len(returns) - len(var) :]
        columns = {
            "date": days.index,
            "stock": stock.name,
            "market_return": days.iloc[:, 0].to_numpy(),
            "stock_return": days[stock.name].to_numpy(),
            "var": var,
        }
        for method, result in stock.results.items():
            own = {
                "covar": result.covar,
                **_parameters(result.copula),
                "converged": result.converged,
            }
            columns |= {f"{name}_{method}": np.asarray(value) for name, value in own.items()}
        return pd.DataFrame(columns)

    return pd.concat(map(of_stock, stocks), ignore_index=True)
