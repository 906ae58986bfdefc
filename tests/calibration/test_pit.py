"""The PIT, coverage and ranks: flat for a true forecast, and of the known shape for a false one."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, optimize, stats

import jaxscore as js
from jaxscore.calibration import coverage, pit, rank_histogram
from tests.helpers import COV, Logistic, exhaustive, release

pytestmark = pytest.mark.slow

KEY, RNG = jax.random.key(1), np.random.default_rng(0)
DENSITY, NORMALS = js.kernels.Dirac(), [js.Normal(0, 1)] * 2


@pytest.mark.parametrize(
    ("forecast", "kernel"),
    [
        (js.Poisson(1.5), None),
        release(js.Censored(js.Logistic(0.3, 1.0), low=0), None),
        release(js.Mixture([1, 2], [js.Ensemble([0.0, 1.0]), js.Normal(0, 1)]), None),
        release(Logistic(0.0, 1.0), js.kernels.Heaviside(upper=True)),
        exhaustive(js.Histogram([0, 1, 3], [1, 1]), DENSITY),
        release(js.Mixture([1, 1], js.MultivariateNormal([[0, 0], [3, 1]], [COV, COV])), DENSITY),
        exhaustive(js.MultivariateStudentT(4, [0, 0], COV), js.kernels.Heaviside(upper=True)),
        exhaustive(js.MultivariateNormal(np.zeros(3), np.eye(3) + 1), None),
    ],
)
def test_a_true_forecast_s_pit_is_uniform(forecast, kernel):
    y = forecast.sample(jax.random.key(0), 4000)
    assert stats.kstest(pit(forecast, y, key=KEY, kernel=kernel), "uniform").pvalue > 0.01


def test_within_a_point_mass_the_pit_without_a_key_is_the_midpoint():
    y = np.array([0, 3, 2.5, np.nan, 10_100])
    rate = np.array([2, 2, 2, 2, 1e4])
    wanted = stats.poisson.cdf(y, rate) - stats.poisson.pmf(y, rate) / 2
    np.testing.assert_allclose(pit(js.Poisson(rate), y), wanted, rtol=1e-9)


def test_the_density_s_pit_of_a_t_and_its_level_sets():
    y, forecast = RNG.normal(0, 2, (50, 2)), js.MultivariateStudentT(3, [0, 0], COV)
    squares = (y @ np.linalg.inv(COV) * y).sum(1)
    np.testing.assert_allclose(pit(forecast, y, kernel=DENSITY), stats.f.sf(squares / 2, 2, 3))
    level = js.level_sets.level_for(forecast, probability=0.6, kernel=DENSITY)
    inside = js.level_sets.contains(forecast, y, level=level, kernel=DENSITY)
    np.testing.assert_array_equal(coverage(forecast, y, probability=0.6, kernel=DENSITY), inside)


def test_the_copula_pit_is_kendall_s_function():
    theta, y = np.array([[0.01], [2], [60]]), np.r_[RNG.normal(size=(6, 2)), [[-4, 0], [3, 3]]]
    forecast = js.Joint(js.copulas.Clayton(theta), NORMALS)
    t = np.asarray(forecast.cdf(y[None]))
    np.testing.assert_allclose(pit(forecast, y[None]), t + t * (1 - t**theta) / theta, atol=2e-6)


@pytest.mark.release
def test_the_copula_pit_of_normals_by_curves_and_by_draws():
    def kendall(t, rho):
        law, spread = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]), np.sqrt(1 - rho**2)

        def under(x):
            z = optimize.brentq(lambda z: law.cdf([x, z]) - t, -9, 40)
            return stats.norm.pdf(x) * stats.norm.cdf((z - rho * x) / spread)

        return t + integrate.quad(under, stats.norm.ppf(t) + 1e-9, 8, epsabs=1e-7)[0]

    y = np.tile([0.3, -0.2], (2000, 1))
    for rho in (-0.9, 0.7):
        forecast = js.MultivariateNormal([0, 0], [[1, rho], [rho, 1]])
        wanted = kendall(float(forecast.cdf(y[0])), rho)
        np.testing.assert_allclose(pit(forecast, y[0]), wanted, atol=1e-5)
        np.testing.assert_allclose(pit(forecast, y)[0], wanted, atol=2e-4)


@pytest.mark.parametrize("kernel", [None, release(js.kernels.Gaussian(0.7))])
def test_an_ensemble_ranks_y_as_one_more_member(kernel):
    points = RNG.multivariate_normal([0, 0], COV, (4000, 6)).round()
    forecast = js.MultivariateEnsemble(points[:, 1:])
    assert (
        stats.kstest(pit(forecast, points[:, 0], key=KEY, kernel=kernel), "uniform").pvalue > 0.01
    )
    assert (
        stats.kstest(
            pit(forecast, points[:, 0] * [1, -1], key=KEY, kernel=kernel), "uniform"
        ).pvalue
        < 1e-6
    )


def test_intervals_are_closed_and_a_missing_observation_is_nan():
    y = np.array([1, 3, 3.01, np.nan, 0])
    for forecast in (js.Quantiles([1, 2, 3], [0.05, 0.5, 0.95]), js.Ensemble([3, 1, 2])):
        np.testing.assert_array_equal(coverage(forecast, y, probability=0.9), [1, 1, 0, np.nan, 0])
    with pytest.raises(ValueError, match="Pass a kernel"):
        coverage(js.MultivariateNormal([0, 0], COV), [0, 0], probability=0.9)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda m: pit(js.Normal(m, 1), 0.0))(0.0)


@pytest.mark.parametrize("count", [7, release(70)])
def test_ranks_with_ties_and_nan_are_those_of_scores(count):
    from scores.plotdata import rank_histogram as theirs

    points = RNG.poisson(2.0, (300, count + 1)).astype(float)
    points[0, 0] = points[1, 3] = np.nan
    wanted = theirs(
        xr.DataArray(points[2:, 1:], dims=["t", "m"]), xr.DataArray(points[2:, 0], dims="t"), "m"
    )
    counts = rank_histogram(js.Ensemble(points[:, 1:]), points[:, 0])
    np.testing.assert_allclose(counts, 298 * wanted, rtol=1e-10, atol=1e-12)


def test_a_case_with_fewer_members_is_spread_over_its_pit():
    forecast = js.Ensemble([[0, np.nan], [0, 1]], omit_nan=True)
    np.testing.assert_allclose(rank_histogram(forecast, [1, -1]), [1, 1 / 3, 2 / 3])


def _spread_of(z):
    return z.std(-1)


@pytest.mark.parametrize(
    "prerank", ["average", release("band_depth"), release("multivariate"), release(_spread_of)]
)
def test_preranks_are_flat_with_ties_and_see_a_wrong_correlation(prerank):
    points = RNG.multivariate_normal(np.zeros(4), 0.3 * np.eye(4) + 0.7, (3000, 8)).round(1)
    true = rank_histogram(js.MultivariateEnsemble(points[:, 1:]), points[:, 0], prerank=prerank)
    assert stats.chisquare(true).pvalue > 0.01
    loose = js.MultivariateEnsemble(RNG.normal(size=(3000, 7, 4)))
    counts = rank_histogram(loose, points[:, 0], prerank=prerank)
    assert stats.chisquare(counts).pvalue < 1e-9
    assert counts[0 if prerank is _spread_of else -1] > 1.2 * counts[4]


def test_ranks_name_what_they_need():
    with pytest.raises(TypeError, match="use js"):
        rank_histogram(js.Normal(0, 1), 0)
    with pytest.raises(ValueError, match="band_depth"):
        rank_histogram(js.MultivariateEnsemble(np.eye(2)), [0, 0])


@pytest.mark.parametrize("event_shape", [(), (2,)])
def test_unequal_weights_leave_a_calibrated_ensemble_flat(event_shape):
    draws = np.random.default_rng(0).normal(size=(40_000, 11, *event_shape))
    family = js.MultivariateEnsemble if event_shape else js.Ensemble
    forecast, y = family(draws[:, 1:], [5] + [1] * 9), draws[:, 0]
    counts = js.calibration.rank_histogram(forecast, y, prerank="average" if event_shape else None)
    np.testing.assert_allclose(counts, 40_000 / 11, rtol=0.03)
    values = js.calibration.pit(forecast, y, key=jax.random.key(0))
    assert stats.kstest(values, "uniform").pvalue > 0.01


def test_importance_weights_count_in_the_rank_histogram():
    rng = np.random.default_rng(0)
    members, y = 2 * rng.normal(size=(10_000, 39)), rng.normal(size=10_000)
    weights = stats.norm.pdf(members) / stats.norm.pdf(members, scale=2)
    weighted, plain = (
        js.calibration.rank_histogram(js.Ensemble(members, w), y) for w in (weights, None)
    )
    np.testing.assert_allclose(weighted, 250, rtol=0.12)
    assert plain[0] < 50
