"""The paper's theorems, on seeded random forecasts."""

import numpy as np
import pytest

import jaxscore as js
from tests import oracle
from tests.helpers import BOX

pytestmark = pytest.mark.slow

KERNELS = {
    "dirac": js.kernels.Dirac(),
    "heaviside": js.kernels.Heaviside(),
    "ramp": js.kernels.Ramp(1),
    "gaussian": js.kernels.Gaussian(0.5),
}


def _normals(seed, count):
    rng = np.random.default_rng(seed)
    sd, rho = rng.uniform(0.6, 1.4, (count, 2)), rng.uniform(-0.8, 0.8, (count, 1, 1))
    cov = (np.eye(2) + rho * (1 - np.eye(2))) * sd[:, :, None] * sd[:, None, :]
    return js.MultivariateNormal(rng.normal(0, 0.5, (count, 1, 2)), cov[:, None])


@pytest.mark.release
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("level", [None, 0.06])
def test_the_truth_has_the_lowest_expected_score_by_the_divergence(name, level):
    forecasts, options = _normals(0, 5), {"kernel": KERNELS[name], "weight": BOX}
    truth = js.MultivariateNormal(forecasts.loc[0, 0], forecasts.cov[0, 0])
    # A midpoint grid takes the expectation. The Dirac kernel's scores jump in y, so need more.
    count = 800 if name == "dirac" else 80 if name == "gaussian" else 240
    line = (np.arange(count) + 0.5) * (12 / count) - 6
    y = np.stack(np.meshgrid(line, line), -1).reshape(1, -1, 2)
    chance = np.exp(truth.log_prob(y[0])) * (12 / count) ** 2
    if level is not None:
        options["level"] = level
    expected = (js.l2_score if level is None else js.level_set_score)(
        forecasts, y, **options
    ) @ chance
    gap = js.divergence(forecasts, truth, **options)[:, 0]
    assert (expected[1:] > expected[0]).all()
    np.testing.assert_allclose(expected - expected[0], gap, rtol=3e-3, atol=1e-15)


@pytest.mark.release
@pytest.mark.parametrize("name", ["heaviside", "ramp", "gaussian"])
def test_s_less_s_prime_does_not_depend_on_the_forecast(name):
    y, options = (
        np.random.default_rng(1).normal(size=(1, 6, 2)),
        {"kernel": KERNELS[name], "weight": BOX},
    )
    members = js.MultivariateEnsemble(np.random.default_rng(2).normal(size=(2, 1, 5, 2)))
    gaps = np.concatenate(
        [
            js.l2_score(f, y, **options) - js.l2_score(f, y, reduced=True, **options)
            for f in (_normals(1, 3), members)
        ]
    )
    np.testing.assert_allclose(gaps, np.tile(gaps[-1], (5, 1)), rtol=1e-6)


@pytest.mark.release
@pytest.mark.parametrize("name", KERNELS)
def test_twice_the_level_set_scores_integrate_to_s_prime(name):
    forecast, y = _normals(2, 1), np.random.default_rng(3).normal(size=(1, 1, 2))
    options = {"kernel": KERNELS[name], "weight": BOX}
    z = np.concatenate([y[0], forecast.loc[0], [[3, 3], [-3, -3]]])
    g = np.ravel(js.convolve(forecast, z, kernel=KERNELS[name]))
    levels, steps = oracle.panels(np.concatenate([g[:1], g.max() * np.linspace(0, 1, 25) ** 3]))
    layers = js.level_set_score(forecast, y, levels=levels, **options)
    np.testing.assert_allclose(
        2 * layers @ steps, js.l2_score(forecast, y, reduced=True, **options), rtol=2e-5
    )


def test_in_one_variable_mcrps_is_the_crps():
    rng = np.random.default_rng(4)
    loc, sd, y, members = (
        rng.normal(size=8),
        rng.uniform(0.1, 3, 8),
        rng.normal(size=8),
        rng.normal(size=(8, 5)),
    )
    normal = js.MultivariateNormal(loc[:, None], sd[:, None, None] ** 2)
    by_quadrature = js.mcrps(normal, y[:, None], weight=js.weights.Lebesgue(-40, 40))
    np.testing.assert_allclose(by_quadrature, js.crps(js.Normal(loc, sd), y), rtol=1e-7)
    energy = (
        np.abs(members.T - y).mean(0)
        - np.abs(members[:, None] - members[..., None]).mean((1, 2)) / 2
    )
    np.testing.assert_allclose(
        js.mcrps(js.MultivariateEnsemble(members[..., None]), y[:, None]), energy
    )


def test_in_one_variable_the_cdf_level_set_score_is_the_quantile_score():
    rng = np.random.default_rng(5)
    y, level = rng.normal(size=8), rng.uniform(0.01, 0.99, 8)
    for forecast in (
        js.Normal(rng.normal(size=8), 0.5),
        js.Ensemble(rng.normal(size=(8, 7))),
        js.Histogram([-2, 0, 1, 2], rng.uniform(size=(8, 3))),
        js.Mixture([1, 2], js.Normal(rng.normal(size=(8, 2)), 0.5)),
    ):
        quantile = np.asarray(forecast.quantile(level))
        pinball = (level - (y < quantile)) * (y - quantile)
        np.testing.assert_allclose(js.quantile_score(quantile, y, level=level), pinball)
        np.testing.assert_allclose(
            js.cdf_level_set_score(forecast, y, level=level, reduced=False), pinball
        )
        reduced = js.cdf_level_set_score(
            forecast, y, level=level, weight=js.weights.Lebesgue(high=9)
        )
        np.testing.assert_allclose(reduced + (1 - level) * (9 - y), pinball)


@pytest.mark.parametrize("level", [None, 0.3])
def test_divergence_between_an_ensemble_and_a_normal_in_either_order(level):
    members, normal = js.Ensemble([-1, 0.2, 2]), js.Normal(0.1, 0.8)
    z, dz = oracle.panels([*np.linspace(-8, 8, 33), -1, 0.2, 2, float(normal.quantile(0.3))])
    for forecast, truth in ((members, normal), (normal, members)):
        g, true = np.asarray(forecast.cdf(z)), np.asarray(truth.cdf(z))
        gap = (
            (g - true) ** 2
            if level is None
            else np.abs(level - true) * ((g >= level) != (true >= level))
        )
        got = js.divergence(forecast, truth, kernel=KERNELS["heaviside"], level=level)
        np.testing.assert_allclose(got, gap @ dz, rtol=1e-6)
        on_nodes = js.divergence(
            forecast, truth, kernel=KERNELS["heaviside"], level=level, rule=js.rules.Nodes(z)
        )
        np.testing.assert_allclose(on_nodes, gap.mean())
