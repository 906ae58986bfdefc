"""`js.risk.backtest`, which tests CoVaR forecasts against the returns that followed."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxscore.comparison.table import Table
from jaxscore.core.arrays import Numbers
from jaxscore.core.warn import warn
from jaxscore.risk import _tests
from jaxscore.risk._backtest_inputs import (
    Given,
    Limits,
    NamedSeries,
    Result,
    Results,
    checked_inputs,
    extent,
    in_precision,
    is_one_table,
    limits_of,
    rolling_results,
)
from jaxscore.risk._backtest_table import Rows, table_of, too_few_events
from jaxscore.risk._rolling_covar import BOX_DEVIATIONS, RollingCovar, checked_weight
from jaxscore.runtime.precision import widest
from jaxscore.scores.named import cdf_level_set_score
from jaxscore.weights._families import Uniform, Weight

_Daily: TypeAlias = dict[str, np.ndarray]


def backtest(
    results: Mapping[Any, Given] | NamedSeries,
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
    distress. Plain series have no level-set score.

    With several institutions, a day is in distress if all of them are at or below their VaRs. The
    share of such days is then tested against the probability that each forecast gives them.

    Args:
        results: A dict of models by name. Each is a result of `rolling_covar`, or any forecast of
            the market and the stocks with batch shape `(T,)`, or a dict or DataFrame of the plain
            series "var" and "covar". Those are quantiles of the return, and so are negative for a
            loss. One model's plain series may also be given without a name.
        market: The market's returns: either all that were fitted, or only the days that are
            forecast.
        stock: The stock's returns on the same days. For k institutions, this and a plain
            "var" have shape `(T, k)`.
        reference: The name of the result to compare with. The default is the first fit by
            likelihood, or the first result if there is none.
        weight: The weight function h of the level-set score. The default is the weight that was
            given to `rolling_covar`, or else that function's default. If there are only forecasts,
            h is uniform within 25 standard deviations of the mean returns. With several
            institutions the score is slow, and is computed only if `weight` is given.
        level: The CoVaR's probability level. Results of `rolling_covar` supply their own.
        distress: The VaR's probability level. The default is that of the `rolling_covar` results,
            or `level` if there are none.

    Returns:
        A table with one row per result. It prints as a report, and `to_pandas()` gives every
        column. The manual's page on risk measures describes the columns.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 3000))
    >>> truth = js.MultivariateNormal(np.zeros((3000, 2)), [[1, 1], [1, 2]])
    >>> table = js.risk.backtest({"truth": truth}, market, market + noise, level=0.1)
    >>> print(str(table).splitlines()[0])
    Verdict: no coverage test rejects the target of 1% of days.
    """
    given: Any = {"forecast": results} if is_one_table(results) else results
    if not isinstance(given, Mapping):
        raise TypeError('results must be a dict of models by name, such as {"model": result}.')
    checked, y, level, distress = checked_inputs(given, market, stock, level, distress)
    reference = _reference(checked, reference)
    if y.shape[1] == 2:
        weight = _shared_weight(checked, reference, y) if weight is None else checked_weight(weight)
    rows = backtest_rows(checked, y, reference, weight, level, distress)
    left_out = len(y) - rows[reference,]["days"]
    note = f"Left out: {left_out:,} day(s) without a forecast or a return." * (left_out > 0)
    if len(checked) > 1 and (caution := too_few_events(rows)):
        warn(caution)
    return table_of(rows, ("method",), reference, level, distress, note)


def backtest_rows(
    results: Results,
    y: np.ndarray,
    reference: Hashable,
    weight: Weight | None,
    level: float,
    distress: float,
) -> Rows:
    """Return each result's row of the backtest, from the days on which all results are usable."""
    with widest(()) as dtype:
        series = {
            name: _daily(result, y.astype(dtype), weight, level, distress)
            for name, result in results.items()
        }
    columns = [values for one in series.values() for values in one.values()]
    usable = np.isfinite(np.column_stack(columns)).all(1)
    if not usable.any():
        raise ValueError(
            "There is no day to test, since none has both its returns and every forecast. A "
            "rolling fit needs more returns than its window holds."
        )
    series = {name: {k: v[usable] for k, v in one.items()} for name, one in series.items()}
    return {
        (name,): _coverage(one, level, distress) | _comparison(one, series[reference])
        for name, one in series.items()
    }


