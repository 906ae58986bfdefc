"""`js.risk.backtest`, which tests CoVaR forecasts against the returns that followed."""

import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from jaxscore.comparison.table import Table
from jaxscore.core.arrays import Numbers
from jaxscore.core.labels import require_same_index
from jaxscore.core.series import as_series
from jaxscore.forecasts.base import Forecast
from jaxscore.risk import _tests
from jaxscore.risk._backtest_table import Rows, table_of, too_few_events
from jaxscore.risk._covar import checked_joint, covar_and_var, one_probability
from jaxscore.risk._rolling_covar import BOX_DEVIATIONS, RollingCovar, checked_weight
from jaxscore.runtime.precision import is_traced, widest
from jaxscore.scores.named import cdf_level_set_score
from jaxscore.weights._families import Uniform, Weight

T = TypeVar("T")
_Result: TypeAlias = RollingCovar | Forecast
Results: TypeAlias = Mapping[Any, _Result]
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
    """Test and compare forecasts of the conditional value at risk (CoVaR).

    A day is in distress if the stock's return is below its value at risk (VaR). It is a breach if
    the market's return is also below the CoVaR. The backtest checks that distress occurs on a
    fraction `distress` of the days and breaches on a fraction `level` × `distress`, and that
    neither comes in clusters. It uses the days that every forecast covers.

    Each forecast is also compared with the reference. Fissler and Hoga's (2024) test is valid
    whichever forecast is the reference. The paper's two comparisons use the CDF level-set score,
    and the quantile score (level − 1{market < CoVaR}) (market − CoVaR) on the reference's days of
    distress.

    Args:
        results: A dict that maps names to results of `rolling_covar`, or to any forecasts of
            (market, stock) that `covar` accepts, with batch shape `(T,)`.
        market: The market's returns: either all that were fitted, or only the days that are
            forecast.
        stock: The stock's returns on the same days.
        reference: The name of the result to compare with. The default is the first fit by
            likelihood, or the first result if there is none.
        weight: The weight function h of the level-set score. The default is the weight that was
            given to `rolling_covar`, or else that function's default. If there are only forecasts,
            h is uniform within 25 standard deviations of the mean returns.
        level: The CoVaR's probability level. Results of `rolling_covar` supply their own.
        distress: The probability of distress. The default is that of the `rolling_covar` results,
            or `level` if there are none.

    Returns:
        A table with one row per result. It prints as a report, and `to_pandas()` gives every
        column. The manual's page on GARCH and CoVaR describes the columns.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 3000))
    >>> truth = js.MultivariateNormal(np.zeros((3000, 2)), [[1, 1], [1, 2]])
    >>> table = js.risk.backtest({"truth": truth}, market, market + noise, level=0.1)
    >>> print(str(table).splitlines()[0])
    Verdict: no coverage test rejects the target of 1% of days.
    """
    if not (isinstance(results, Mapping) and all(isinstance(r, _Result) for r in results.values())):
        raise TypeError(
            "results must be a dict whose values are forecasts or rolling_covar results."
        )
    if is_traced((list(results.values()), as_series(market, "market"), as_series(stock, "stock"))):
        raise TypeError("backtest makes a table, so call it outside jit, vmap and grad.")
    reference = _reference(results, reference)
    level, distress = _levels(results, level, distress)
    y = observed_returns(results, market, stock)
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
    """Return each result's row of the backtest, from the days on which all results are usable."""
    with widest(()) as dtype:
        series = {
            name: _daily(result, y.astype(dtype), weight, level, distress)
            for name, result in results.items()
        }
    usable = np.all([np.isfinite(values) for one in series.values() for values in one.values()], 0)
    if not usable.any():
        raise ValueError("There is no day to test. Give more returns than the window holds.")
    series = {name: {k: v[usable] for k, v in one.items()} for name, one in series.items()}
    return {
        (name,): _coverage(one, level, distress) | _comparison(one, series[reference])
        for name, one in series.items()
    }


def _rolling(results: Results) -> dict[Hashable, RollingCovar]:
    return {name: one for name, one in results.items() if isinstance(one, RollingCovar)}


def _reference(results: Results, name: Hashable | None) -> Hashable:
    """Return the name of the result that the others are compared with."""
    if not results:
        raise ValueError("results is empty. Give at least one forecast or result of rolling_covar.")
    if name is None:
        methods = {key: one._design.method for key, one in _rolling(results).items()}
        return next((key for key in methods if methods[key] == "likelihood"), next(iter(results)))
    if name not in results:
        raise ValueError(f"reference must be one of {list(results)}, not {name!r}.")
    return name


