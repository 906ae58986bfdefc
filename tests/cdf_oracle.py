"""Any family's scores by brute force, from a CDF written in NumPy and SciPy.

It reads a forecast's fields, and calls nothing in the library. h is uniform on [-3, 3].
"""

from functools import partial, reduce

import numpy as np
from scipy import special, stats

import jaxscore as js
from tests import oracle
from tests.helpers import Logistic

BANDWIDTH = 0.6
FACTORS = {
    "Heaviside": lambda u: 1.0 * (u >= 0),
    "Ramp": lambda u: np.maximum(u, 0),
    "Gaussian": lambda u: stats.norm.pdf(u, scale=BANDWIDTH),
    "Custom": lambda u: 0.5 / (1 + u**2),
}


def _student_cdf(a, b, rho, df):
    s, weights = oracle.panels(np.array([0, 0.05, 0.3, 1, 3.5]))
    weights = weights * stats.chi.pdf(s, df, scale=df**-0.5)
    return sum(w * oracle.bivariate_cdf(a * x, b * x, rho) for x, w in zip(s, weights, strict=True))


def _copula_cdf(copula, u, v):
    u, v = np.clip(u, 1e-15, 1 - 1e-15), np.clip(v, 1e-15, 1 - 1e-15)
    theta = getattr(copula, "theta", None)
    match copula:
        case js.copulas.Independence():
            return u * v
        case js.copulas.Gaussian(rho=rho):
            return oracle.bivariate_cdf(special.ndtri(u), special.ndtri(v), rho)
        case js.copulas.StudentT(rho=rho, df=df):
            return _student_cdf(stats.t.ppf(u, df), stats.t.ppf(v, df), rho, df)
        case js.copulas.Clayton():
            return (u**-theta + v**-theta - 1) ** (-1 / theta)
        case js.copulas.Gumbel():
            return np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))
        case js.copulas.Frank():
            return -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta
        case js.copulas.Rotated(degrees=180):
            return u + v - 1 + _copula_cdf(copula.copula, 1 - u, 1 - v)
    raise LookupError(f"Add the CDF of {type(copula).__name__} to the oracle.")


def _standard(loc, matrix, z):
    scale = np.sqrt(np.diag(matrix))
    return *((x - loc[j]) / scale[j] for j, x in enumerate(z)), matrix[0, 1] / scale.prod()


def _parts(mixture):
    parts = mixture.components
    if isinstance(parts, tuple):
        return parts
    fields = vars(parts)
    return [
        type(parts)(**{name: value[k] for name, value in fields.items() if value is not None})
        for k in range(len(mixture.weights))
    ]


def cdf(forecast, *z):
    """Of one case."""
    field = {name: np.asarray(a) for name, a in vars(forecast).items() if hasattr(a, "shape")}
    match forecast:
        case js.Normal():
            return stats.norm.cdf(*z, **field)
        case js.StudentT():
            return stats.t.cdf(*z, **field)
        case Logistic():
            return stats.logistic.cdf(*z, **field)
        case js.Histogram():
            return np.interp(*z, field["edges"], np.append(0, field["probs"].cumsum()))
        case js.MultivariateNormal():
            return oracle.bivariate_cdf(*_standard(field["loc"], np.asarray(forecast.cov), z))
        case js.MultivariateStudentT():
            matrix = np.asarray(forecast.scale_matrix)
            return _student_cdf(*_standard(field["loc"], matrix, z), field["df"])
        case js.Ensemble() | js.MultivariateEnsemble():
            return _of_members(forecast, FACTORS["Heaviside"], z)
        case js.Mixture():
            pairs = zip(field["weights"], _parts(forecast), strict=True)
            return sum(weight * cdf(part, *z) for weight, part in pairs)
        case js.Joint():
            return _copula_cdf(forecast.copula, *map(cdf, forecast.margins, z))
    raise LookupError(f"Add the CDF of {type(forecast).__name__} to the oracle.")


def _of_members(forecast, factor, z):
    members = np.reshape(forecast.members, (-1, len(z)))
    weights = np.ones(len(members)) if forecast.weights is None else np.asarray(forecast.weights)
    terms = (reduce(np.multiply, map(factor, map(np.subtract, z, x))) for x in members)
    return sum(map(np.multiply, weights / weights.sum(), terms))


def _jumps(forecast, j):
    if isinstance(forecast, js.Joint):
        return _jumps(forecast.margins[j], 0)
    if isinstance(forecast, js.Mixture):
        return np.concatenate([_jumps(part, j) for part in _parts(forecast)])
    if isinstance(forecast, js.MultivariateEnsemble):
        return forecast.members[:, j]
    return getattr(forecast, "members", getattr(forecast, "edges", []))


def _grid(forecast, y, panels):
    even = np.linspace(-3, 3, panels + 1)
    edges = (np.concatenate([even, [x], _jumps(forecast, j)]) for j, x in enumerate(y))
    z, weights = zip(*(oracle.panels(np.clip(e, -3, 3)) for e in edges), strict=True)
    return np.ix_(*z), reduce(np.multiply, np.ix_(*weights)) / 6 ** len(y)


def _density(forecast, z):
    def slope(fn, j, *z, step=1e-5):
        ahead, behind = ([x + t * (i == j) for i, x in enumerate(z)] for t in (step, -step))
        return (fn(*ahead) - fn(*behind)) / (2 * step)

    fn = partial(cdf, forecast)
    for j in range(len(z)):
        fn = partial(slope, fn, j)
    return fn(*z)


def _g(forecast, kernel, z):
    if kernel == "Heaviside":
        return cdf(forecast, *z)
    if kernel == "Dirac":
        return _density(forecast, z)
    if hasattr(forecast, "members"):
        return _of_members(forecast, FACTORS[kernel], z)
    edges = 2 * np.sinh(np.linspace(-5, 5, 8001 if len(z) == 1 else 801))
    table = cdf(forecast, *np.ix_(*[edges] * len(z)))
    for x in z:  # the mass of each cell, put at its middle
        w = FACTORS[kernel](x.reshape(1, -1) - (edges[1:, None] + edges[:-1, None]) / 2)
        table = np.tensordot(np.diff(table, axis=0), w, (0, 0))
    return table


def _w(kernel, z, y):
    return reduce(np.multiply, (FACTORS[kernel](x - y[j]) for j, x in enumerate(z)))


def l2_score(forecast, y, kernel):
    y = np.atleast_1d(y)
    z, weights = _grid(forecast, y, 16)
    g = _g(forecast, kernel, z)
    if kernel == "Dirac":
        return (weights * g**2).sum() - 2 * _density(forecast, y) / 6 ** len(y)
    return (weights * (g - _w(kernel, z, y)) ** 2).sum()


def level_set_score(forecast, y, kernel, level, band=1e-12):
    y = np.atleast_1d(y)
    z, weights = _grid(forecast, y, 50 if len(y) > 1 else 1000)

    def share(g):
        return np.clip((g - level) / (2 * band) + 0.5, 0, 1)

    inside = share(_g(forecast, kernel, z))
    cost = (weights * inside * (level + band * (inside - 1))).sum()
    if kernel == "Dirac":
        return cost - share(_density(forecast, y)) / 6 ** len(y)
    return cost - (weights * inside * _w(kernel, z, y)).sum()