def _reference(results: Results, name: Hashable | None) -> Hashable:
    """Return the name of the result that the others are compared with."""
    if name is None:
        fits = rolling_results(results)
        by_likelihood = [key for key, fit in fits.items() if fit._design.method == "likelihood"]
        names: list[Hashable] = [*by_likelihood, *results]
        return names[0]
    if name not in results:
        raise ValueError(f"reference must be one of {list(results)}, not {name!r}.")
    return name


def _shared_weight(results: Results, reference: Hashable, y: np.ndarray) -> Weight | None:
    """Return the level-set score's weight function for a call that gives none, if it needs one."""
    if all(isinstance(result, Limits) for result in results.values()):
        return None
    if not (rolling := rolling_results(results)):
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


def _daily(
    result: Result, y: np.ndarray, weight: Weight | None, level: float, distress: float
) -> _Daily:
    """Return one result's daily series on the days of `y`.

    "distress" and "breach" are indicators, and "each" has one per institution. "quantile" and
    "var" are the quantile scores of the CoVaR and the VaRs. A forecast of the whole distribution
    may add "chance", its probability of distress, and "level_set", its CDF level-set score.
    """
    limits = limits_of(result, y, level, distress)
    (in_distress, below), each = limits.events(y), y[:, 1:] < limits.var
    series = {
        "distress": in_distress,
        "breach": in_distress & below,
        "each": each,
        "quantile": (level - below) * (y[:, 0] - limits.covar),
        "var": ((distress - each) * (y[:, 1:] - limits.var)).sum(1),
    }
    if limits.chance is not None:
        series["chance"] = limits.chance
    if weight is not None and not isinstance(result, Limits):
        forecast = result.forecast if isinstance(result, RollingCovar) else result
        unused = extent(result)[0] - len(y)
        padded = np.pad(y, ((unused, 0), (0, 0)), constant_values=np.nan)
        scores = cdf_level_set_score(
            in_precision(forecast, y.dtype), padded, level=level * distress, weight=weight
        )
        series["level_set"] = np.asarray(scores)[unused:]
    return series


def _coverage(own: _Daily, level: float, distress: float) -> dict[str, Any]:
    """Return the columns that test how often, and how independently, the quantiles are breached."""
    days, institutions = own["each"].shape
    row: dict[str, Any] = {
        "days": days,
        "distress_days": int(own["distress"].sum()),
        "breaches": int(own["breach"].sum()),
    }
    chance = distress
    if institutions > 1:
        chance = min(own["chance"].mean(), 1.0) if "chance" in own else math.nan
    for name, hits, target in (
        ("coverage", own["breach"], level * chance),
        ("var_coverage", own["distress"], chance),
        ("conditional_coverage", own["breach"][own["distress"]], level),
    ):
        row[name], row[f"{name}_pvalue"] = _tests.coverage(hits, target)
        row[f"{name}_target"] = target
    if math.isnan(chance):  # Plain series set a target only for the days of distress that occur.
        row["coverage_target"] = level * row["var_coverage"]
        row["coverage_pvalue"] = row["conditional_coverage_pvalue"]
    if institutions > 1:
        least = min(_tests.coverage(hits, distress)[1] for hits in own["each"].T)
        row["each_var_pvalue"] = min(institutions * least, 1.0)
    row["var_events"] = days * distress
    row["joint_events"] = level * (row["distress_days"] if institutions > 1 else days * distress)
    row["independence_statistic"], row["independence_pvalue"] = _tests.independence(own["breach"])
    return row | {"var_independence_pvalue": _tests.independence(own["distress"])[1]}


def _comparison(own: _Daily, rival: _Daily) -> dict[str, Any]:
    """Return the columns that compare one result's scores with those of the reference, `rival`."""
    row: dict[str, Any] = {}
    missing = np.full_like(own["quantile"], math.nan)
    for score, counted in (("quantile", rival["distress"]), ("level_set", slice(None))):
        scores = own.get(score, missing)[counted]
        gaps = scores - rival.get(score, missing)[counted]
        row[f"{score}_score"] = scores.mean() if scores.size else math.nan
        row[f"{score}_difference"] = gaps.mean() if scores.size else math.nan
        untested = own is rival or np.isnan(gaps).any()
        row[f"{score}_pvalue"] = math.nan if untested else _tests.is_lower(gaps)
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