def _levels(results: Results, level: float | None, distress: float | None) -> tuple[float, float]:
    """Return the level and the probability of distress, which every result must share."""
    designs = [one._design for one in _rolling(results).values()]
    if level is None and not designs:
        raise ValueError("Give the CoVaR's level, such as level=0.1, since forecasts have none.")
    level = one_probability(designs[0].level if level is None else level, "level")
    if distress is None:
        distress = designs[0].distress if designs else level
    distress = one_probability(distress, "distress")
    if any((design.level, design.distress) != (level, distress) for design in designs):
        raise ValueError("The results and the arguments must have the same level and distress.")
    return level, distress


def _shared_weight(results: Results, reference: Hashable, y: np.ndarray) -> Weight:
    """Return the level-set score's weight function for a call that gives none."""
    if not (rolling := _rolling(results)):
        present = y[np.isfinite(y).all(1)]
        if len(present) < 2 or not present.std(0).all():
            raise ValueError("The returns do not vary, so give the level-set score's weight.")
        centre, reach = present.mean(0), BOX_DEVIATIONS * present.std(0)
        return Uniform(centre - reach, centre + reach)
    given = [result.weight for result in rolling.values() if not result._design.default_weight]
    if len({_weight_key(weight) for weight in given}) > 1:
        raise ValueError("The results have different weights. Pass the one to use as weight.")
    return given[0] if given else rolling.get(reference, next(iter(rolling.values()))).weight


def _weight_key(weight: Weight) -> Hashable:
    """Return a value that is equal for two weights if they have the same type and parameters."""
    leaves, structure = jax.tree.flatten(weight)
    return structure, *(np.asarray(leaf, float).tobytes() for leaf in leaves)


def _day_count(result: _Result) -> int:
    if isinstance(result, RollingCovar):
        return len(result.covar)
    if len(checked_joint(result).batch_shape) != 1:
        raise ValueError(f"A forecast must have a batch of shape (T,), not {result.batch_shape}.")
    return result.batch_shape[0]


def observed_returns(results: Results, market: Numbers, stock: Numbers) -> np.ndarray:
    """Return the returns on the last days, which every result forecasts, with shape (days, 2)."""
    require_same_index(market=market, stock=stock)
    rolling, spans = _rolling(results).values(), {_day_count(result) for result in results.values()}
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


def _daily(result: _Result, y: np.ndarray, weight: Weight, level: float, distress: float) -> _Daily:
    """Return one result's daily series on the days of `y`.

    "distress" and "breach" are indicators. "quantile" and "var" are the quantile scores of the
    CoVaR and the VaR, and "level_set" is the CDF level-set score.
    """

    def in_precision_of_y(tree: T) -> T:
        return jax.tree.map(lambda a: np.array(a, y.dtype) if a.dtype != y.dtype else a, tree)

    def last(values: Array) -> np.ndarray:
        return np.asarray(values, y.dtype)[len(values) - len(y) :]

    forecast: Forecast
    if isinstance(result, RollingCovar):
        forecast, limits = in_precision_of_y(result.forecast), (result.covar, result.var)
    else:
        forecast = in_precision_of_y(jax.tree.map(np.asarray, result))
        limits = jax.jit(covar_and_var)(forecast, *np.array([level, distress], y.dtype))
    padded = np.pad(y, ((_day_count(result) - len(y), 0), (0, 0)), constant_values=np.nan)
    scores = cdf_level_set_score(forecast, padded, level=level * distress, weight=weight)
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
    """Return the columns that test how often, and how independently, the quantiles are breached."""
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
    """Return the columns that compare one result's scores with those of the reference, `rival`."""
    row: dict[str, Any] = {}
    for score, counted in (("quantile", rival["distress"]), ("level_set", slice(None))):
        scores, gaps = own[score][counted], (own[score] - rival[score])[counted]
        row[f"{score}_score"] = scores.mean() if scores.size else math.nan
        row[f"{score}_difference"] = gaps.mean() if scores.size else math.nan
        row[f"{score}_pvalue"] = math.nan if own is rival else _tests.is_lower(gaps)
    # Each CoVaR is scored on its own days of distress. VaRs that differ by rounding count as equal.
    var = own["var"] - rival["var"]
    differs = bool(np.abs(var).max() > 1e-5 * rival["var"].mean())
    var = var * differs
    covar = own["distress"] * own["quantile"] - rival["distress"] * rival["quantile"]
    test = _tests.fissler_hoga(var, covar)._asdict()
    if own is rival:
        test |= {"var_pvalue": math.nan, "covar_pvalue": math.nan}
    means = {"var_difference": var.mean(), "covar_difference": covar.mean()}
    return row | test | means | {"var_differs": differs}
