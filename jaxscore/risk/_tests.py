"""The statistical tests of a backtest, on the host."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxscore.comparison.summaries import t_statistic, two_sided_pvalue

SIZE = 0.05  # of the tests behind a verdict
_CRITICAL = 5.1384  # where the mean of the χ² tails with 1 and 2 df is SIZE


def coverage(hits: np.ndarray, target: float) -> tuple[float, float]:
    """The share of hits, and the exact two-sided binomial p-value."""
    if not hits.size:
        return math.nan, math.nan
    return hits.mean(), scipy.stats.binomtest(int(hits.sum()), hits.size, target).pvalue


def independence(hits: np.ndarray) -> tuple[float, float]:
    """Christoffersen's (1998) likelihood ratio against a Markov chain, and its p-value.

    Hits are too rare for the χ² limit, so the p-value is exact, over all orders of the days.
    """
    count, misses = int(hits.sum()), int((~hits).sum())
    if not count or not misses:
        return 0.0, 1.0

    def statistic(runs: Any, first: Any, last: Any) -> np.ndarray:
        """From the number of runs of hits, and whether the first and last days are hits."""
        stays = misses - (runs + 1 - first - last)
        table = np.maximum([[stays, runs - first], [runs - last, count - runs]], 0)
        expected = table.sum(1, keepdims=True) * table.sum(0, keepdims=True) / (hits.size - 1)
        return 2 * scipy.special.rel_entr(table, expected).sum((0, 1))

    runs, first, last = (a.ravel() for a in np.mgrid[1 : count + 1, :2, :2])
    ways = _log_splits(count, runs) + _log_splits(misses, runs + 1 - first - last)
    observed = statistic(hits[0] + (hits[1:] & ~hits[:-1]).sum(), int(hits[0]), int(hits[-1]))
    chances = scipy.special.softmax(ways)[statistic(runs, first, last) >= observed - 1e-9]
    return float(observed), min(float(chances.sum()), 1.0)


def _log_splits(days: int, runs: np.ndarray) -> np.ndarray:
    """The ways to cut days into runs: C(days − 1, runs − 1)."""
    return scipy.stats.binom.logpmf(runs - 1, days - 1, 0.5) + (days - 1) * math.log(2)


def _ratio(gaps: np.ndarray) -> float:
    """The mean over its standard error."""
    return t_statistic(gaps.mean(), gaps.std(ddof=1) / math.sqrt(gaps.size))


def is_lower(gaps: np.ndarray) -> float:
    """The one-sided Diebold-Mariano p-value, a day ahead, of a mean gap below zero."""
    if gaps.size < 2:
        return math.nan
    return scipy.special.stdtr(gaps.size - 1, _ratio(gaps)) if gaps.any() else 1.0


class Lexicographic(NamedTuple):
    var_pvalue: float  # two-sided
    covar_pvalue: float  # of equal VaRs and a CoVaR that is no better
    verdict: str


def fissler_hoga(var: np.ndarray, covar: np.ndarray) -> Lexicographic:
    """The one-and-a-half-sided test of Fissler and Hoga (2024), from two daily score gaps."""
    if var.size < 3:
        return Lexicographic(math.nan, math.nan, "undecided")
    if not var.any():
        better = is_lower(covar)
        worse = is_lower(-covar) < SIZE
        verdict = "better CoVaR" if better < SIZE else "worse CoVaR" if worse else "undecided"
        return Lexicographic(1.0, better, verdict)
    # The Wald statistic is the sum of two squares: the VaR's, and that of what it leaves.
    slope = np.cov(var, covar)[0, 1] / var.var(ddof=1) if var.var() else 0.0
    first, second = _ratio(var), _ratio(covar - slope * var)
    verdict = "undecided"
    if first**2 > _CRITICAL:
        verdict = "better VaR" if first < 0 else "worse VaR"
    elif first**2 + second**2 > _CRITICAL:
        verdict = "better CoVaR" if second < 0 else "worse CoVaR"
    pvalue = scipy.stats.chi2.sf(first**2 + min(second, 0) ** 2, [1, 2]).mean()
    return Lexicographic(two_sided_pvalue(first, var.size - 1), pvalue, verdict)
