"""Scores from their definitions, in float64 NumPy and SciPy. None uses the library."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

EDGE = 3.0  # the weight is uniform between −EDGE and EDGE in each variable


def nodes(*edges: float) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights on the panels between the edges."""
    ends, (points, weights) = np.sort(edges), np.polynomial.legendre.leggauss(60)
    half = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()


def pair_score(kernel: Callable[..., Any], x: Any, weights: Any, y: Any) -> Any:
    """Return the fair E k(X, X′) − 2 E k(X, y) + k(y, y), for members with shape (T, N, d)."""
    probs = weights / weights.sum(1, keepdims=True)
    pairs = probs[:, None] * probs[..., None] * (1 - np.eye(x.shape[1]))
    own = (pairs * kernel(x[:, None], x[:, :, None])).sum((1, 2)) / pairs.sum((1, 2))
    return own - 2 * (probs * kernel(x, y[:, None])).sum(1) + kernel(y, y)


def half_distance(a: Any, b: Any) -> Any:
    """Return the kernel of the CRPS and the energy score."""
    return -np.linalg.norm(a - b, axis=-1) / 2


def mass_above(a: Any, b: Any) -> Any:
    """Return the kernel of the MCRPS."""
    return np.clip((EDGE - np.maximum(a, b)) / (2 * EDGE), 0, 1).prod(-1)


def centred_kernel(a: Any, b: Any) -> Any:
    """Return the kernel of the centred MCRPS, with a standard normal weight and γ = 8 / d."""
    a, b, gamma = special.ndtr(a) - 0.5, special.ndtr(b) - 0.5, 8 / a.shape[-1]
    return ((1 + gamma * (abs(a) + abs(b) - abs(a - b)) / 2).prod(-1) - 1) / gamma


def variogram(x: Any, y: Any) -> Any:
    own, seen = (np.abs(a[..., None] - a[..., None, :]) ** 0.5 for a in (x, y))
    return ((own.mean(1) - seen) ** 2).sum((1, 2))


def pinball(quantile: Any, y: Any, level: Any) -> Any:
    return (level - (y < quantile)) * (y - quantile)


def crps(cdf: Callable[[Any], Any], y: float, low: float, high: float) -> Any:
    z, dz = nodes(y, *np.linspace(low, high, 13))
    return (cdf(z) - (z >= y)) ** 2 @ dz


def normal_cdf(a: Any, b: Any, rho: float) -> Any:
    """Return the standard bivariate normal CDF, by Owen's formula. Neither a nor b may be zero."""
    root = np.sqrt(1 - rho**2)
    owen = sum(special.owens_t(h, (k - rho * h) / (h * root)) for h, k in ((a, b), (b, a)))
    return (special.ndtr(a) + special.ndtr(b)) / 2 - owen - (a * b < 0) / 2


def mcrps(cdf: Callable[[Any, Any], Any], y: Any) -> Any:
    (a, da), (b, db) = (nodes(-EDGE, one, EDGE) for one in y)
    step = np.outer(a >= y[0], b >= y[1])
    return da @ (cdf(a[:, None], b[None]) - step) ** 2 @ db / (2 * EDGE) ** 2


def cdf_level_set_score(cdf: Callable[[Any, Any], Any], y: Any, level: float) -> float:
    """Return ∫ (level − 1{z ≥ y}) h over the set where the bivariate CDF reaches the level."""

    def crossing(rising: Callable[[float], float], low: float) -> float:
        if rising(low) >= level or rising(EDGE) <= level:
            return low if rising(low) >= level else EDGE
        return optimize.brentq(lambda z: rising(z) - level, low, EDGE, xtol=1e-14)

    def area_above(left: float, bottom: float) -> float:
        start, bend = (crossing(lambda a, b=b: cdf(a, b), left) for b in (EDGE, bottom))
        curved = integrate.quad(
            lambda a: EDGE - crossing(lambda b: cdf(a, b), bottom), start, bend, epsrel=1e-10
        )
        return curved[0] + (EDGE - bend) * (EDGE - bottom)

    return (level * area_above(-EDGE, -EDGE) - area_above(*y)) / (2 * EDGE) ** 2


def gaussian_copula_fit(u: Any) -> float:
    """Return the maximum likelihood estimate of the correlation."""

    def loss(rho: float) -> float:
        return (
            -stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).logpdf(special.ndtri(u)).sum()
        )

    options = {"xatol": 1e-10}
    return optimize.minimize_scalar(loss, bounds=(-0.99, 0.99), options=options).x


def garch_log_likelihood(parameters: Any, returns: Any) -> float:
    """Return the log-likelihood with t errors.

    The day before the first has the mean squared residual as its variance.
    """
    mu, omega, alpha, beta, df = parameters
    residuals = returns - mu
    variances = [omega + (alpha + beta) * np.mean(residuals**2)]
    for residual in residuals[:-1]:
        variances.append(omega + alpha * residual**2 + beta * variances[-1])
    return stats.t.logpdf(residuals, df, scale=np.sqrt(np.array(variances) * (df - 2) / df)).sum()


def best_garch_log_likelihood(start: Any, returns: Any) -> float:
    bounds = [(-1, 1), (1e-6, 10), (0, 1), (0, 1), (2.1, 100)]
    stationary = {"type": "ineq", "fun": lambda parameters: 1 - parameters[2] - parameters[3]}
    found = optimize.minimize(
        lambda parameters: -garch_log_likelihood(parameters, returns),
        start,
        bounds=bounds,
        constraints=stationary,
        tol=1e-10,
    )
    return -found.fun
