"""Forecasts in which every pair of variables has one correlation, with exact references.

Given the common factor, and for a t its random scale, the variables are independent. So a score in
any number of variables is a sum of products of integrals in one variable.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, special, stats

import jaxscore as js

DF = 8


class Scene(NamedTuple):
    family: str  # "normal", "t", or "copula", which is a t copula between normal margins
    dim: int
    rho: float

    @property
    def matrix(self):
        return self.rho + (1 - self.rho) * np.eye(self.dim)

    def forecast(self):
        if self.family == "copula":
            copula = js.copulas.StudentT.from_correlation(self.matrix, DF)
            return js.Joint(copula, [js.Normal(0, 1)] * self.dim)
        family = js.MultivariateNormal if self.family == "normal" else js.MultivariateStudentT
        return family(*[DF] * (self.family == "t"), np.zeros(self.dim), self.matrix)

    def draws(self, power, seed=0):
        u = stats.qmc.Sobol(self.dim + 2, rng=seed).random_base2(power).clip(1e-12, 1 - 1e-12)
        z = special.ndtri(u[:, 1:])
        x = np.sqrt(self.rho) * z[:, :1] + np.sqrt(1 - self.rho) * z[:, 1:]
        if self.family != "normal":
            x /= np.sqrt(stats.chi2.ppf(u[:, :1], DF) / DF)
        return special.ndtri(special.stdtr(DF, x)) if self.family == "copula" else x

    def given_the_factor(self, z, order=0):
        """Return weights (K,), and the CDF or first partial moment at z given each node, (K, Z)."""
        factor, scale, weights = np.linspace(-7, 7, 121), np.ones(1), np.ones(1)
        if self.family != "normal":
            scale = np.exp(np.linspace(-2.4, 1, 16))
            weights = stats.chi2.pdf(DF * scale**2, DF) * scale**2
        weights = np.outer(stats.norm.pdf(factor), weights).ravel()
        loc = np.outer(np.sqrt(self.rho) * factor, 1 / scale).reshape(-1, 1)
        spread = np.tile(np.sqrt(1 - self.rho) / scale, len(factor))[:, None]
        x = ((stats.t.ppf(special.ndtr(z), DF) if self.family == "copula" else z) - loc) / spread
        g = spread * (x * special.ndtr(x) + stats.norm.pdf(x)) if order else special.ndtr(x)
        return weights / weights.sum(), np.where(g < 1e-100, 0, g)  # subnormal numbers are slow

    def g(self, points, order=0):
        """Return the CDF or first partial moment at the points, (M, d)."""
        z = np.linspace(points.min(), points.max(), 4001)
        weights, table = self.given_the_factor(z, order)
        places = np.rint((points - z[0]) / (z[1] - z[0])).astype(int)
        return sum(w * row[places].prod(1) for w, row in zip(weights, table, strict=True))

    def l2_score(self, y, weight, order=0):
        """Return the MCRPS or the LPM score, under the density of a SciPy distribution."""
        z = np.linspace(*weight.ppf([1e-10, 1 - 1e-10]), 1201)
        h = weight.pdf(z) * integrate.simpson(np.eye(len(z)), x=z)
        weights, g = self.given_the_factor(z, order)
        weighted = g * h
        pairs = weights @ (weighted @ g.T) ** self.dim @ weights
        scores = []
        for point in y[..., None]:
            w = (
                np.maximum(z - point, 0)
                if order
                else np.clip((z - point) / (z[1] - z[0]) + 0.5, 0, 1)
            )
            own = (w ** (1 + order)) @ h
            scores.append(pairs - 2 * weights @ (weighted @ w.T).prod(1) + own.prod())
        return np.array(scores)

    def level_set_score(self, y, level, end, order=0, power=18):
        """Return the reduced score of a CDF or LPM level set, under the uniform weight on ±end."""
        z = end * (2 * stats.qmc.Sobol(self.dim, rng=2).random_base2(power) - 1)
        z, count = z[self.g(z, order) >= level], len(z)
        w = ((np.maximum(z - one, 0) if order else z >= one).prod(1) for one in y)
        return np.array([(level - one).sum() / count for one in w])

    def energy_score(self, y):
        first, second = (
            self.draws(17, 1),
            self.draws(17, 2)[np.random.default_rng(0).permutation(2**17)],
        )
        spread = np.linalg.norm(first - second, axis=1).mean()
        return np.array([np.linalg.norm(first - one, axis=1).mean() for one in y]) - spread / 2

    def variogram_score(self, y):
        """Return the score of order ½ of a t, whose differences are t variables too."""
        moment = np.sqrt(np.sqrt(2 - 2 * self.rho)) * stats.t(DF).expect(lambda x: abs(x) ** 0.5)
        terms = (moment - np.sqrt(np.abs(y[:, None] - y[..., None]))) ** 2
        return (terms * (1 - np.eye(self.dim))).sum((1, 2))
