"""The CoVaR, ΔCoVaR, CoES and MES from their definitions, with no code from the library."""

from itertools import pairwise

import numpy as np
from scipy import integrate, optimize, special, stats


def clayton_cdf(*u, theta=2.0):
    return (sum(np.maximum(a, 1e-100) ** -theta for a in u) - len(u) + 1) ** (-1 / theta)


def by_members(x, weights, level, distress):
    """Return the VaRs and the four measures of weighted points."""

    def given(distress):
        var = np.quantile(x[:, 1:], distress, 0, weights=np.abs(weights), method="inverted_cdf")
        chosen = (x[:, 1:] <= var).all(1)
        first, w = x[chosen, 0], np.abs(weights[chosen]) / weights[chosen].sum()
        return var, first, w, np.quantile(first, level, weights=w, method="inverted_cdf")

    var, first, w, covar = given(distress)
    coes = covar - w @ np.maximum(covar - first, 0) / level
    return var, [covar, covar - given(0.5)[3], coes, w @ first]


def _measures(given, level, distress):
    """`given(distress)` returns the conditional CDF."""

    def covar(cdf):
        return optimize.brentq(lambda x: cdf(x) - level, -900, 900, xtol=1e-13)

    x = covar(cdf := given(distress))
    below = integrate.quad(cdf, -np.inf, x, limit=200)[0]
    above = integrate.quad(lambda z: 1 - cdf(z), x, np.inf, limit=200)[0]
    return [x, x - covar(given(0.5)), x - below / level, x - below + above]


def by_quadrature(cdf, dim, level, distress):
    """Return the VaRs and the four measures of the joint CDF `cdf(x, others)`."""

    def var(p):
        def excess(z, j):
            return cdf(np.inf, np.where(np.arange(dim - 1) == j, z, np.inf)) - p

        return np.array([optimize.brentq(excess, -99, 99, (j,)) for j in range(dim - 1)])

    def given(p):
        v = var(p)
        return lambda x: cdf(x, v) / cdf(np.inf, v)

    return var(distress), _measures(given, level, distress)


def one_factor(loadings, df, level, distress):
    """Return the four measures of a standard normal or t whose correlations have one factor."""
    factor, noise = np.linspace(-12, 12, 601)[:, None], np.sqrt(1 - loadings**2)
    s = np.ones((1, 1)) if df is None else np.exp(np.linspace(-12, 2, 141))[None]
    prior = -(factor**2) / 2 + (0 if df is None else df * (np.log(s) - s**2 / 2))

    def given(p):
        var = stats.norm.ppf(p) if df is None else stats.t.ppf(p, df)
        pairs = zip(loadings[1:], noise[1:], strict=True)
        w = special.softmax(
            prior + sum(special.log_ndtr((var * s - a * factor) / b) for a, b in pairs)
        )
        return lambda x: (w * special.ndtr((x * s - loadings[0] * factor) / noise[0])).sum()

    return _measures(given, level, distress)


def with_a_t_margin(chance, df, level):
    """Return the CoVaR, CoES and MES of a standard t. `chance(u)` is P(distress | its CDF is u)."""
    peak = special.poch(df / 2, 0.5) / np.sqrt(np.pi) * df ** (df / 2 - 1)

    def moment(depth):
        """Return u times the t's u quantile at u = exp(−depth), by the power law if u is tiny."""
        if depth > 60:
            return -(peak ** (1 / df)) * np.exp(depth * (1 / df - 1))
        return np.exp(-depth) * stats.t.ppf(np.exp(-depth), df)

    def mean_below(top, weight):
        edges = pairwise([-np.log(top), 20, 60, 300, 1e4])
        return sum(integrate.quad(lambda s: moment(s) * weight(np.exp(-s)), *e)[0] for e in edges)

    total = integrate.quad(chance, 0, 1)[0]
    u = optimize.brentq(lambda u: integrate.quad(chance, 0, u)[0] / total - level, 1e-12, 0.5)
    mes = (mean_below(0.5, chance) - mean_below(0.5, lambda u: chance(1 - u))) / total
    return stats.t.ppf(u, df), mean_below(u, chance) / total / level, mes
