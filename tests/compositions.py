"""Random compositions of families, wrappers and scores, each with a reference built from SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxscore as js


def _between(low, high):
    return lambda rng: np.exp(rng.uniform(np.log(low), np.log(high)))


def _xi(rng):
    return rng.choice([-1, 1]) * _between(1e-3, 1.8)(rng)


# Each has a draw for its shape, and ours and SciPy's as functions of shape, location and scale.
FAMILIES = {
    "Normal": (_xi, lambda _, m, s: js.Normal(m, s), lambda _, m, s: stats.norm(m, s)),
    "StudentT": (_between(0.55, 1e3), js.StudentT, stats.t),
    "Logistic": (_xi, lambda _, m, s: js.Logistic(m, s), lambda _, m, s: stats.logistic(m, s)),
    "Laplace": (_xi, lambda _, m, s: js.Laplace(m, s), lambda _, m, s: stats.laplace(m, s)),
    "Gamma": (_between(0.3, 300), lambda a, m, s: js.Gamma(a, s, m), stats.gamma),
    "Weibull": (
        _between(0.3, 30),
        lambda a, _, s: js.Weibull(a, s),
        lambda a, _, s: stats.weibull_min(a, 0, s),
    ),
    "LogNormal": (
        _between(0.03, 3),
        lambda a, _, s: js.LogNormal(jnp.log(s), a),
        lambda a, _, s: stats.lognorm(a, 0, s),
    ),
    "Beta": (
        _between(0.5, 100),
        lambda a, m, s: js.Beta(a, 1.5, m, m + s),
        lambda a, m, s: stats.beta(a, 1.5, m, s),
    ),
    "GeneralizedExtremeValue": (
        _xi,
        js.GeneralizedExtremeValue,
        lambda xi, m, s: stats.genextreme(-xi, m, s),
    ),
    "GeneralizedPareto": (_xi, js.GeneralizedPareto, stats.genpareto),
    "Poisson": (_between(0.01, 100), lambda a, *_: js.Poisson(a), lambda a, *_: stats.poisson(a)),
    "NegativeBinomial": (
        _between(0.01, 10),
        lambda a, *_: js.NegativeBinomial(a, 2.0),
        lambda a, *_: stats.nbinom(2, 2 / (2 + a)),
    ),
}
WRAPPERS = "plain", "censored", "truncated", "mixture"
SCORES = "crps", "threshold crps", "log", "brier"


class Reference(NamedTuple):
    cdf: Callable
    sf: Callable
    log_prob: Callable
    cuts: np.ndarray  # between which the CDF is smooth


def _is_count(law):
    return hasattr(law, "logpmf") and isinstance(law.dist, stats.rv_discrete)


def _of_scipy(law):
    if _is_count(law):
        return Reference(law.cdf, law.sf, law.logpmf, np.arange(law.isf(1e-15) + 2))
    p = stats.norm.cdf(np.linspace(-8, 0, 81))
    return Reference(
        law.cdf, law.sf, law.logpdf, np.concatenate([law.ppf(p), law.isf(p), law.support()])
    )


def _censored(inner, low):
    return Reference(
        lambda z: np.where(z < low, 0, inner.cdf(z)),
        lambda z: np.where(z < low, 1, inner.sf(z)),
        lambda y: np.log(inner.cdf(y)) if y == low else inner.log_prob(y),
        np.append(inner.cuts, low),
    )


def _truncated(inner, low):
    def sf(z):
        return np.minimum(inner.sf(z) / inner.sf(low), 1)

    def log_prob(y):
        return inner.log_prob(y) - np.log(inner.sf(low))

    return Reference(lambda z: 1 - sf(z), sf, log_prob, np.append(inner.cuts, low))


def _mixed(share, first, second):
    return Reference(
        lambda z: share * first.cdf(z) + (1 - share) * second.cdf(z),
        lambda z: share * first.sf(z) + (1 - share) * second.sf(z),
        lambda y: np.logaddexp(
            np.log(share) + first.log_prob(y), np.log1p(-share) + second.log_prob(y)
        ),
        np.append(first.cuts, second.cuts),
    )


def _crps(law, y, low):
    """By Gauss-Legendre nodes between the cuts, which go on doubling far into each tail."""
    cuts = np.unique(np.append(law.cuts[np.isfinite(law.cuts)], y))
    far = np.outer([-1, 1], np.median(np.diff(cuts)) * 2.0 ** np.arange(480)).ravel()
    edges = np.unique(np.maximum(np.concatenate([cuts, y + far]), low))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    z = edges[:-1, None] + np.outer(np.diff(edges), nodes + 1) / 2
    return np.diff(edges) @ np.where(z < y, law.cdf(z), law.sf(z)) ** 2 @ weights / 2


class Composition(NamedTuple):
    """A case is a row: shape, location, scale, the wrapper's parameter, a threshold, and y."""

    family: str
    wrapper: str
    score: str

    @classmethod
    def drawn(cls, rng):
        return cls(*(str(rng.choice(list(names))) for names in (FAMILIES, WRAPPERS, SCORES)))

    def case(self, rng):
        draw, _, peer = FAMILIES[self.family]
        scale = _between(1e-6, 1e6)(rng)
        parameters = draw(rng), scale * rng.normal() * _between(0.1, 10)(rng), scale
        law = peer(*parameters)
        low, threshold, y = law.ppf(np.sort(stats.norm.cdf(rng.uniform(-3.5, 3.5, 3))))
        if _is_count(law):  # its score has a kink at each whole number
            low, threshold = low - 0.5, threshold + 0.25
        if self.wrapper == "censored" and rng.uniform() < 0.3 and not _is_count(law):
            y = low
        own = rng.choice([1e-4, 0.4, 0.999]) if self.wrapper == "mixture" else low
        return np.array([*parameters, own, threshold, y])

    def forecast(self, shape, loc, scale, own):
        make = FAMILIES[self.family][1]
        inner = make(shape, loc, scale)
        if self.wrapper == "mixture":
            other = make(shape / 1.01, loc + scale, 3 * scale)
            return js.Mixture(jnp.stack([own, 1 - own], -1), [inner, other])
        wrap = {"censored": js.Censored, "truncated": js.Truncated}.get(self.wrapper)
        return wrap(inner, low=own) if wrap else inner

    def scored(self, forecast, threshold, y):
        if self.score == "threshold crps":
            return js.crps(forecast, y, weight=js.weights.Lebesgue(low=threshold))
        if self.score == "brier":
            return js.brier_score(forecast, y, threshold=threshold)
        return (js.crps if self.score == "crps" else js.log_score)(forecast, y)

    def wanted(self, case):
        shape, loc, scale, own, threshold, y = np.float64(case)
        peer = FAMILIES[self.family][2]
        with np.errstate(all="ignore"):
            law = _of_scipy(peer(shape, loc, scale))
            if self.wrapper == "mixture":
                law = _mixed(own, law, _of_scipy(peer(shape / 1.01, loc + scale, 3 * scale)))
            elif self.wrapper != "plain":
                law = (_censored if self.wrapper == "censored" else _truncated)(law, own)
            if self.score == "log":
                return -law.log_prob(y)
            if self.score == "brier":
                return (law.sf if y <= threshold else law.cdf)(threshold) ** 2
            return _crps(law, y, -np.inf if self.score == "crps" else threshold)
