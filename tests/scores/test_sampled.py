"""A method that samples is within 5% on strongly correlated forecasts, or it warns."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import BOX, release
from tests.one_factor import Scene

MCRPS, LPM = partial(js.mcrps, weight=BOX), partial(js.lpm_score, weight=BOX)
GAUSSIAN = partial(js.l2_score, kernel=js.kernels.Gaussian(0.3))


@pytest.mark.parametrize(
    ("score", "fewest"),
    [
        (MCRPS, 11),
        (LPM, 5),
        release(partial(GAUSSIAN, weight=js.weights.Lebesgue(-3, 3)), 25),
        (partial(js.lpm_level_set_score, level=0.05, weight=BOX), 9),
        release(partial(js.cdf_level_set_score, level=0.05, weight=BOX), 21),
    ],
)
def test_every_call_warns_from_a_number_of_variables(score, fewest):
    def trace(dim):
        jax.eval_shape(lambda y: score(Scene("normal", dim, 0.9).forecast(), y), np.zeros(dim))

    with warnings.catch_warnings(action="error"):
        trace(fewest - 1)
    for _ in range(2):
        with pytest.warns(UserWarning, match=rf"In {fewest} variables.*5%.*js\.marginal"):
            trace(fewest)


def test_an_exact_method_does_not_warn():
    scene, y = Scene("normal", 30, 0.9), np.zeros(30)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(GAUSSIAN, scene.forecast(), y)
        jax.eval_shape(MCRPS, js.MultivariateEnsemble(scene.draws(2)), y)


@pytest.mark.parametrize(("score", "dim", "order"), [(MCRPS, 10, 0), release(LPM, 4, 1)])
def test_the_error_is_below_five_per_cent_until_then(score, dim, order):
    y = (scene := Scene("normal", dim, 0.9)).draws(3, seed=5)
    wanted = scene.l2_score(y, stats.uniform(-3, 6), order)
    np.testing.assert_allclose(score(scene.forecast(), y), wanted, rtol=0.05)


@pytest.mark.release
def test_the_divergence_of_density_sets_in_three_variables():
    cov, level = np.array([[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]), 0.02
    means = np.zeros(3), np.full(3, 0.7)
    proposal = stats.multivariate_normal(np.full(3, 0.35), 2 * cov, seed=0)
    z = proposal.rvs(10**6)
    g, true = (stats.multivariate_normal(mean, cov).pdf(z) for mean in means)
    expected = (abs(true - level) * ((g >= level) != (true >= level)) / proposal.pdf(z)).mean()
    forecasts = (js.MultivariateNormal(mean, cov) for mean in means)
    got = js.divergence(*forecasts, level=level, kernel=js.kernels.Dirac())
    np.testing.assert_allclose(got, expected, 0.02)


@pytest.mark.release
def test_the_smoothed_density_of_a_copula_in_three_variables():
    rng, z = np.random.default_rng(0), np.array([0.2, -0.3, 0.5])
    # Marshall and Olkin's construction of Clayton's copula with parameter 2.
    u = (1 + rng.exponential(size=(10**6, 3)) / rng.gamma(0.5, size=(10**6, 1))) ** -0.5
    expected = stats.norm.pdf(z, stats.logistic.ppf(u), 0.7).prod(1).mean()
    joint = js.Joint(js.copulas.Clayton(2.0), [js.Logistic(0.0, 1.0)] * 3)
    got = js.convolve(joint, z[None], kernel=js.kernels.Gaussian(0.7))
    np.testing.assert_allclose(got, [expected], 0.02)
