"""Forecasts and backtests CoVaR for a market and several stocks, as in the paper's section 6.2.

The conditional value at risk (CoVaR) is a quantile of one asset's return, given that another asset
is in distress. This module is the computing behind `jaxscore covar`. It fits the copula by each of
two methods, which share the same GARCH margins.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxscore.core.text import day_name
from jaxscore.forecasts.joint import Joint
from jaxscore.forecasts.marginal import marginal
from jaxscore.risk._backtest import backtest_rows
from jaxscore.risk._backtest_table import Rows
from jaxscore.risk._copula_ranges import at_bound
from jaxscore.risk._covar import all_measures
from jaxscore.risk._garch import fitted_windows
from jaxscore.risk._garch_search import Fitted
from jaxscore.risk._rolling_covar import (
    CHUNK,
    METHODS,
    Design,
    RollingCovar,
    default_weight,
    rolling_covar_given_margins,
)
from jaxscore.risk._windows import Progress, over_windows
from jaxscore.runtime.precision import widest
from jaxscore.weights._families import Weight

if TYPE_CHECKING:
    import pandas as pd

REFERENCE = "likelihood"  # the method that the other is compared with
_LONG_HALT = 20  # this many equal returns in a row get a notice

Pairs = Mapping[str, "pd.DataFrame"]
"""Each stock's name, and a table whose two columns are the market's returns and the stock's."""
Series = dict[str, np.ndarray]
"""Arrays by name, with one value per day that is forecast, and a last one for the next day."""


class Stock(NamedTuple):
    """The study's results for one stock."""

    name: str
    returns: "pd.DataFrame"  # the market's and the stock's, on the days that are forecast
    copulas: dict[str, Series]  # the copula's parameters, by method
    risks: dict[str, Series]  # the risk measures, `converged` and `at_bound`, by method
    margins: Series  # the GARCH parameters, such as `market_alpha`
    backtest: Rows


def _days_used(pair: "pd.DataFrame", window: int, last: int | None) -> "pd.DataFrame":
    """Return the `last` days and the window before them, or every day if `last` is None."""
    return pair if last is None else pair.iloc[-window - last :]


def total_steps(pairs: Pairs, window: int, last: int | None) -> int:
    """Return how many steps `study` reports: one per window of each fit and of the backtest."""
    windows = (len(_days_used(pair, window, last)) - window + 1 for pair in pairs.values())
    return sum(windows) * (3 + len(METHODS))


def study(
    pairs: Pairs,
    design: Design,
    weight: Weight | None,
    of_stock: bool,
    last: int | None,
    progress: Progress,
) -> Iterator[Stock]:
    """Fit the model by both methods and backtest it, and yield the results for each stock.

    The risk is the market's given the stock's distress, or the reverse if `of_stock` is true. The
    market's GARCH fits are made once for all the stocks that have the same days as the longest
    pair. If `last` is given, only that many days and the next day are forecast.
    """
    longest, shared_fit = _days_used(max(pairs.values(), key=len), design.window, last).index, None
    for name, whole in pairs.items():
        pair = _days_used(whole, design.window, last)
        count = len(pair) - design.window + 1
        with widest(()) as dtype:
            market, stock = pair.to_numpy(dtype).T.copy()
            if shared_fit is not None and pair.index.equals(longest):
                market_fit = shared_fit
                progress(count)
            else:
                market_fit = fitted_windows(market, design.window, design.model, progress=progress)
                shared_fit = market_fit if pair.index.equals(longest) else shared_fit
            stock_fit = fitted_windows(stock, design.window, design.model, progress=progress)
            returns = (stock, market) if of_stock else (market, stock)
            fits = (stock_fit, market_fit) if of_stock else (market_fit, stock_fit)
            # The weight comes from the whole series, so that `last` does not change a forecast.
            first, second = whole.to_numpy(dtype).T.copy()[:: -1 if of_stock else 1]
            h = weight or default_weight((first, second), design.window)
            copulas, risks, results = {}, {}, {}
            for method in METHODS:
                variant = design._replace(method=method)
                results[method] = rolling_covar_given_margins(returns, fits, variant, h, progress)
                copulas[method], risks[method] = _daily(results[method], design, of_stock)
        y = np.stack(returns, 1)[design.window :]
        rows = backtest_rows(results, y, REFERENCE, h, design.level, design.distress)
        progress(count)
        margins = _garch_parameters(market_fit, stock_fit)
        yield Stock(name, pair.iloc[design.window :], copulas, risks, margins, rows)


def _garch_parameters(market: Fitted, stock: Fitted) -> Series:
    """Return the parameters of both margins, with names such as `market_alpha`."""
    return {
        f"{role}_{name}": value
        for role, fit in (("market", market), ("stock", stock))
        for name, value in fit.parameters._asdict().items()
        if value is not None
    }


