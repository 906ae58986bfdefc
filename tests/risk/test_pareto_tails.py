"""GARCH errors with Pareto tails, and `filter_garch`."""

import dataclasses
import pickle
from functools import cache

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxscore as js
from jaxscore.risk._pareto_tails import fit_pareto_tails
from tests import markets
from tests.helpers import assert_slope_matches_differences, exhaustive, release

pytestmark = pytest.mark.slow

DAYS = 300
RETURNS = markets.garch_pair(620)[0]


def _margin(sample, loc=0.0, scale=1.0):
    fitted = fit_pareto_tails(loc + scale * np.sort(sample)[None], np.r_[loc], np.r_[scale])
    return jax.tree.map(lambda leaf: leaf[0], fitted)


def _t_sample(df, seed=0):
    return np.random.default_rng(seed).standard_t(df, 1000)


@cache
def _fit(errors, volatility="garch"):
    return js.risk.fit_garch(RETURNS[:DAYS], errors=errors, volatility=volatility)


@pytest.mark.parametrize("df", [3, 5, 200, 0.6])
def test_each_tail_has_the_highest_likelihood_within_the_bounds(df):
    sample = np.sort(_t_sample(df))
    margin = _margin(sample)
    np.testing.assert_allclose(
        margin.knots, np.quantile(sample, np.linspace(0.1, 0.9, 17), method="hazen"), rtol=1e-9
    )
    knots = np.asarray(margin.knots)
    for side, excesses in enumerate([knots[0] - sample[:100], sample[-100:] - knots[-1]]):
        best = optimize.minimize(
            lambda p, x=excesses: -stats.genpareto.logpdf(x, p[0], scale=np.exp(p[1])).sum(),
            [0.3, np.log(np.median(excesses))],
            bounds=[(0, 0.9), (None, None)],
            tol=1e-14,
        ).x
        found = margin.tail_shape[side], np.log(margin.tail_scale[side])
        np.testing.assert_allclose(found, best, atol=1e-5)


def test_the_margin_is_continuous_and_follows_the_residuals():
    sample = _t_sample(4)
    margin, p = _margin(sample, 0.3, 2.0), np.r_[1e-9, 1e-4, np.linspace(0.01, 0.99, 99), 1 - 1e-6]
    z = np.asarray(margin.quantile(p))
    np.testing.assert_allclose(margin.cdf(z), p, rtol=1e-10)
    tail = stats.genpareto(margin.tail_shape[0], scale=margin.tail_scale[0])
    np.testing.assert_allclose(z[:11], 0.3 + 2 * (margin.knots[0] - tail.isf(p[:11] / 0.1)))
    assert np.abs((0.3 + 2 * sample[None] < z[:, None]).mean(1) - p).max() < 0.012
    # Every fifth point is a knot, so this also checks that the density has no jump there.
    differences = (margin.cdf(z + 1e-7) - margin.cdf(z - 1e-7)) / 2e-7
    np.testing.assert_allclose(np.exp(margin.log_prob(z))[1:-1], differences[1:-1], rtol=1e-5)


def test_tied_residuals_give_a_valid_margin():
    margin = _margin(np.where(np.arange(1000) % 3, 0.0, np.abs(_t_sample(4))))
    z = np.asarray(margin.quantile(np.linspace(0.001, 0.999, 102)))
    assert (np.diff(z) > 0).all()
    assert np.abs(z[:64]).max() < 1e-4
    np.testing.assert_allclose(margin.cdf(z), np.linspace(0.001, 0.999, 102), rtol=1e-7)


@pytest.mark.release
@pytest.mark.parametrize(("df", "level"), [(4, 0.1), (4, 0.01), (200, 0.3), (0.6, 0.05)])
def test_the_measures_match_a_quadrature_over_probabilities(df, level):
    margin, theta = _margin(_t_sample(df), 0.1, 2.0), 1.5
    found = js.risk.measures(js.Joint(js.copulas.Clayton(theta), [margin] * 2), level=level)
    quantile = jax.jit(margin.quantile)

    def covar(p, distress=level):
        u = ((p * distress) ** -theta - distress**-theta + 1) ** (-1 / theta)
        return float(quantile(min(u, 1 - 1e-15)))

    def mean_up_to(top):  # in a variable that removes the singularity at zero
        def integrand(t):
            return covar(top * t**12) * 12 * t**11

        return integrate.quad(integrand, 1e-9, 1, epsabs=0, epsrel=1e-7, limit=400)[0]

    assert found.covar == pytest.approx(covar(level), rel=1e-9)
    assert found.delta_covar == pytest.approx(covar(level) - covar(level, 0.5), rel=1e-8)
    assert found.coes == pytest.approx(mean_up_to(level), rel=1e-5)
    assert found.mes == pytest.approx(mean_up_to(1.0), rel=1e-4)
    assert found.coes < found.covar


