"""Judging CoVaR forecasts against what happened."""

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxscore.comparison.table import Table
from jaxscore.core.arrays import Numbers
from jaxscore.core.labels import require_same_index
from jaxscore.core.precision import is_traced, widest
from jaxscore.core.series import as_series
from jaxscore.forecasts.base import Forecast
from jaxscore.risk import _tests
from jaxscore.risk._backtest_table import Rows, table_of, too_few_events
from jaxscore.risk._covar import checked_joint, covar_and_var
from jaxscore.risk._rolling_covar import (
    BOX_DEVIATIONS,
    RollingCovar,
    checked_weight,
    one_probability,
)
from jaxscore.scores.named import cdf_level_set_score
from jaxscore.weights._families import Uniform, Weight

Results: TypeAlias = Mapping[Any, RollingCovar | Forecast]
_Daily: TypeAlias = dict[str, np.ndarray]


def backtest(
    results: Results,
    market: Numbers,
    stock: Numbers,
    *,
    reference: Hashable | None = None,
    weight: Weight | None = None,
    level: float | None = None,
    distress: float | None = None,
) -> Table:
    """Judge CoVaR forecasts on the days that they all cover. The result prints as a report.

    It tests how often and how independently the VaR and CoVaR are breached. It compares each
    forecast with the reference by Fissler and Hoga's (2024) test, which is valid whichever is the
    reference, and by the paper's quantile and level-set scores. The manual lists the columns.

    Args:
        results: By name, results of `rolling_covar`, or any forecasts of (market, stock) that
            `covar` takes, with a batch of shape `(T,)`.
        market: The returns that were fitted, or just the days that are forecast.
        stock: Likewise.
        reference: The name to compare with; by default the first fit by likelihood, or the first.
        weight: The level-set score's h. By default it is the one given to `rolling_covar`, or
            else its default; for forecasts alone, uniform on 25 deviations around the returns.
        level: The CoVaR's level. Results of `rolling_covar` bring their own.
        distress: The probability of distress; by default theirs, or `level`.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 3000))
    >>> truth = js.MultivariateNormal(np.zeros((3000, 2)), [[1, 1], [1, 2]])
    >>> table = js.risk.backtest({"truth": truth}, market, market + noise, level=0.1)
    >>> print(str(table).splitlines()[0])
    Verdict: no coverage test rejects the target of 1% of days.
    """
    if not isinstance(results, Mapping) or not all(
        isinstance(result, RollingCovar | Forecast) for result in results.values()
    ):
        raise TypeError(
            'results must name results of rolling_covar, or forecasts, as in {"mine": result}.'
        )
    if is_traced((list(results.values()), as_series(market, "market"), as_series(stock, "stock"))):
        raise TypeError("backtest makes a table, so call it outside jit, vmap and grad.")
    reference = _reference(results, reference)
    level, distress = _levels(results, level, distress)
    y = observed_days(results, market, stock)
    weight = _shared_weight(results, reference, y) if weight is None else checked_weight(weight)
    rows = backtest_rows(results, y, reference, weight, level, distress)
    left_out = len(y) - rows[reference,]["days"]
    note = f"Left out: {left_out:,} day(s) without a forecast or a return." * (left_out > 0)
    if len(results) > 1 and (caution := too_few_events(rows, level * distress)):
        warnings.warn(caution, stacklevel=2)
    return table_of(rows, ("method",), reference, level, distress, note)


def backtest_rows(
    results: Results,
    y: np.ndarray,
    reference: Hashable,
    weight: Weight,
    level: float,
    distress: float,
) -> Rows:
    with widest(()) as dtype:
        series = {
            name: _daily(result, y.astype(dtype), weight, level, distress)
            for name, result in results.items()
        }
    usable = np.all([np.isfinite(values) for one in series.values() for values in one.values()], 0)
    if not usable.any():
        raise ValueError("There is no day to test: the returns must outnumber the window.")
    series = {name: {k: v[usable] for k, v in one.items()} for name, one in series.items()}
    return {
        (name,): _coverage(one, level, distress) | _comparison(one, series[reference])
        for name, one in series.items()
    }


def _rolling(results: Results) -> dict[Any, RollingCovar]:
    return {name: one for name, one in results.items() if isinstance(one, RollingCovar)}


def _reference(results: Results, name: Hashable | None) -> Hashable:
    if not results:
        raise ValueError("results is empty.")
    if name is None:
        usual = [k for k, one in _rolling(results).items() if one._design.method == "likelihood"]
        return [*usual, *results][0]
    if name not in results:
        raise ValueError(f"reference must be one of {list(results)}, not {name!r}.")
    return name


def _levels(results: Results, level: float | None, distress: float | None) -> tuple[float, float]:
    designs = [one._design for one in _rolling(results).values()]
    if level is None and not designs:
        raise ValueError("Forecasts carry no level, so give the CoVaR's, such as level=0.1.")
    level = one_probability(designs[0].level if level is None else level, "level")
    if distress is None:
        distress = designs[0].distress if designs else level
    distress = one_probability(distress, "distress")
    if any((design.level, design.distress) != (level, distress) for design in designs):
        raise ValueError(
            "The results must all have the same level and distress, as must any given."
        )
    return level, distress


