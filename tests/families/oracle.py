"""Each family's CDF and density in mpmath, and its CRPS by quadrature. No code is the library's."""

import mpmath as mp
import numpy as np
from scipy import stats

mp.mp.dps = 30


def _t(x, df):
    tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def _skew_t(z, df, skew, loc, scale):
    x, left = (z - loc) / scale, 1 / (1 + skew**2)
    return 2 * left * _t(x * skew, df) if x < 0 else 1 - 2 * (1 - left) * _t(-x / skew, df)


def _hazard(x, xi):
    """Return −log of the generalized Pareto's survival function, which may be infinite."""
    return x if xi == 0 else mp.log1p(xi * x) / xi if xi * x > -1 else mp.sign(x) * mp.inf


def _by_scipy(law):
    """Return SciPy's CDF, for shapes so large that mpmath's series do not converge."""
    return lambda z: (
        mp.mpf(law.cdf(float(z))) if law.cdf(float(z)) < 0.5 else 1 - mp.mpf(law.sf(float(z)))
    )


def _gamma(z, a, scale, loc):
    if a > 1000:
        return _by_scipy(stats.gamma(float(a)))((z - loc) / scale)
    return mp.gammainc(a, 0, min(max(z - loc, 0) / scale, 1e4), regularized=True)


def _beta(z, a, b, low, high):
    x = min(max((z - low) / (high - low), 0), 1)
    return (
        _by_scipy(stats.beta(float(a), float(b)))(x)
        if a + b > 300
        else mp.betainc(a, b, 0, x, regularized=True)
    )


def _extreme(z, xi, loc, scale):
    v = _hazard((z - loc) / scale, xi)
    return mp.mpf(0) if v < -10 else mp.exp(-mp.exp(-v))


CDFS = {
    "Logistic": lambda z, loc, scale: mp.sigmoid((z - loc) / scale),
    "Laplace": lambda z, m, s: mp.exp((z - m) / s) / 2 if z < m else 1 - mp.exp((m - z) / s) / 2,
    "SkewStudentT": _skew_t,
    "Exponential": lambda z, scale: -mp.expm1(-max(z, 0) / scale),
    "Gamma": _gamma,
    "Weibull": lambda z, k, scale: -mp.expm1(-min((max(z, 0) / scale) ** k, 1e4)),
    "LogNormal": lambda z, m, s: mp.ncdf((mp.log(z) - m) / s) if z > 0 else mp.mpf(0),
    "LogLogistic": lambda z, m, s: mp.sigmoid((mp.log(z) - m) / s) if z > 0 else mp.mpf(0),
    "Uniform": lambda z, low, high: min(max((z - low) / (high - low), mp.mpf(0)), mp.mpf(1)),
    "Beta": _beta,
    "GeneralizedExtremeValue": _extreme,
    "GeneralizedPareto": lambda z, xi, m, s: -mp.expm1(-_hazard(max(z - m, 0) / s, xi)),
}
COUNTS = {
    "Poisson": stats.poisson,
    "NegativeBinomial": lambda mean, r: stats.nbinom(r, r / (r + mean)),
    "Binomial": stats.binom,
}


def cdf(name, parameters):
    return lambda z: CDFS[name](mp.mpf(z), *map(mp.mpf, parameters))


def crps(fn, y, cuts):
    """Integrate between the cuts, and beyond them in the logarithm of the distance."""
    y, cuts = mp.mpf(y), sorted({mp.mpf(float(cut)) for cut in [*cuts, y] if np.isfinite(cut)})
    total, width = mp.quad(lambda z: (fn(z) - (z >= y)) ** 2, cuts), cuts[-1] - cuts[0]
    for end, side in ((cuts[0], -1), (cuts[-1], 1)):
        total += width * mp.quad(
            lambda t, end=end, side=side: (
                (fn(end + side * width * mp.expm1(t)) - (side > 0)) ** 2 * mp.exp(t)
            ),
            [0, 0.01, 1, 10, 200],
        )
    return float(total)


def count_crps(law, y):
    k = np.arange(max(min(law.ppf(1e-15), y) - 1, 0) // 1, max(law.isf(1e-15), y) + 2)
    above = np.clip(k + 1 - y, 0, 1)
    return ((1 - above) * law.cdf(k) ** 2 + above * law.sf(k) ** 2).sum() + max(k[0] - y, 0)