@pytest.mark.release
def test_the_measures_are_smooth_in_theta():
    margin = _margin(_t_sample(5))

    @jax.jit
    @jax.vmap
    def with_slopes(theta):
        def measures(theta):
            copula = js.copulas.Rotated(js.copulas.Gumbel(theta), 180)
            return js.risk.measures(js.Joint(copula, [margin, margin]), level=0.1)

        return jax.jvp(measures, (theta,), (1.0,))

    theta = np.linspace(1.01, 2.5, 40)
    (values, slopes), ahead, behind = (with_slopes(theta + step) for step in (0, 1e-5, -1e-5))
    for name in ("covar", "delta_covar", "coes", "mes"):
        differences = (getattr(ahead[0], name) - getattr(behind[0], name)) / 2e-5
        np.testing.assert_allclose(getattr(slopes, name), differences, rtol=1e-3, atol=1e-5)
    assert (np.diff(values.covar) < 0).all()
    assert (np.diff(values.delta_covar)[theta[1:] < 1.8] < 0).all()


@pytest.mark.release
def test_a_score_of_the_margin_and_its_gradient():
    margin = _margin(_t_sample(4), 0.1, 2.0)
    p = (np.arange(400_000) + 0.5) / 400_000
    z = np.asarray(margin.quantile(p))
    assert js.crps(margin, -1.0) == pytest.approx(2 * np.mean(((z > -1) - p) * (z + 1)), rel=1e-5)
    # A shape of zero is on the edge of its range, where a central difference has no value.
    margin = dataclasses.replace(margin, tail_shape=margin.tail_shape + 0.1)
    assert_slope_matches_differences(jax.jit(lambda one: js.crps(one, -1.0)), margin)


@pytest.mark.release
def test_a_far_quantile_is_breached_under_half_as_often_as_with_empirical_errors():
    rates = []
    for seed in range(40):
        returns = markets.garch_pair(1000, seed=seed)[0]
        truth = stats.t(6, 3e-4, markets.scales(returns, 3e-4, 4e-6, 0.09, 0.87, 6.0)[-1])
        fits = (js.risk.fit_garch(returns, errors=errors) for errors in ("pareto", "empirical"))
        rates.append([truth.cdf(fit.forecast.quantile(1e-4)) for fit in fits])
    pareto, empirical = np.mean(rates, 0)
    assert 0.5e-4 < pareto < empirical / 2


@pytest.mark.exhaustive
def test_rolling_fits_match_single_fits_and_can_be_stored():
    returns = np.r_[RETURNS[: DAYS + 3], np.zeros(DAYS)]
    rolling = pickle.loads(
        pickle.dumps(js.risk.rolling_garch(returns, window=DAYS, errors="pareto"))
    )
    quantiles = rolling.forecast.quantile(1e-3)
    assert quantiles[0] == pytest.approx(float(_fit("pareto").forecast.quantile(1e-3)), rel=1e-6)
    assert np.isnan(rolling.next.forecast.quantile(1e-3))
    assert not rolling.next.converged


def test_the_filter_reproduces_the_fit_and_continues_past_it():
    fit = _fit("t")
    mu, *variance, df = markets.parameters(fit)
    days = js.risk.filter_garch(fit, RETURNS)
    np.testing.assert_allclose(days.volatility**2, markets.variances(RETURNS, mu, *variance)[:-1])
    np.testing.assert_allclose(days.residuals * days.volatility, RETURNS - mu)
    np.testing.assert_allclose(days.pit, stats.t.cdf(days.residuals / np.sqrt(1 - 2 / df), df))
    assert days.pit[DAYS] == pytest.approx(float(fit.forecast.cdf(RETURNS[DAYS])), rel=1e-6)


@pytest.mark.parametrize(
    "errors", [exhaustive("normal"), exhaustive("skew_t"), release("empirical"), release("pareto")]
)
def test_the_filter_s_pit_is_that_of_the_next_day_s_forecast(errors):
    fit = _fit(errors, "gjr")
    days = js.risk.filter_garch(fit, RETURNS)
    parameters = {
        name: float(getattr(fit, name)) for name in ("mu", "omega", "alpha", "beta", "gamma")
    }
    np.testing.assert_allclose(days.volatility, markets.gjr_deviations(RETURNS, **parameters)[:-1])
    rescaled = fit.mu + days.volatility[DAYS] * days.residuals
    atol = 1.01 / DAYS if errors == "empirical" else 1e-5
    np.testing.assert_allclose(days.pit, fit.forecast.cdf(rescaled), atol=atol)
    assert 0 < days.pit.min() <= days.pit.max() < 1


@pytest.mark.release
def test_the_filter_gives_ranks_for_empirical_errors():
    fit = _fit("empirical", "gjr")
    days = js.risk.filter_garch(fit, RETURNS[:DAYS])
    np.testing.assert_allclose(days.pit, stats.rankdata(days.residuals) / (DAYS + 1))
    alone, after = (js.risk.filter_garch(fit, RETURNS[start:]).pit[-150:] for start in (DAYS, 0))
    np.testing.assert_allclose(alone, after, atol=0.02)


def test_the_filter_names_bad_input():
    fit = _fit("t")
    for arguments, message in [
        ((fit.forecast, RETURNS), "result of js.risk.fit_garch"),
        ((jax.tree.map(lambda leaf: leaf[None], fit), RETURNS), r"\.next"),
        ((fit, RETURNS[None]), "one series"),
        ((fit, np.r_[RETURNS, np.nan]), "finite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.risk.filter_garch(*arguments)
