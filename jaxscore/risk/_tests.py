"""The statistical tests of a backtest, computed with NumPy and SciPy.

A hit is a day on which a quantile is breached. A gap is a day's score minus the reference's score.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxscore.comparison.summaries import t_statistic, two_sided_pvalue

SIZE = 0.05  # the significance level of the tests behind a verdict
_CRITICAL = 5.1384  # the point at which the χ² tails with 1 and 2 df average to SIZE


def coverage(hits: np.ndarray, target: float) -> tuple[float, float]:
    """Return the share of hits, and the exact two-sided binomial p-value against any `target`."""
    if not hits.size:
        return math.nan, math.nan
    if math.isnan(target):
        return hits.mean(), math.nan
    return hits.mean(), scipy.stats.binomtest(int(hits.sum()), hits.size, target).pvalue


def independence(hits: np.ndarray) -> tuple[float, float]:
    """Return Christoffersen's (1998) likelihood ratio against a Markov chain, and its p-value.

    Hits are too rare for the χ² approximation, so the p-value is computed exactly, over all
    permutations of the days.
    """
    count, misses = int(hits.sum()), int((~hits).sum())
    if not count or not misses:
        return 0.0, 1.0

    def statistic(runs: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the ratio, given the number of runs of hits and whether each end day is a hit."""
        stays = misses - (runs + 1 - first - last)
        table = np.maximum([[stays, runs - first], [runs - last, count - runs]], 0)
        expected = table.sum(1, keepdims=True) * table.sum(0, keepdims=True) / (hits.size - 1)
        return 2 * scipy.special.rel_entr(table, expected).sum((0, 1))

    runs, first, last = (a.ravel() for a in np.mgrid[1 : count + 1, :2, :2])
    ways = _log_splits(count, runs) + _log_splits(misses, runs + 1 - first - last)
    observed = statistic(hits[0] + (hits[1:] & ~hits[:-1]).sum(), *hits[[0, -1]].astype(int))
    probabilities = scipy.special.softmax(ways)[statistic(runs, first, last) >= observed - 1e-9]
    return float(observed), min(float(probabilities.sum()), 1.0)


def _log_splits(days: int, runs: np.ndarray) -> np.ndarray:
    """Return the log of C(days − 1, runs − 1), the number of ways to cut the days into runs."""
    return scipy.stats.binom.logpmf(runs - 1, days - 1, 0.5) + (days - 1) * math.log(2)


def _t_ratio(gaps: np.ndarray) -> float:
    """Return the mean divided by its standard error."""
    return t_statistic(gaps.mean(), gaps.std(ddof=1) / math.sqrt(gaps.size))


def is_lower(gaps: np.ndarray) -> float:
    """Return the one-step Diebold-Mariano p-value for the alternative of a negative mean gap."""
    if gaps.size < 2:
        return math.nan
    return scipy.special.stdtr(gaps.size - 1, _t_ratio(gaps)) if gaps.any() else 1.0


class Lexicographic(NamedTuple):
    """The result of a comparison that ranks forecasts by their VaR first, and then their CoVaR."""

    var_pvalue: float  # two-sided
    covar_pvalue: float  # for the null hypothesis of equal VaRs and a CoVaR that is no better
    verdict: str


def fissler_hoga(var: np.ndarray, covar: np.ndarray) -> Lexicographic:
    """Return Fissler and Hoga's (2024) one-and-a-half-sided test, from two series of score gaps."""
    if var.size < 3:
        return Lexicographic(math.nan, math.nan, "undecided")
    if not var.any():
        better = is_lower(covar)
        worse = is_lower(-covar) < SIZE
        verdict = "better CoVaR" if better < SIZE else "worse CoVaR" if worse else "undecided"
        return Lexicographic(1.0, better, verdict)
    # The Wald statistic is the sum of two squared t ratios: that of the VaR's gaps, and that of the
    # CoVaR's gaps after they are regressed on the VaR's.
    slope = np.cov(var, covar)[0, 1] / var.var(ddof=1) if var.var() else 0.0
    first, second = _t_ratio(var), _t_ratio(covar - slope * var)
    verdict = "undecided"
    if first**2 > _CRITICAL:
        verdict = "better VaR" if first < 0 else "worse VaR"
    elif first**2 + second**2 > _CRITICAL:
        verdict = "better CoVaR" if second < 0 else "worse CoVaR"
    pvalue = scipy.stats.chi2.sf(first**2 + min(second, 0) ** 2, [1, 2]).mean()
    return Lexicographic(two_sided_pvalue(first, var.size - 1), pvalue, verdict)
