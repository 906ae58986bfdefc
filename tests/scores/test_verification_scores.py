"""The Brier, Dawid-Sebastiani, outcome-weighted and rescaled scores."""

from functools import partial

import jax
import numpy as np
import pytest
import scoringrules as sr
import xarray as xr
from scipy import stats

import jaxscore as js
from jaxscore.core.pytree import with_fields
from tests.helpers import COV, Logistic, assert_slope_matches_differences, exhaustive, release

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(6, 9, 3)), RNG.normal(size=(6, 3))
W = RNG.uniform(0.2, 1, (6, 9))


@pytest.mark.parametrize(("count", "fair"), [(7, True), release(70, True), release(7, False)])
def test_the_brier_score_of_ensembles_is_that_of_scores(count, fair):
    from scores.probability import brier_score_for_ensemble as theirs

    x, y = RNG.poisson(2.0, (40, count)).astype(float), np.r_[np.nan, RNG.poisson(2.0, 39)]
    labelled = xr.DataArray(x, dims=["t", "m"]), xr.DataArray(y, dims="t")
    wanted = theirs(*labelled, "m", [2.0], preserve_dims="all", fair_correction=fair).squeeze()
    got = js.brier_score(js.Ensemble(x), y, threshold=2, upper=True, fair=fair)
    np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-15)


def test_the_brier_score_in_two_variables_and_its_slopes():
    y, t = np.array([[0.1, 5], [0.4, -1], [0, np.nan]]), np.array([[0.2, np.inf], [0.2, 0], [1, 1]])
    chances = stats.norm.cdf(0.2), stats.multivariate_normal(cov=COV).cdf([0.2, 0])

    def score(loc):
        return js.brier_score(js.MultivariateNormal(loc, COV), y, threshold=t)

    np.testing.assert_allclose(score(np.zeros(2)), [(chances[0] - 1) ** 2, chances[1] ** 2, np.nan])
    assert_slope_matches_differences(lambda loc: jax.numpy.nansum(score(loc)), np.zeros(2))
    with pytest.raises(TypeError, match="step function"):
        jax.grad(lambda x: js.brier_score(js.Ensemble(x), 0.0, threshold=1))(np.arange(3.0))


@pytest.mark.release
def test_a_table_of_thresholds_for_counts_and_for_unequal_members():
    y, t = np.array([[0.0, 1500, 1600]]), np.array([[1490], [1500]])
    wanted = (stats.poisson.sf(t - 1, 1500) - (y >= t)) ** 2
    np.testing.assert_allclose(js.brier_score(js.Poisson(1500), y, threshold=t, upper=True), wanted)
    hits, pairs = (X[0, :, 0] <= 0) * 1.0, np.outer(W[0], W[0]) * (1 - np.eye(9))
    wanted = hits @ pairs @ hits / pairs.sum() - 2 * np.average(hits, weights=W[0]) + 1
    np.testing.assert_allclose(
        js.brier_score(js.Ensemble(X[0, :, 0], W[0]), -1, threshold=0, fair=True), wanted
    )


def test_the_dawid_sebastiani_score_of_ensembles():
    def score(x):
        return js.dawid_sebastiani_score(js.MultivariateEnsemble(x), Y)

    x = X.copy()
    x[0, :, 2] = 0.1 * x[0, :, 0] + x[0, :, 1]
    x[1, :, 0] = 0.1
    np.testing.assert_allclose(
        score(x), [np.nan] * 2 + [*sr.dssmv_ensemble(Y[2:], x[2:], backend="numpy")], rtol=1e-10
    )
    slope = jax.grad(lambda x: score(x).sum())(x)
    assert not slope[:2].any()
    assert_slope_matches_differences(lambda x: score(x)[2:].sum(), x, slope=slope)
    with pytest.raises(ValueError, match="more members than variables"):
        score(X[:, :3])
    with pytest.raises(ValueError, match="df > 2"):
        js.dawid_sebastiani_score(js.StudentT(2, 0, 1), 0)


_CLOSED = [
    (js.Logistic(1, 2), stats.logistic(1, 2)),
    (js.Laplace(1, 2), stats.laplace(1, 2)),
    (js.Exponential(2), stats.expon(0, 2)),
    (js.Gamma(3, 2, 1), stats.gamma(3, 1, 2)),
    (js.Weibull([0.5, 30], 2), stats.weibull_min(np.array([0.5, 30]), 0, 2)),
    (js.LogNormal(0, 2), stats.lognorm(2)),
    (js.LogLogistic(0, [0.05, 0.4]), stats.fisk(np.array([20, 2.5]))),
    (js.Uniform(1, 4), stats.uniform(1, 3)),
    (js.Beta(2, 3, 1, 4), stats.beta(2, 3, 1, 3)),
    (
        js.GeneralizedExtremeValue([-0.7, 0, 0.05, 0.4], 1, 2),
        stats.genextreme(np.array([0.7, 0, -0.05, -0.4]), 1, 2),
    ),
    (js.GeneralizedPareto([-1, 0.4], 1, 2), stats.genpareto(np.array([-1, 0.4]), 1, 2)),
    (js.Poisson(1e4), stats.poisson(1e4)),
    (js.NegativeBinomial(6, 2), stats.nbinom(2, 0.25)),
    (js.Binomial(9, 0.3), stats.binom(9, 0.3)),
    (js.SkewStudentT(5, 1, 1, 2), stats.t(5, 1, 2)),
    (js.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2)),
]


