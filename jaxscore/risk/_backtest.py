"""The three measures of the paper's Table 7."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
import scipy

from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.comparison.table import Column, Table
from jaxscore.core.arrays import Numbers
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import is_traced, widest
from jaxscore.core.series import as_series
from jaxscore.risk._garch import entry
from jaxscore.risk._rolling_covar import RollingCovar, checked_weight
from jaxscore.scores.named import cdf_level_set_score
from jaxscore.scores.pointwise import quantile_score
from jaxscore.weights._families import Weight

COLUMNS = (
    Column("days", "Days", ",d"),
    Column("distress_days", "Distress", ",d"),
    Column("breaches", "Breaches", ",d"),
    Column("coverage", "Coverage", ".2%"),
    Column("coverage_pvalue", "p", ".4f"),
    Column("quantile_score", "Quantile score", "#.5g"),
    Column("quantile_difference", "Difference", ".3e"),
    Column("quantile_pvalue", "p", ".4f"),
    Column("level_set_score", "Level-set score", "#.6g"),
    Column("level_set_difference", "Difference", ".3e"),
    Column("level_set_pvalue", "p", ".4f"),
)


def backtest(
    results: Mapping[Any, RollingCovar],
    market: Numbers,
    stock: Numbers,
    *,
    reference: Hashable | None = None,
    weight: Weight | None = None,
) -> Table:
    """Judge CoVaR forecasts on the days that they all cover. The result prints as a table.

    `coverage` is the share of days with the stock below its VaR and the market below its CoVaR.
    Its p-value is from the exact two-sided binomial test against level × distress. The quantile
    score is the mean over the reference's distress days, and the level-set score over all days.
    Their p-values are from one-sided Diebold-Mariano tests of beating the reference.

    Args:
        results: Results of `rolling_covar`, by name.
        market: The returns that they were given, or just the days that they forecast.
        stock: Likewise.
        reference: The name to compare with; by default the first fit by likelihood, if any.
        weight: The level-set score's h. By default it is the one given to `rolling_covar`, or
            else the reference's default.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 305))
    >>> result = js.risk.rolling_covar(market, market + noise, window=300)
    >>> print(js.risk.backtest({"mine": result}, market, market + noise).to_pandas().days.mine)
    5
    """
    if not isinstance(results, Mapping) or not all(
        isinstance(result, RollingCovar) for result in results.values()
    ):
        raise TypeError('results must name results of rolling_covar, as in {"level set": result}.')
    if is_traced((list(results.values()), as_series(market, "market"), as_series(stock, "stock"))):
        raise TypeError("backtest makes a table, so call it outside jit, vmap and grad.")
    reference = _reference(results, reference)
    design = results[reference]._design
    if any(r._design[1:3] != design[1:3] for r in results.values()):
        raise ValueError("The results must all have the same level and distress.")
    weight = _shared_weight(results, reference) if weight is None else checked_weight(weight)
    y = observed_days(results, market, stock)
    with widest(()) as dtype:
        series = {name: _daily(result, y.astype(dtype), weight) for name, result in results.items()}
        usable = np.all([~np.isnan(one["level_set"]) for one in series.values()], 0)
        if not usable.any():
            raise ValueError("There is no day to test: the returns must outnumber the window.")
        target = design.level * design.distress
        rows = {
            (name,): _row(one, series[reference], usable, target) for name, one in series.items()
        }
    title = (
        f"CoVaR backtest: coverage should be {100 * target:.3g}%. Lower scores are better; "
        f"differences and their one-sided p-values are against {reference}."
    )
    if not usable.all():
        title += f"\nLeft out: {(~usable).sum():,} day(s) without a forecast or a return."
    return Table(title, ("method",), COLUMNS, rows)


def _reference(results: Mapping[Any, RollingCovar], name: Hashable | None) -> Hashable:
    if not results:
        raise ValueError("results is empty.")
    if name is None:
        return min(results, key=lambda name: results[name]._design.method != "likelihood")
    if name not in results:
        raise ValueError(f"reference must be one of {list(results)}, not {name!r}.")
    return name


def _shared_weight(results: Mapping[Any, RollingCovar], reference: Hashable) -> Weight:
    given = [result.weight for result in results.values() if not result._design.default_weight]
    if len({_settings(weight) for weight in given}) > 1:
        raise ValueError("The results have different weights; pass the one to score by as weight.")
    return given[0] if given else results[reference].weight


def _settings(weight: Weight) -> Hashable:
    leaves, structure = jax.tree.flatten(weight)
    return structure, *(np.asarray(leaf, float).tobytes() for leaf in leaves)


def observed_days(
    results: Mapping[Any, RollingCovar], market: Numbers, stock: Numbers
) -> np.ndarray:
    """The returns of the last days, which every result forecasts."""
    require_same_index(market=market, stock=stock)
    lengths = {len(result.covar) + result._design.window for result in results.values()}
    if len(lengths) > 1:
        raise ValueError(f"The results come from series of different lengths: {sorted(lengths)}.")
    whole, days = lengths.pop(), min(len(result.covar) for result in results.values())
    pair = as_series(market, "market"), as_series(stock, "stock")
    if pair[0].shape != pair[1].shape or pair[0].shape not in ((whole,), (days,)):
        raise ValueError(
            f"market and stock must both hold the {whole} returns that were fitted, or the last "
            f"{days}, but have shapes {pair[0].shape} and {pair[1].shape}."
        )
    return np.stack(pair, -1)[len(pair[0]) - days :]


def _daily(result: RollingCovar, y: np.ndarray, weight: Weight) -> dict[str, np.ndarray]:
    design, last = result._design, slice(len(result.covar) - len(y), None)
    fields = jax.tree.map(
        lambda a: np.array(a, y.dtype), (result.covar, result.var, result.forecast)
    )
    covar, var, forecast = entry(fields, last)
    level = design.level * design.distress
    return {
        "distress": y[:, 1] < var,
        "breach": (y[:, 1] < var) & (y[:, 0] < covar),
        "quantile": np.asarray(quantile_score(covar, y[:, 0], level=design.level)),
        "level_set": np.asarray(cdf_level_set_score(forecast, y, level=level, weight=weight)),
    }


def _row(own: Any, rival: Any, usable: np.ndarray, target: float) -> dict[str, Any]:
    days, breaches = int(usable.sum()), int(own["breach"][usable].sum())
    row = {
        "days": days,
        "distress_days": int(own["distress"][usable].sum()),
        "breaches": breaches,
        "coverage": breaches / days,
        "coverage_pvalue": scipy.stats.binomtest(breaches, days, target).pvalue,
    }
    for score, counted in (("quantile", usable & rival["distress"]), ("level_set", usable)):
        mine, theirs = (np.where(counted, one[score], np.nan) for one in (own, rival))
        row[f"{score}_score"] = np.nanmean(mine) if counted.any() else math.nan
        row[f"{score}_difference"] = np.nanmean(mine - theirs) if counted.any() else math.nan
        row[f"{score}_pvalue"] = math.nan
        if own is not rival and counted.sum() > 1:
            test = diebold_mariano(mine, theirs, alternative="less", omit_nan=True)
            row[f"{score}_pvalue"] = float(test.pvalue)
    return row
