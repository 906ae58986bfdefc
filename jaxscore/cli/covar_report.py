"""Formats the tables that `jaxscore covar` prints and writes."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxscore.cli.covar_brief import can_be_tested, rank_labels, verdict
from jaxscore.cli.terminal import print_table
from jaxscore.core.text import day_name, wrapped
from jaxscore.risk._backtest_table import is_rejected, table_of
from jaxscore.risk._rolling_covar import METHODS, Design
from jaxscore.studies.covar import REFERENCE, Series, Stock, ranked, ranks


def print_report(
    stocks: Sequence[Stock], design: Design, of_stock: bool, units: str, advice: str, is_cut: bool
) -> None:
    """Print the backtest, the next day's forecasts, and the ranking of the stocks.

    `advice` is printed only if the backtest rejects the coverage of some forecast. If `--last`
    has cut the backtest too short for any verdict, its tables are left out.
    """
    market = stocks[0].returns.columns[0]
    first = day_name(min(stock.returns.index[0] for stock in stocks))
    last = day_name(max(stock.returns.index[-1] for stock in stocks))
    rows = {(s.name, *key): row for s in stocks for key, row in s.backtest.items()}
    what = f"{market} given each stock's distress"
    if of_stock:
        what = f"Each stock given the distress of {market}"
    notes = [
        f"\n{what}, {first} to {last}, in {units}. The model has {design.model} and a "
        f"{design.family} copula, refitted daily on {design.window:,} days."
        + " The fit by level set counts every day equally."
        * design.standardize,
        design.overreach or design.caution,
    ]
    if is_cut and not can_be_tested(stocks, design):
        text = wrapped("\n".join(filter(None, [verdict(stocks, design, advice), *notes])))
    else:
        notes.insert(0, advice if any(map(is_rejected, rows.values())) else "")
        levels = design.level, design.distress
        text = str(table_of(rows, ("stock", "method"), REFERENCE, *levels, *notes))
    print(text, end="\n\n")
    order = ranked(stocks)
    _print_next_day(stocks, design, of_stock)
    print_table(
        f"Ranked by the next day's ΔCoVaR, from the fit by {REFERENCE}. MES is the stock's mean "
        "return given the market's distress.",
        ["Rank", "Stock", "After", "ΔCoVaR", "Mean ΔCoVaR", "CoES", "MES"],
        (
            [
                rank,
                stock.name,
                day_name(stock.returns.index[-1]),
                f"{risks['delta_covar'][-1]:#.4g}",
                f"{np.nanmean(risks['delta_covar'][:-1]):#.4g}",
                f"{risks['coes'][-1]:#.4g}",
                f"{risks['mes'][-1]:#.4g}",
            ]
            for rank, stock in zip(rank_labels(order), order, strict=True)
            for risks in [stock.risks[REFERENCE]]
        ),
        labels=2,
    )


def _print_next_day(stocks: Sequence[Stock], design: Design, of_stock: bool) -> None:
    """Print the next day's VaR, CoVaR and copula parameters, for each stock and method."""
    names = list(stocks[0].copulas[REFERENCE])
    distressed, exposed = ("market", "stock") if of_stock else ("stock", "market")
    print_table(
        f"The next day: the {distressed}'s {100 * design.distress:g}% VaR and the {exposed}'s "
        f"{100 * design.level:g}% CoVaR",
        ["Stock", "Method", "VaR", "CoVaR", *names, *(f"Mean {name}" for name in names), "Fit"],
        (
            [
                stock.name,
                method,
                f"{risks['var'][-1]:#.4g}",
                f"{risks['covar'][-1]:#.4g}",
                *(f"{value[-1]:.3f}" for value in stock.copulas[method].values()),
                *(f"{np.nanmean(value[:-1]):.3f}" for value in stock.copulas[method].values()),
                _last_fit_status(risks),
            ]
            for stock in stocks
            for method, risks in stock.risks.items()
        ),
        labels=2,
    )


def _last_fit_status(risks: Series) -> str:
    if not risks["converged"][-1]:
        return "failed"
    return "at bound" if risks["at_bound"][-1] else "converged"


def fit_notices(stocks: Sequence[Stock], design: Design) -> Iterator[str]:
    """Yield notices of fits that failed or ended at a bound, and of days without a forecast."""
    unsteady = False
    for stock in stocks:
        for method, risks in stock.risks.items():
            if failed := int((~risks["converged"][:-1]).sum()):
                yield f"{stock.name}, {method}: the fits of {failed:,} day(s) did not converge."
            if count := int(risks["at_bound"][:-1].sum()):
                unsteady |= method == "level_set"
                yield f"{stock.name}, {method}: the copula is at a bound on {count:,} day(s)."
        if missing := int(np.isnan(stock.risks[REFERENCE]["covar"][:-1]).sum()):
            yield f"{stock.name}: {missing:,} day(s) after a constant window have no forecast."
    if unsteady and design.caution:
        yield design.caution


def _forecast_columns(stock: Stock, dtype: str) -> Series:
    """Return the measures, parameters and flags that `--out` and `--next` both write."""
    days = {"var": stock.risks[REFERENCE]["var"]}
    for method, risks in stock.risks.items():
        fit = {"covar": risks["covar"], **stock.copulas[method], "converged": risks["converged"]}
        days |= {f"{name}_{method}": value for name, value in fit.items()}
    for name in ("at_bound", "delta_covar", "coes", "mes"):
        days |= {f"{name}_{method}": stock.risks[method][name] for method in METHODS}
    return {
        name: value.astype(dtype if value.dtype.kind == "f" else bool)
        for name, value in (days | stock.margins).items()
    }


def next_table(stocks: Sequence[Stock], dtype: str) -> pd.DataFrame:
    """Return a table with one row per stock, in order of rank, which is what `--next` writes."""
    order = ranked(stocks)
    table = pd.DataFrame(
        {"after": stock.returns.index[-1], "stock": stock.name}
        | {name: value[-1] for name, value in _forecast_columns(stock, dtype).items()}
        for stock in order
    )
    table.insert(2, "rank", pd.array(ranks(order), "Int64"))
    return table


def daily_table(stocks: Sequence[Stock], of_stock: bool, dtype: str) -> pd.DataFrame:
    """Return a table with one row per stock and day, which is what `--out` writes."""

    def stock_table(stock: Stock) -> pd.DataFrame:
        market, equity = stock.returns.to_numpy().T
        exposed, distressed = (equity, market) if of_stock else (market, equity)
        columns = {name: value[:-1] for name, value in _forecast_columns(stock, dtype).items()}
        columns["distress"] = distressed < stock.risks[REFERENCE]["var"][:-1]
        for method in METHODS:
            below = exposed < stock.risks[method]["covar"][:-1]
            columns[f"breach_{method}"] = columns["distress"] & below
        labels = {"date": stock.returns.index, "stock": stock.name}
        return pd.DataFrame(labels | {"market_return": market, "stock_return": equity} | columns)

    return pd.concat(map(stock_table, stocks), ignore_index=True)
