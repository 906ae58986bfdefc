"""Scenes in more than two variables, with references that share no code with the library."""

import numpy as np
from scipy import special, stats

import jaxscore as js

DF = 8


def correlation(dim):
    factor = np.random.default_rng(dim).normal(0.5, 1, (dim, dim + 2))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return factor @ factor.T


def forecast(family, dim):
    zero, matrix = np.zeros(dim), correlation(dim)
    if family == "normal":
        return js.MultivariateNormal(zero, matrix)
    if family == "t":
        return js.MultivariateStudentT(DF, zero, matrix)
    if family == "copula":
        return js.Joint(js.copulas.StudentT.from_correlation(matrix, DF), [js.Normal(0, 1)] * dim)
    return js.Mixture([0.3, 0.7], js.MultivariateNormal([zero - 1, zero + 0.5], matrix))


def _uniforms(dim, power):
    return stats.qmc.Sobol(2 * dim + 2, rng=1).random_base2(power).clip(1e-12, 1 - 1e-12)


def draws(family, dim, power=18, bend=1):
    """Two independent sets of Sobol draws; `bend` crowds them into the lower tail."""
    u = _uniforms(dim, power)
    u[:, :4] **= bend
    sets = []
    for own in (u[:, ::2], u[:, 1::2]):
        x = special.ndtri(own[:, 1:]) @ np.linalg.cholesky(correlation(dim)).T
        if family in ("t", "copula"):
            x /= np.sqrt(2 * special.gammaincinv(DF / 2, own[:, :1]) / DF)
        if family == "copula":
            x = special.ndtri(special.stdtr(DF, x))
        sets.append(x + np.where(own[:, :1] < 0.3, -1, 0.5) * (family == "mixture"))
    return sets


def l2_score(family, y, order, end, power=18):
    """The unreduced CDF or first-LPM score, under the uniform weight on ±end."""

    bend = 2 if order else 1
    sets = draws(family, y.shape[-1], power, bend)
    slopes = bend * _uniforms(y.shape[-1], power)[:, :4] ** (bend - 1)
    first, second = slopes[:, ::2].prod(1), slopes[:, 1::2].prod(1)

    def k(a, b, shares=1):
        start = np.clip(np.maximum(a, b), -end, end)
        length = end - start
        if order:
            length = length * (
                (start - a) * (start - b) + length * (start - (a + b) / 2 + length / 3)
            )
        return (shares * (length / (2 * end)).prod(-1)).mean()

    pairs = k(*sets, first * second)
    return np.array(
        [pairs - k(sets[0], one, first) - k(sets[1], one, second) + k(one, one) for one in y]
    )


def equicorrelated_cdf(z, rho):
    """One factor reduces the CDF to an integral in one variable."""
    t, shares = np.polynomial.hermite_e.hermegauss(32)
    terms = (special.ndtr((z - np.sqrt(rho) * a) / np.sqrt(1 - rho)).prod(-1) for a in t)
    return sum(share * term for share, term in zip(shares / shares.sum(), terms, strict=True))


def cdf_level_set_score(y, rho, level, end, power=17):
    z = end * (2 * stats.qmc.Sobol(y.shape[-1], rng=2).random_base2(power) - 1)
    inside = equicorrelated_cdf(z, rho) >= level
    return np.array([np.mean(inside * (level - (z >= one).all(-1))) for one in y])


def density_level_set_mass(dim, level):
    """The volume of the normal's ellipsoid."""
    root = np.sqrt(np.linalg.det(correlation(dim)))
    radius = np.sqrt(-2 * np.log(level * root * (2 * np.pi) ** (dim / 2)))
    return root * np.pi ** (dim / 2) / special.gamma(dim / 2 + 1) * radius**dim
