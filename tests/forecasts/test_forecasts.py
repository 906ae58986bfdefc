"""The families' own methods, against SciPy."""

import dataclasses
import pickle

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import COV, assert_slope_matches_differences

EDGES, PROBS = np.array([-1, 0, 0.5, 2, 4]), np.array([0.2, 0.3, 0.1, 0.4])
BINS = stats.rv_histogram((PROBS, EDGES), density=False)
MIXED = stats.Mixture([stats.Normal(mu=-2, sigma=0.5), stats.Uniform(a=0, b=1)], weights=[0.3, 0.7])
FAMILIES = {
    "normal": (js.Normal(1, 2), stats.norm(1, 2)),
    "histogram": (js.Histogram(EDGES, 7 * PROBS), BINS),
    "padded histogram": (js.Histogram([-1, *EDGES, 4], [0, *PROBS, 0]), BINS),
    "mixture": (js.Mixture([3, 7], [js.Normal(-2, 0.5), js.Histogram([0, 1], [1])]), MIXED),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_univariate_methods(name):
    forecast, peer = FAMILIES[name]
    z, p = np.linspace(-3.1, 5.1, 23), np.array([1e-6, 0.1, 0.45, 0.9, 0.999])
    np.testing.assert_allclose(forecast.cdf(z), peer.cdf(z), atol=1e-14)
    np.testing.assert_allclose(np.exp(forecast.log_prob(z)), peer.pdf(z), atol=1e-14)
    np.testing.assert_allclose(js.log_score(forecast, z), -forecast.log_prob(z))
    np.testing.assert_allclose(peer.cdf(forecast.quantile(p)), p, rtol=1e-10)
    np.testing.assert_allclose(forecast.cdf([-np.inf, np.inf]), [0, 1], atol=1e-15)
    assert (
        stats.kstest(np.asarray(forecast.sample(jax.random.key(0), 5000)), peer.cdf).pvalue > 0.01
    )


@pytest.mark.parametrize("name", ["normal", "histogram", "mixture"])
def test_quantile_gradients(name):
    p = np.array([0.1, 0.45, 0.9])
    assert_slope_matches_differences(lambda a: a[0].quantile(a[1]).sum(), (FAMILIES[name][0], p))


def test_quantiles_at_the_ends_and_on_plateaus():
    np.testing.assert_array_equal(js.Normal(0, 1).quantile([0, 1]), [-np.inf, np.inf])
    gap = js.Histogram([0, 1, 2, 3, 4, 5], [0, 1, 0, 1, 0])
    np.testing.assert_allclose(gap.quantile([0, 0.5, 1]), [1, 2, 4])
    apart = js.Mixture([1, 1], [js.Histogram([0, 1], [1]), js.Histogram([5, 6], [1])])
    np.testing.assert_allclose(apart.quantile([0, 0.5, 1]), [0, 1, 6])
    members, p = np.random.default_rng(0).normal(size=100), np.arange(101) / 100
    wanted = np.sort(members)[np.maximum(np.arange(101) - 1, 0)]
    np.testing.assert_array_equal(js.Ensemble(members).quantile(p), wanted)


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_multivariate_normal_density_and_draws(dim):
    rng = np.random.default_rng(dim)
    root, loc, z = rng.normal(size=(dim, dim + 2)), rng.normal(size=dim), rng.normal(size=(5, dim))
    forecast = js.MultivariateNormal(loc, root @ root.T)
    peer = stats.multivariate_normal(loc, root @ root.T)
    np.testing.assert_allclose(forecast.log_prob(z), peer.logpdf(z), rtol=1e-12)
    draws = forecast.sample(jax.random.key(1), (100_000,))
    np.testing.assert_allclose(np.cov(draws.T), root @ root.T, atol=0.02 * np.trace(peer.cov))
    np.testing.assert_allclose(draws.mean(0), loc, atol=0.03)


def test_ensemble_draws_follow_the_weights():
    draws = js.Ensemble([5, 6, 7], [1, 0, 3]).sample(jax.random.key(0), 20_000)
    np.testing.assert_allclose([np.mean(draws == v) for v in (5, 6, 7)], [0.25, 0, 0.75], atol=0.01)


def test_stacked_listed_and_nested_mixtures_agree():
    loc, z = np.random.default_rng(0).normal(size=(4, 3)), np.linspace(-2, 2, 4)
    parts = [js.Normal(loc[:, k], 1) for k in range(3)]
    wanted = stats.norm.cdf(z[:, None] - loc) @ [0.2, 0.3, 0.5]
    for forecast in (
        js.Mixture([2, 3, 5], js.Normal(loc, 1)),
        js.Mixture([2, 3, 5], parts),
        js.Mixture([1, 1], [js.Mixture([2, 3], parts[:2]), parts[2]]),
        js.Mixture([1, 1], js.Mixture([[2, 3, 0], [0, 0, 1]], js.Normal(loc[:, None], 1))),
    ):
        assert forecast.batch_shape == (4,)
        np.testing.assert_allclose(forecast.cdf(z), wanted, rtol=1e-13)


def test_nested_mixture_with_members():
    inner = js.Mixture([1, 3], [js.Normal(0, 1), js.Ensemble([1, 2])])
    forecast = js.Mixture([1, 1], [inner, js.Ensemble([0])])
    np.testing.assert_allclose(forecast.cdf(1), stats.norm.cdf(1) / 8 + 3 / 16 + 1 / 2)
    np.testing.assert_allclose(forecast.quantile(0.5), 0, atol=1e-15)


def test_mixture_log_density_far_in_a_tail():
    forecast = js.Mixture([0.5, 0.5, 0], js.Normal([0, 1, 100], 1))
    np.testing.assert_allclose(forecast.log_prob(100), np.log(0.5) + stats.norm.logpdf(99))


def test_shapes_of_a_batch():
    forecast = js.MultivariateNormal(np.zeros((3, 1, 2)), np.tile(COV, (4, 1, 1)))
    assert (forecast.batch_shape, forecast.event_shape) == ((3, 4), (2,))
    chex.assert_shape(forecast.sample(jax.random.key(0), (5,)), (5, 3, 4, 2))
    chex.assert_shape(forecast.cdf(np.zeros((6, 1, 1, 2))), (6, 3, 4))
    chex.assert_shape(js.convolve(forecast, np.zeros((7, 2)), kernel=js.kernels.Dirac()), (3, 4, 7))


def test_forecasts_are_frozen_pytrees_that_unflatten_unchecked():
    forecast = js.Mixture([1, 3], js.Normal([0, 1], 2))
    np.testing.assert_array_equal(forecast.weights, [0.25, 0.75])
    with pytest.raises(dataclasses.FrozenInstanceError):
        forecast.weights = None
    assert jax.tree.map(lambda leaf: -leaf, forecast).components.scale == -2
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(forecast)), forecast)