def _daily(result: RollingCovar, design: Design, of_stock: bool) -> tuple[Series, Series]:
    """Return the copula's parameters and the risk measures, for each day and for the next day."""

    def with_next(name: str) -> Any:
        both = getattr(result, name), getattr(result.next, name)
        return jax.tree.map(lambda a, b: np.concatenate([a, np.asarray(b)[None]]), *both)

    levels = np.array([design.level, design.distress], result.covar.dtype)
    risks = {name: with_next(name) for name in ("var", "covar", "converged")}
    risks["at_bound"] = np.broadcast_to(at_bound(with_next("copula")), risks["var"].shape)
    risks |= over_windows(
        lambda joint, *_: _measures(joint, *levels, of_stock), with_next("forecast"), None, 1, CHUNK
    )
    leaves = jax.tree.leaves_with_path(with_next("copula"))
    return {path[-1].name: leaf for path, leaf in leaves}, risks


@jax.jit(static_argnums=3)
def _measures(joint: Joint, level: Array, distress: Array, of_stock: bool) -> dict[str, Array]:
    """Return ΔCoVaR, the conditional expected shortfall and the marginal expected shortfall.

    The marginal expected shortfall is always the stock's, given the market's distress.
    """
    traced_once = jax.jit(all_measures)  # Tracing is most of the time of a short run.
    wanted = traced_once(joint, level, distress)
    stock = wanted if of_stock else traced_once(marginal(joint, [1, 0]), level, distress)
    return {"delta_covar": wanted.delta_covar, "coes": wanted.coes, "mes": stock.mes}


def ranked(stocks: Sequence[Stock]) -> list[Stock]:
    """Return the stocks in order of their ranks. Tied stocks are in order of their names."""
    keys = [(rank or np.inf, s.name) for rank, s in zip(ranks(stocks), stocks, strict=True)]
    return [stocks[i] for i in sorted(range(len(stocks)), key=keys.__getitem__)]


def ranks(stocks: Sequence[Stock]) -> list[int | None]:
    """Return each stock's rank by the next day's ΔCoVaR, or None if it has no forecast.

    The most negative has rank 1. Values that differ only by rounding share the best of their ranks.
    """
    values = np.array([stock.risks[REFERENCE]["delta_covar"][-1] for stock in stocks])
    rounding = 64 * np.finfo(values.dtype).eps
    return [
        None if np.isnan(a) else 1 + int((values < a - rounding * abs(a)).sum()) for a in values
    ]


def usable_pairs(
    pairs: Pairs, window: int, box: float | None, last: int | None
) -> tuple[Pairs, list[str]]:
    """Return the pairs that are long enough to backtest, and notices about the data.

    `box` is the half-width of the level-set score's weight, if the user has chosen one.
    """
    kept = {name: pair for name, pair in pairs.items() if len(pair) > window}
    if not kept:
        raise ValueError(
            f"Too few rows: a window of {window} days needs more returns than that, but the series "
            f"share {max(map(len, pairs.values()))}. Lower --window, or give more days."
        )
    notices = [
        f"{name} is left out: it shares {len(pair):,} returns with the market, too few."
        for name, pair in pairs.items()
        if name not in kept
    ]
    end = max(pair.index[-1] for pair in kept.values())
    for name, pair in list(kept.items()):
        _require_variance(pair, window)
        used = _days_used(pair, window, last)
        notices += _check_returns(used, box)
        if not np.ptp(used.to_numpy()[:-1], axis=0).all():  # No day would have a forecast.
            notices.insert(0, f"{name} is left out: it or the market is constant on the last days.")
            del kept[name]
        elif pair.index[-1] < end:
            notices.append(
                f"{name} ends on {day_name(pair.index[-1])}, so its next day is not the one after "
                f"{day_name(end)}."
            )
    if not kept:
        raise ValueError("The market or every stock is constant on the last days. Raise --last.")
    return kept, notices


def _require_variance(pair: "pd.DataFrame", window: int) -> None:
    for name, series in pair.items():
        # Prices that grow at a constant rate give returns that differ by rounding alone.
        if np.ptp(series.iloc[:window]) <= 1e-9 * series.iloc[:window].abs().max():
            where = " over the first window" if np.ptp(series) > 1e-9 * series.abs().max() else ""
            raise ValueError(f"{name} is constant{where}, so it has no variance to model.")


def _check_returns(pair: "pd.DataFrame", box: float | None) -> Iterator[str]:
    """Yield notices of doubtful series, or raise an error if the box misses most of one."""
    for name, series in pair.items():
        run = series.groupby((series.diff() != 0).cumsum()).transform("size")
        if run.max() >= _LONG_HALT:
            yield (
                f"{name} has {run.max():,} equal returns in a row from {day_name(run.idxmax())}, "
                "which distort the fits that include them."
            )
        if box is not None and (outside := (series.abs() > box).mean()) > 0.01:
            notice = f"{outside:.0%} of the returns of {name} lie outside --box {box:g}."
            if outside > 0.5:
                raise ValueError(f"{notice} Give it in the units of the returns, or leave it out.")
            yield notice
