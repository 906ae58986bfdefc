"""Censored and truncated forecasts, counts and quantiles, in every place that a family may go."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
from scipy import integrate, stats

import jaxscore as js
from tests.helpers import assert_slope_matches_differences, release

pytestmark = pytest.mark.slow

RAIN = js.Censored(js.Logistic(0.4, 1.2), low=0)


def _integral(fn, *cuts):
    cuts = sorted(set(cuts))
    return sum(integrate.quad(fn, a, b, epsabs=1e-13, epsrel=1e-11)[0] for a, b in pairwise(cuts))


def _crps(cdf, y, *cuts):
    return _integral(lambda z: (cdf(z) - (z >= y)) ** 2, y, *cuts)


@pytest.mark.parametrize(
    ("family", "law"), [(js.Logistic, stats.logistic), (js.Normal, stats.norm)]
)
def test_censored_closed_forms_with_ties(family, law):
    loc = np.array([0.0, 0.0, -14, -14, 2, 30, 0.5, 0.5])
    y = np.array([0.0, 1, 0, 2, 2, 3, -1, 9])

    def score(point):
        return js.crps(js.Censored(family(*point), 0, 4), y)

    wanted = [
        _crps(lambda z, m=m: 0 if z < 0 else 1 if z >= 4 else law.cdf(z, m, 1.5), one, 0, 4)
        for m, one in zip(loc, y, strict=True)
    ]
    np.testing.assert_allclose(score((loc, 1.5)), wanted, rtol=1e-9, atol=1e-14)
    assert_slope_matches_differences(lambda p: score(p).sum(), (loc, 1.5))


@pytest.mark.parametrize(
    ("forecast", "law", "ends"),
    [
        (js.Normal(0, 1), stats.norm(), (30, np.inf)),
        release(js.Gamma(3, 2), stats.gamma(3, scale=2), (300, 310)),
        release(js.Logistic(0, 1), stats.logistic(), (-np.inf, -200)),
    ],
)
def test_a_truncation_far_out(forecast, law, ends):
    low, high = ends
    tail, edge = (law.logsf, low) if low > 0 else (law.logcdf, high)
    y, other = edge + 0.02 * np.sign(edge), edge + 40 * np.sign(edge)
    other = np.clip(other, low, high)
    mass = -np.expm1(tail(other) - tail(edge))

    def cdf(z):
        part = -np.expm1(tail(z) - tail(edge)) / mass
        return part if low > 0 else 1 - part

    truncated = js.Truncated(forecast, low, high)
    np.testing.assert_allclose(
        js.crps(truncated, y), _crps(cdf, y, edge, other, edge + np.sign(edge)), rtol=1e-8
    )
    np.testing.assert_allclose(
        truncated.log_prob(y), law.logpdf(y) - tail(edge) - np.log(mass), rtol=1e-10
    )
    np.testing.assert_allclose(cdf(truncated.quantile(0.3)), 0.3, rtol=1e-9)
    assert truncated.quantile(np.array([0, 1.0])).tolist() == [low, high]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_range_whose_mass_is_lost_to_rounding_spoils_only_its_own_case(dtype):
    low, high = np.array([[99, 0, -99.5, 1], [99.011, 0.011, -99.2, 3]], dtype)
    middle = (low + high) / 2

    @jax.jit
    def cdf(low, high):
        return js.Truncated(js.Normal(0, 1), low, high).cdf(middle)

    wanted = stats.truncnorm.cdf(*np.float64([middle, low, high]))
    np.testing.assert_allclose(cdf(low, high), wanted, rtol=1e-9 if dtype is np.float64 else 3e-3)
    low[-1], high[-1] = 0, 1e-30
    np.testing.assert_allclose(cdf(low, high), [*wanted[:-1], np.nan], rtol=3e-3)


@pytest.mark.parametrize(
    ("family", "law"), [(js.Normal, stats.norm), release(js.Logistic, stats.logistic)]
)
def test_truncated_closed_forms(family, law):
    """Cover wide, narrow and remote intervals, on both sides of each change of method."""
    low = np.array(
        [
            -np.inf,
            -np.inf,
            -1,
            0,
            2.4,
            2.6,
            3.9,
            4.1,
            -0.5,
            0.25,
            -9,
            -30,
            0,
            -1.5,
            6.9,
            11.9,
            14.9,
            15.1,
        ]
    )
    high = np.array(
        [
            np.inf,
            1,
            3,
            np.inf,
            np.inf,
            9,
            5,
            np.inf,
            0.6,
            0.26,
            -8,
            2,
            2,
            -0.6,
            7.1,
            12.1,
            15.01,
            17,
        ]
    )
    y = np.array([-45, 0.3, 5, 0, 2.7, 2.7, 4, 6, 0.1, 0.253, -8.5, -3, 0, -1, 7, 12, 14.95, 15.2])

    def cdf(a, b):
        tail = law.sf if a > 0 else law.cdf
        return lambda z: (tail(np.clip(z, a, b)) - tail(a)) / (tail(b) - tail(a))

    @jax.jit
    def score(point, y):
        return js.crps(js.Truncated(family(*point[:2]), *point[2:]), y)

    cases = zip(np.maximum(low, -60), np.minimum(high, 60), y, strict=True)
    wanted = [_crps(cdf(a, b), one, a, b, np.clip(0, a, b)) for a, b, one in cases]
    point = (0 * y, 1 + 0 * y, low, high)
    np.testing.assert_allclose(score(point, y), wanted, rtol=1e-9)
    np.testing.assert_allclose(score(np.float32(point), np.float32(y)), wanted, rtol=1e-4)
    point = (*point[:2], np.maximum(low, -60), np.minimum(high, 60))
    assert_slope_matches_differences(lambda p: score(p, y + 1e-3).sum(), point)


@pytest.mark.release
@pytest.mark.parametrize("wrapper", [js.Censored, js.Truncated])
@pytest.mark.parametrize("score", [js.crps, js.log_score])
def test_gradients_in_every_parameter(wrapper, score):
    y = np.array([0.7, 2.0])

    @jax.jit
    def total(p):
        return score(wrapper(js.Gamma(*p[:3]), *p[3:]), y).sum()

    assert_slope_matches_differences(total, (1.7, 1.1, -0.4, 0.3, 3.0))


def test_masses_in_a_mixture():
    mixture = js.Mixture([1, 2, 1], [RAIN, js.Normal(1, 1), js.Poisson(2)])
    mass = (stats.logistic.cdf(0, 0.4, 1.2) + stats.poisson.pmf(0, 2)) / 4
    density = (stats.logistic.pdf(0.5, 0.4, 1.2) + 2 * stats.norm.pdf(0.5, 1)) / 4
    wanted = np.log([mass, density, stats.poisson.pmf(3, 2) / 4])
    np.testing.assert_allclose(js.log_score(mixture, np.array([0, 0.5, 3])), -wanted)
    with pytest.raises(TypeError, match="point mass"):
        js.quadratic_score(RAIN, 0)


@pytest.mark.release
def test_other_scores_of_a_censored_forecast():
    def cdf(z):
        return stats.logistic.cdf(z, 0.4, 1.2) * (z >= 0)

    h = js.weights.Lebesgue(low=-1, high=3)
    for upper in (False, True):
        np.testing.assert_allclose(
            js.crps(RAIN, 1, weight=h, upper=upper), _crps(cdf, 1, -1, 0, 3), rtol=1e-8
        )
    np.testing.assert_allclose(
        js.crps(RAIN, np.ones(200), weight=h), _crps(cdf, 1, -1, 0, 3), rtol=1e-6
    )
    lpm = _integral(lambda z: (_integral(cdf, 0, z) - max(z - 1, 0)) ** 2, 0, 1, 3)
    np.testing.assert_allclose(js.lpm_score(RAIN, 1, weight=h), lpm, rtol=1e-6)
    pool = js.Mixture([1, 1], [RAIN, js.Gamma(2, 1)])
    wanted = _crps(lambda z: (cdf(z) + stats.gamma.cdf(z, 2)) / 2, 1, 0, 60)
    np.testing.assert_allclose(js.crps(pool, 1), wanted, rtol=1e-8)
    assert RAIN.quantile(0.2) == 0
    np.testing.assert_allclose(
        (RAIN.sample(jax.random.key(0), 20_000) == 0).mean(dtype=float), cdf(0), atol=0.01
    )


@pytest.mark.release
@pytest.mark.parametrize(
    ("margin", "cdf"),
    [
        (RAIN, lambda z: stats.logistic.cdf(z, 0.4, 1.2) * (z >= 0)),
        (js.Poisson(1.5), stats.poisson(1.5).cdf),
        (js.Weibull(1.5, 1), stats.weibull_min(1.5).cdf),
    ],
)
def test_as_a_copula_s_margin(margin, cdf):
    forecast, y = js.Joint(js.copulas.Clayton(2), [margin, js.Normal(0, 1)]), np.array([1.0, 0.2])
    z = np.arange(-1 + 0.001, 3, 0.002)
    with np.errstate(divide="ignore"):
        g = (cdf(z)[:, None] ** -2 + stats.norm.cdf(z)[None] ** -2 - 1) ** -0.5
    wanted = ((g - np.outer(z > y[0], z > y[1])) ** 2).mean()
    np.testing.assert_allclose(
        js.mcrps(forecast, y, weight=js.weights.Uniform(-1, 3)), wanted, rtol=1e-5
    )
    draws = np.asarray(forecast.sample(jax.random.key(0), (2, 40_000)))
    energy = (
        np.linalg.norm(draws[0] - y, axis=1).mean()
        - np.linalg.norm(draws[0] - draws[1], axis=1).mean() / 2
    )
    np.testing.assert_allclose(js.energy_score(forecast, y), energy, rtol=0.02)


@pytest.mark.parametrize(
    ("forecast", "cdf", "rtol"),
    [
        (js.NegativeBinomial(4, 2), stats.nbinom(2, 1 / 3).cdf, 1e-9),
        release(js.NegativeBinomial(100, 0.5), stats.nbinom(0.5, 0.5 / 100.5).cdf, 1e-3),
        release(
            js.Truncated(js.Poisson(3), low=1),
            lambda k: np.maximum(1 - stats.poisson.sf(k, 3) / stats.poisson.sf(0, 3), 0),
            1e-9,
        ),
        release(
            js.Censored(js.Poisson(3), high=4),
            lambda k: np.where(k < 4, stats.poisson.cdf(k, 3), 1),
            1e-9,
        ),
    ],
)
def test_a_weighted_score_of_counts(forecast, cdf, rtol):
    k = np.arange(2, 20_000)
    got = js.crps(forecast, 3, weight=js.weights.Lebesgue(low=2))
    np.testing.assert_allclose(got, ((cdf(k) - (k >= 3)) ** 2).sum(), rtol=rtol)
    np.testing.assert_allclose(
        np.exp(forecast.log_prob(np.arange(5))), np.diff(cdf(np.arange(-1, 5))), rtol=1e-9
    )


def test_the_quantiles_of_counts_have_no_derivative():
    with pytest.raises(TypeError, match="step functions"):
        jax.grad(lambda rate: js.Poisson(rate).quantile(0.5))(2.0)
    with pytest.raises(TypeError, match="step functions"):
        jax.grad(lambda rate: js.Poisson(rate).sample(jax.random.key(0)))(2.0)


def test_bounded_ensembles():
    members = js.Ensemble([-1, 0, 2, 5])
    np.testing.assert_allclose(
        js.crps(js.Censored(members, 0, 3), 1),
        scoringrules.crps_ensemble(1, np.array([0, 0, 2, 3.0])),
    )
    np.testing.assert_allclose(js.crps(js.Truncated(members, 0, 2), 1), 0.5)


def test_interval_scores():
    y, levels, law = (
        np.array([-3.0, 0.2, 5]),
        np.array([0.1, 0.25, 0.5, 0.75, 0.9]),
        stats.laplace(1, 2),
    )
    q = law.ppf(levels)
    interval = q[4] - q[0] + 10 * (np.maximum(q[0] - y, 0) + np.maximum(y - q[4], 0))
    weighted = 2 * ((levels - (y[:, None] < q)) * (y[:, None] - q)).mean(1)
    known = js.Quantiles(q, np.float32(levels))
    for forecast, options in ((known, {}), (js.Laplace(1, 2), {"levels": levels})):
        np.testing.assert_allclose(js.interval_score(forecast, y, probability=0.8), interval)
        np.testing.assert_allclose(
            js.weighted_interval_score(forecast, y, **options), weighted, rtol=1e-6
        )
    assert known.quantile(0.1) == q[0]
    assert_slope_matches_differences(
        lambda v: js.weighted_interval_score(js.Quantiles(v, levels), y).sum(), q
    )
    assert_slope_matches_differences(
        lambda a: js.interval_score(js.Gamma(a, 1), y, probability=0.5).sum(), 2.0
    )
    assert jnp.isnan(jax.jit(lambda v: js.weighted_interval_score(js.Quantiles(v, levels), 0))(-q))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.crps(js.Quantiles([1, 2], [0.2, 0.8]), 1), "weighted_interval_score"),
        (lambda: js.Quantiles([1, 2], [0.2, 0.8]).quantile(0.5), "weighted_interval_score"),
        (
            lambda: js.interval_score(js.Quantiles([1, 2], [0.2, 0.8]), 1, probability=0.5),
            "no level 0.25",
        ),
        (lambda: js.Quantiles([2, 1], [0.2, 0.8]), "must not fall"),
        (lambda: js.Quantiles([1, 2], [0.8, 0.2]), "must increase"),
        (lambda: js.weighted_interval_score(js.Normal(0, 1), 1), "pass levels"),
        (lambda: js.crps(js.GeneralizedPareto(2, 0, 1), 1), "too heavy"),
        (lambda: js.crps(js.Censored(js.LogLogistic(0, 2.5), low=1), 1), "too heavy"),
        (lambda: js.Truncated(js.Uniform(0, 1), low=2), "probability between"),
        (lambda: js.Censored(js.Normal(0, 1), 1, 0), "below high"),
        (lambda: js.Beta(1, 1, low=2), "below high"),
        (lambda: js.Binomial(2.5, 0.5), "whole number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.release
def test_the_log_score_of_a_truncated_count_includes_both_ends():
    law = stats.poisson(3)
    expected = -np.log(law.pmf([1, 2, 6]) / (law.cdf(6) - law.cdf(0)))
    got = js.log_score(js.Truncated(js.Poisson(3.0), 1, 6), [1, 2, 6])
    np.testing.assert_allclose(got, expected, 1e-10)
