"""The paper's section 6.2 for a market and several stocks, with each GARCH fit made once."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxscore.core.precision import widest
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
    between_margins,
    default_weight,
)
from jaxscore.risk._windows import Progress, over_windows
from jaxscore.weights._families import Weight

REFERENCE = "likelihood"
Series = dict[str, np.ndarray]
"""By name, a value for each day that is forecast and then for the next."""


class Stock(NamedTuple):
    name: str
    returns: Any  # a DataFrame of the market's and its own, on the days that are forecast
    copulas: dict[str, Series]  # the parameters, by method
    risks: dict[str, Series]  # the measures, `converged` and `at_bound`, by method
    margins: Series  # the parameters, such as `market_alpha`
    backtest: Rows


def total_steps(pairs: Mapping[str, Any], window: int) -> int:
    """What `study` reports in all: a step for each window of each fit and backtest."""
    return sum(len(pair) - window + 1 for pair in pairs.values()) * (3 + len(METHODS))


def study(
    pairs: Mapping[str, Any],
    design: Design,
    weight: Weight | None,
    of_stock: bool,
    progress: Progress,
) -> Iterator[Stock]:
    """Both methods and their backtest, for one stock after another.

    Each pair is a DataFrame of the market's returns and a stock's. The risk is the market's given
    the stock's distress, or with `of_stock` the reverse.
    """
    longest, kept = max(pairs.values(), key=len).index, None
    order = slice(None, None, -1 if of_stock else 1)
    for name, pair in pairs.items():
        count = len(pair) - design.window + 1
        with widest(()) as dtype:
            market, stock = pair.to_numpy(dtype).T.copy()
            if kept is not None and pair.index.equals(longest):
                market_fit = kept
                progress(count)
            else:
                market_fit = fitted_windows(market, design.window, design.model, progress=progress)
                kept = market_fit if pair.index.equals(longest) else kept
            fits: Any = (
                market_fit,
                fitted_windows(stock, design.window, design.model, progress=progress),
            )
            returns: Any = (market, stock)[order]
            h = weight or default_weight(returns, design.window)
            copulas, risks, results = {}, {}, {}
            for method in METHODS:
                own = design._replace(method=method)
                results[method] = between_margins(returns, fits[order], own, h, progress)
                copulas[method], risks[method] = _daily(results[method], of_stock)
        y = np.stack(returns, 1)[design.window :]
        rows = backtest_rows(results, y, REFERENCE, h, design.level, design.distress)
        progress(count)
        yield Stock(name, pair.iloc[design.window :], copulas, risks, _parameters(*fits), rows)


def _parameters(market: Fitted, stock: Fitted) -> Series:
    return {
        f"{role}_{name}": value
        for role, fit in (("market", market), ("stock", stock))
        for name, value in fit.parameters._asdict().items()
        if value is not None
    }


def _daily(result: RollingCovar, of_stock: bool) -> tuple[Series, Series]:
    def with_next(name: str) -> Any:
        both = getattr(result, name), getattr(result.next, name)
        return jax.tree.map(lambda a, b: np.concatenate([a, np.asarray(b)[None]]), *both)

    levels = np.array([result._design.level, result._design.distress], result.covar.dtype)
    risks = {name: with_next(name) for name in ("var", "covar", "converged")}
    risks["at_bound"] = np.broadcast_to(at_bound(with_next("copula")), risks["var"].shape)
    risks |= over_windows(
        lambda joint, *_: _measures(joint, *levels, of_stock), with_next("forecast"), None, 1, CHUNK
    )
    leaves = jax.tree.leaves_with_path(with_next("copula"))
    return {path[-1].name: leaf for path, leaf in leaves}, risks


@jax.jit(static_argnums=3)
def _measures(joint: Joint, level: Array, distress: Array, of_stock: bool) -> dict[str, Array]:
    """The MES is always the stock's, given the market's distress."""
    own = all_measures(joint, level, distress)
    usual = own if of_stock else all_measures(marginal(joint, [1, 0]), level, distress)
    return {"delta_covar": own.delta_covar, "coes": own.coes, "mes": usual.mes}