@pytest.mark.parametrize(
    ("forecast", "law"),
    [
        *(release(*pair) for pair in _CLOSED),
        release(Logistic(1.0, 2.0), stats.logistic(1, 2)),
        release(js.Truncated(js.Normal(0, 1), low=1), stats.truncnorm(1, np.inf)),
        release(js.Censored(js.StudentT(2.5, 1, 2), low=-1e300), stats.t(2.5, 1, 2)),
        (js.Histogram([0, 1, 4], [2, 1]), stats.rv_histogram(([2, 1], [0, 1, 4]), density=False)),
    ],
)
def test_the_dawid_sebastiani_score_of_families(forecast, law):
    wanted = np.log(law.var()) + (1.5 - law.mean()) ** 2 / law.var()
    np.testing.assert_allclose(js.dawid_sebastiani_score(forecast, 1.5), wanted, rtol=1e-7)


@pytest.mark.release
def test_the_moments_of_point_masses_mixtures_and_copulas():
    def wanted(mean, cov, y):
        return np.linalg.slogdet(cov)[1] + (y - mean) @ np.linalg.solve(cov, y - mean)

    def censored(p):
        return js.dawid_sebastiani_score(js.Censored(js.Normal(*p[:2]), low=p[2]), 1.0)

    mean = stats.norm.pdf(0)
    np.testing.assert_allclose(
        censored((0.0, 1.0, 0.0)), wanted(mean, [[0.5 - mean**2]], np.ones(1))
    )
    assert_slope_matches_differences(jax.jit(censored), (0.3, 1.0, 0.1))
    assert_slope_matches_differences(jax.jit(censored), (-0.8, 1.0, 0.1))
    locs, y = np.array([[0.0, 0], [2, 4]]), Y[0, :2]
    mixture = js.Mixture([1, 1], js.MultivariateNormal(locs, [COV, COV]))
    np.testing.assert_allclose(
        js.dawid_sebastiani_score(mixture, y), wanted([1, 2], COV + np.outer([1, 2], [1, 2]), y)
    )
    rho = 6 / np.pi * np.arcsin(0.25)
    joint = js.Joint(js.copulas.Gaussian(0.5), [js.Uniform(-1, 1)] * 2)
    np.testing.assert_allclose(
        js.dawid_sebastiani_score(joint, y),
        wanted(0, np.array([[1, rho], [rho, 1]]) / 3, y),
        atol=1e-3,
    )


def _smooth(z):
    return 1 / (1 + z**2)


def _of_several(z):
    return _smooth(z.sum(-1))


@pytest.mark.parametrize(
    ("name", "score"),
    [("crps", js.crps), release("es", js.energy_score), exhaustive("vs", js.variogram_score)],
)
@pytest.mark.parametrize(
    ("prefix", "wrapper"), [("ow", js.outcome_weighted), ("vr", js.vertically_rescaled)]
)
def test_emphasis_agrees_with_scoringrules(prefix, wrapper, name, score):
    x, y, emphasis, family = X, Y, _of_several, js.MultivariateEnsemble
    if name == "crps":
        x, y, emphasis, family = X[..., 0], Y[:, 0], _smooth, js.Ensemble
    wanted = getattr(sr, f"{prefix}{name}_ensemble")(y, x, w_func=emphasis, backend="numpy")
    np.testing.assert_allclose(wrapper(score, family(x), y, emphasis=emphasis), wanted, rtol=1e-10)

    def total(p):
        return wrapper(score, family(*p[:2]), p[2], emphasis=emphasis).sum()

    assert_slope_matches_differences(total, (x, W, y))


def _positive(z):
    return z > 0


def test_cases_without_emphasis_and_missing_ones():
    x = np.array([[-1, -2], [-1, -2], [1, 3], [1, np.nan], [1, 3], [-1, 3]])
    y, weighted = (
        np.array([-1, 1, np.nan, -1, 2, 2]),
        partial(js.outcome_weighted, js.crps, emphasis=_positive),
    )
    np.testing.assert_array_equal(weighted(js.Ensemble(x), y), [0, np.nan, np.nan, np.nan, 0.5, 1])
    rescaled = js.vertically_rescaled(js.crps, js.Ensemble(x), y, emphasis=_positive)
    np.testing.assert_allclose(
        rescaled, js.crps(js.Ensemble(x), y, weight=js.weights.Lebesgue(low=0))
    )
    with pytest.warns(UserWarning, match=r"score of a is NaN.*favours"):
        js.compare({"a": js.Ensemble(np.nan_to_num(x))}, y, scores={"ow": weighted})
    with pytest.raises(TypeError, match="step function"):
        jax.grad(lambda x: weighted(js.Ensemble(x), y).sum())(x)
    with pytest.raises(ValueError, match="from 0 to 1"):
        js.outcome_weighted(js.crps, js.Ensemble(x), y, emphasis=abs)
    with pytest.raises(ValueError, match="can be rescaled"):
        js.vertically_rescaled(js.log_score, js.Ensemble(x), y, emphasis=_positive)


@pytest.mark.parametrize("fair", [0.0, release(0.9)])
def test_many_weighted_ensembles_score_as_few_do(fair):
    """From 2,048 cases the value comes from a sorting network."""
    x, w = RNG.integers(4, size=(2, 2048, 5)).astype(float)
    x[0, 0], w[1], w[2, 0], w[3] = np.nan, 0, -1, [0, 1, 0, 0, 0]
    score = jax.jit(lambda x, w, y: js.crps(with_fields(js.Ensemble(x), weights=w), y, fair=fair))
    y = RNG.normal(1.5, 1, 2048)
    few = score(x[:200], w[:200], y[:200])
    assert np.isnan(few[:4]).tolist() == [True, True, True, fair > 0]
    np.testing.assert_allclose(score(x, w, y)[:200], few, rtol=1e-12)
