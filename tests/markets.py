"""Simulated returns, and a GARCH likelihood that shares no code with the library."""

import numpy as np
from scipy import signal, stats


def normal_scores(days, rho, seed):
    return np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], days)


def garch_pair(days, *, rho=0.6, df=6.0, seed=0):
    """Two GARCH-t series joined by a Gaussian copula."""
    shocks = stats.t.ppf(stats.norm.cdf(normal_scores(days, rho, seed)), df) * np.sqrt(
        (df - 2) / df
    )
    omega, returns = np.array([4e-6, 1.6e-5]), np.empty((days, 2))
    h = omega / 0.04
    for day in range(days):
        returns[day] = np.sqrt(h) * shocks[day]
        h = omega + 0.09 * returns[day] ** 2 + 0.87 * h
    return (returns + 3e-4).T


def variances(returns, mu, omega, alpha, beta):
    """One for each day, and for the next."""
    squares = (returns - mu) ** 2
    forcing = omega + alpha * np.r_[squares.mean(), squares]
    return signal.lfilter([1], [1, -beta], forcing, zi=[beta * squares.mean()])[0]


def scales(returns, mu, omega, alpha, beta, df):
    return np.sqrt(variances(returns, mu, omega, alpha, beta) * (1 - 2 / df))


def loglik(returns, mu, omega, alpha, beta, df):
    return stats.t.logpdf(returns, df, mu, scales(returns, mu, omega, alpha, beta, df)[:-1]).sum()


def parameters(fit, index=...):
    return [
        np.asarray(getattr(fit, name))[index] for name in ("mu", "omega", "alpha", "beta", "df")
    ]


def arch_loglik(returns, errors):
    """At arch's estimate, brought inside α + β ≤ 1, with the recursion started as here."""
    from arch import arch_model

    unit = returns.std()
    model = arch_model(returns / unit, dist=errors, rescale=False)
    mu, omega, alpha, beta, *df = model.fit(disp="off", backcast=1.0, show_warning=False).params
    beta = min(beta, 1 - alpha)
    return loglik(returns, mu * unit, omega * unit**2, alpha, beta, df[0] if df else np.inf)


class SkewT:
    """Fernández and Steel's with mean 0 and variance 1, which is Hansen's in arch."""

    def __init__(self, df, skew):
        from arch.univariate import SkewStudent

        self.law, self.parameters = SkewStudent(), [df, (skew**2 - 1) / (skew**2 + 1)]

    def logpdf(self, x):
        return self.law.loglikelihood(self.parameters, x, np.ones_like(x), individual=True)

    def ppf(self, p):
        return self.law.ppf(p, self.parameters)


def gjr_returns(days, mu, omega, alpha, beta, df, gamma, skew):
    shocks, h = SkewT(df, skew).ppf(np.random.default_rng(0).uniform(size=days)), 1.0
    for day in range(days):
        shocks[day] *= np.sqrt(h)
        h = omega + (alpha + gamma * (shocks[day] < 0)) * shocks[day] ** 2 + beta * h
    return mu + shocks


def gjr_deviations(returns, mu, omega, alpha, beta, gamma, **_):
    """One for each day, and for the next."""
    e = returns - mu
    forcing = omega + np.r_[(alpha + gamma / 2) * np.mean(e**2), (alpha + gamma * (e < 0)) * e**2]
    return np.sqrt(signal.lfilter([1], [1, -beta], forcing, zi=[beta * np.mean(e**2)])[0])
