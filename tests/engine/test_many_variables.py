"""Continuous forecasts in more than two variables."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import many_variables as scenes
from tests.helpers import BOX, assert_slope_matches_differences, exhaustive

pytestmark = pytest.mark.slow


def _equicorrelated(dim):
    return js.MultivariateNormal(np.zeros(dim), (1 + np.eye(dim)) / 2)


@pytest.mark.release
@pytest.mark.parametrize(
    ("family", "dim", "rtol"),
    [
        ("normal", 5, 1e-3),
        exhaustive("t", 5, 2e-3),
        ("copula", 5, 2e-3),
        exhaustive("mixture", 10, 5e-3),
    ],
)
def test_mcrps(family, dim, rtol):
    y = scenes.draws(family, dim, 3)[0]
    got = js.mcrps(scenes.forecast(family, dim), y, weight=BOX)
    np.testing.assert_allclose(got, scenes.l2_score(family, y, 0, 3), rtol=rtol)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["normal", "t", "copula"])
def test_the_lpm_score(family):
    y = scenes.draws(family, 5, 3)[0]
    got = js.lpm_score(scenes.forecast(family, 5), y, weight=BOX)
    np.testing.assert_allclose(got, scenes.l2_score(family, y, 1, 3), rtol=0.02)


@pytest.mark.parametrize(
    "kernel", [js.kernels.Dirac(), exhaustive(js.kernels.Gaussian(0.3))], ids=repr
)
def test_density_scores_in_a_box_that_holds_everything(kernel):
    forecast, y = scenes.forecast("normal", 5), scenes.draws("normal", 5, 2)[0]
    options = {"kernel": kernel, "reduced": True}
    got = js.l2_score(forecast, y, weight=js.weights.Lebesgue(-9, 9), **options)
    wanted = js.l2_score(forecast, y, **options)
    np.testing.assert_allclose(got, wanted, rtol=0, atol=5e-3 * np.abs(wanted).max())


def test_the_quadratic_score_in_a_box_that_cuts_the_forecast():
    forecast = js.Joint(js.copulas.Independence(), [js.Normal(0, 1)] * 3)
    wanted = ((stats.norm.cdf(2**0.5) - 0.5) / (2 * np.pi**0.5)) ** 3
    got = js.quadratic_score(forecast, [2, 2, 2], weight=js.weights.Uniform(0, 1))
    np.testing.assert_allclose(got, wanted, rtol=1e-4)


def test_the_cdf():
    z = np.random.default_rng(0).normal(0.5, 1, (20, 5))
    np.testing.assert_allclose(
        _equicorrelated(5).cdf(z), scenes.equicorrelated_cdf(z, 0.5), atol=3e-4
    )
    z = np.array([[0, 0, 0], [0.5, np.inf, np.inf]])
    t = js.MultivariateStudentT(3, np.zeros(3), (1 + np.eye(3)) / 2)
    np.testing.assert_allclose(t.cdf(z), [1 / 4, stats.t.cdf(0.5, 3)], atol=3e-4)


@pytest.mark.release
def test_level_sets():
    y = np.random.default_rng(0).normal(size=(4, 5))
    got = js.cdf_level_set_score(_equicorrelated(5), y, level=0.05, weight=BOX)
    wanted = scenes.cdf_level_set_score(y, 0.5, 0.05, 3)
    np.testing.assert_allclose(got, wanted, rtol=0, atol=0.01 * np.abs(wanted).max())
    got = js.density_level_set_score(scenes.forecast("normal", 5), np.full(5, 9), level=2e-3)
    np.testing.assert_allclose(got, 2e-3 * scenes.density_level_set_mass(5, 2e-3), rtol=0.01)


def test_a_gaussian_kernel_s_level_set_is_a_ball():
    level = stats.norm.pdf(2) / (2 * np.pi)  # at a radius of 2
    forecast = js.MultivariateNormal(np.zeros(3), 0.64 * np.eye(3))
    got = js.level_set_score(forecast, np.zeros(3), level=level, kernel=js.kernels.Gaussian(0.6))
    np.testing.assert_allclose(got, level * 32 / 3 * np.pi - stats.chi(3).cdf(2 / 0.6), rtol=3e-3)


@pytest.mark.exhaustive
def test_the_divergence_is_the_mean_difference_of_scores():
    truth, y = scenes.forecast("normal", 3), scenes.draws("normal", 3, 10)[0]
    forecast = js.MultivariateNormal([0.5, 0, -0.3], np.eye(3))
    wanted = np.mean(js.mcrps(forecast, y, weight=BOX) - js.mcrps(truth, y, weight=BOX))
    got = js.divergence(forecast, truth, kernel=js.kernels.Heaviside(), weight=BOX)
    np.testing.assert_allclose(got, wanted, rtol=0.02)


_BAND = {"level": 0.01, "band": 0.008}
_SCORES = {
    "mcrps": (js.kernels.Heaviside(), {}),
    "lpm": (js.kernels.Ramp(1), {}),
    "quadratic": (js.kernels.Dirac(), {}),
    "gaussian": (js.kernels.Gaussian(0.5), {}),
    "cdf band": (js.kernels.Heaviside(), _BAND),
    "lpm band": (js.kernels.Ramp(1), _BAND),
    "density band": (js.kernels.Dirac(), _BAND),
    "gaussian band": (js.kernels.Gaussian(0.5), _BAND),
}
_ROUTINE = {("mixture", "mcrps"), ("t", "density band"), ("normal", "cdf band")}


@pytest.mark.release
@pytest.mark.parametrize(
    ("family", "name"),
    [
        (family, name) if (family, name) in _ROUTINE else exhaustive(family, name)
        for family in ("normal", "t", "copula", "mixture")
        for name in _SCORES
    ],
)
def test_slopes(family, name):
    kernel, options = _SCORES[name]
    score = js.level_set_score if options else js.l2_score
    y = np.array([-0.6, -1.1, -0.3])
    both = jax.jit(jax.value_and_grad(lambda f: score(f, y, kernel=kernel, weight=BOX, **options)))
    point = jax.tree.map(np.float64, scenes.forecast(family, 3))
    assert_slope_matches_differences(
        lambda f: both(f)[0], point, slope=both(point)[1], step=1e-6, rtol=1e-3
    )


def test_the_mcrps_s_second_derivative_names_the_rule_that_has_one():
    def loss(x):
        return js.mcrps(js.MultivariateNormal(x * np.ones(3), np.eye(3)), np.zeros(3), weight=BOX)

    with pytest.raises(TypeError, match=r"rules\.Sobol"):
        jax.eval_shape(jax.hessian(loss), 0.1)