def _shared_weight(results: Results, reference: Hashable, y: np.ndarray) -> Weight:
    if not (rolling := _rolling(results)):
        present = y[np.isfinite(y).all(1)]
        if len(present) < 2 or not present.std(0).all():
            raise ValueError("The returns do not vary, so give the level-set score's weight.")
        centre, reach = present.mean(0), BOX_DEVIATIONS * present.std(0)
        return Uniform(centre - reach, centre + reach)
    given = [result.weight for result in rolling.values() if not result._design.default_weight]
    if len({_settings(weight) for weight in given}) > 1:
        raise ValueError("The results have different weights; pass the one to score by as weight.")
    return given[0] if given else rolling.get(reference, next(iter(rolling.values()))).weight


def _settings(weight: Weight) -> Hashable:
    leaves, structure = jax.tree.flatten(weight)
    return structure, *(np.asarray(leaf, float).tobytes() for leaf in leaves)


def _days(result: RollingCovar | Forecast) -> int:
    if isinstance(result, RollingCovar):
        return len(result.covar)
    if len(checked_joint(result).batch_shape) != 1:
        raise ValueError(f"A forecast must have a batch of shape (T,), not {result.batch_shape}.")
    return result.batch_shape[0]


def observed_days(results: Results, market: Numbers, stock: Numbers) -> np.ndarray:
    """The returns of the last days, which every result forecasts."""
    require_same_index(market=market, stock=stock)
    rolling, spans = _rolling(results).values(), {_days(result) for result in results.values()}
    lengths = {len(result.covar) + result._design.window for result in rolling}
    if len(lengths) > 1:
        raise ValueError(f"The results come from series of different lengths: {sorted(lengths)}.")
    if len(spans - lengths - {len(result.covar) for result in rolling}) > (0 if rolling else 1):
        raise ValueError(f"The forecasts must be of the same days, but cover {sorted(spans)}.")
    whole, days = max(lengths | spans), min(spans)
    pair = as_series(market, "market"), as_series(stock, "stock")
    if pair[0].shape != pair[1].shape or pair[0].shape not in ((whole,), (days,)):
        fitted = f"the {whole} returns that were fitted, or " if rolling else ""
        raise ValueError(
            f"market and stock must both hold {fitted}the {days} that are forecast, but have "
            f"shapes {pair[0].shape} and {pair[1].shape}."
        )
    return np.stack(pair, -1)[len(pair[0]) - days :]


def _daily(result: Any, y: np.ndarray, weight: Weight, level: float, distress: float) -> _Daily:
    def widened(tree: Any) -> Any:
        return jax.tree.map(lambda a: np.array(a, y.dtype) if a.dtype != y.dtype else a, tree)

    def last(values: Any) -> np.ndarray:
        return np.asarray(values, y.dtype)[len(values) - len(y) :]

    if isinstance(result, RollingCovar):
        forecast, limits = widened(result.forecast), (result.covar, result.var)
    else:
        forecast = widened(jax.tree.map(np.asarray, result))
        limits = jax.jit(covar_and_var)(forecast, *np.array([level, distress], y.dtype))
    every = np.pad(y, ((_days(result) - len(y), 0), (0, 0)), constant_values=np.nan)
    scores = cdf_level_set_score(forecast, every, level=level * distress, weight=weight)
    covar, var = map(last, limits)
    in_distress, below = y[:, 1] < var, y[:, 0] < covar
    return {
        "distress": in_distress,
        "breach": in_distress & below,
        "quantile": (level - below) * (y[:, 0] - covar),
        "var": (distress - in_distress) * (y[:, 1] - var),
        "level_set": last(scores),
    }


def _coverage(own: _Daily, level: float, distress: float) -> dict[str, Any]:
    row: dict[str, Any] = {
        "days": len(own["breach"]),
        "distress_days": int(own["distress"].sum()),
        "breaches": int(own["breach"].sum()),
    }
    for name, hits, target in (
        ("coverage", own["breach"], level * distress),
        ("var_coverage", own["distress"], distress),
        ("conditional_coverage", own["breach"][own["distress"]], level),
    ):
        row[name], row[f"{name}_pvalue"] = _tests.coverage(hits, target)
    row["independence_statistic"], row["independence_pvalue"] = _tests.independence(own["breach"])
    return row | {"var_independence_pvalue": _tests.independence(own["distress"])[1]}


def _comparison(own: _Daily, rival: _Daily) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for score, counted in (("quantile", rival["distress"]), ("level_set", slice(None))):
        mine, gaps = own[score][counted], (own[score] - rival[score])[counted]
        row[f"{score}_score"] = mine.mean() if mine.size else math.nan
        row[f"{score}_difference"] = gaps.mean() if mine.size else math.nan
        row[f"{score}_pvalue"] = math.nan if own is rival else _tests.is_lower(gaps)
    # Each CoVaR is scored on its own days of distress. VaRs that differ by rounding are the same.
    var = own["var"] - rival["var"]
    differs = bool(np.abs(var).max() > 1e-5 * rival["var"].mean())
    var = var * differs
    covar = own["distress"] * own["quantile"] - rival["distress"] * rival["quantile"]
    test = _tests.fissler_hoga(var, covar)._asdict()
    if own is rival:
        test |= {"var_pvalue": math.nan, "covar_pvalue": math.nan}
    means = {"var_difference": var.mean(), "covar_difference": covar.mean()}
    return row | test | means | {"var_differs": differs}
