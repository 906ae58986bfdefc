"""Derivatives of level-set scores, and bands of levels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxscore as js
from tests.helpers import BOX, COV, assert_slope_matches_differences, exhaustive, running_example

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(100, 2))
MEMBERS = RNG.normal(size=(7, 2))
STEP = js.kernels.Heaviside()
NODES = js.rules.Nodes(RNG.uniform(-3, 3, (3001, 2)))


def _check(loss, point, rtol=1e-4, step=1e-5):
    point = jax.tree.map(lambda leaf: np.asarray(leaf, float), point)
    both = jax.jit(jax.value_and_grad(loss))
    for seed in range(3):
        assert_slope_matches_differences(
            lambda p: both(p)[0], point, slope=both(point)[1], rtol=rtol, step=step, seed=seed
        )


@pytest.mark.parametrize(
    ("y", "weight", "options"),
    [
        exhaustive(Y, js.weights.Normal([0, 0.3], [1, 2]), {"kernel": js.kernels.Ramp(1)}),
        (
            Y[:3],
            js.weights.Uniform([-1, -3], [3, 2]),
            {"kernel": js.kernels.Heaviside(upper=True), "reduced": False},
        ),
        exhaustive(Y, js.weights.Uniform([-1, -3], [3, 2]), {"kernel": STEP, "band": 0.05}),
    ],
)
@pytest.mark.release
def test_slopes_in_the_forecast_y_the_level_and_the_weight(y, weight, options):
    def loss(point):
        return js.level_set_score(*point[:2], level=point[2], weight=point[3], **options).mean()

    _check(loss, (running_example(), y, 0.1, weight))


def test_forward_mode_agrees_with_reverse_mode():
    def loss(theta):
        forecast = js.Joint(js.copulas.Clayton(theta), [js.Normal(0, 1)] * 2)
        return js.cdf_level_set_score(forecast, Y[0] - 1, level=0.1, weight=BOX)

    forward, reverse = jax.jit(lambda t: (jax.jacfwd(loss)(t), jax.grad(loss)(t)))(1.0)
    assert forward != 0
    np.testing.assert_allclose(forward, reverse, rtol=1e-10)


@pytest.mark.parametrize("level", [0.1, 0.35, 0.8])
def test_one_variable_where_the_quantile_may_be_a_member(level):
    def loss(point):
        return js.cdf_level_set_score(point[0], Y[:, 0], level=point[1], reduced=False).mean()

    _check(loss, (js.Mixture([1, 1], [js.Normal(0, 1), js.Ensemble([0, 1])]), level), rtol=1e-6)


def test_an_ensemble_s_members():
    def loss(members):
        return js.cdf_level_set_score(
            js.MultivariateEnsemble(members), Y, level=0.3, weight=BOX
        ).sum()

    _check(loss, MEMBERS, rtol=1e-6, step=1e-7)


@pytest.mark.parametrize(
    "case",
    [exhaustive("a curve with steps"), exhaustive("Density"), "divergence"],
)
@pytest.mark.release
def test_the_curve_moves_in_other_settings(case):
    forecast, weight = js.MultivariateNormal([0.3, -0.2], 1.3 * COV), BOX
    if case == "a curve with steps":
        forecast = js.Mixture([1, 1], [forecast, js.MultivariateEnsemble(MEMBERS)])
    if case == "Density":
        weight = js.weights.Density(running_example())

    def loss(forecast):
        if case == "divergence":
            return js.divergence(forecast, running_example(), kernel=STEP, level=0.3, weight=weight)
        return js.cdf_level_set_score(forecast, Y[:3], level=0.3, weight=weight).mean()

    _check(loss, forecast, rtol=1e-3, step=1e-3)


def test_a_band_is_the_mean_of_quantile_scores():
    def pinball(level, y):
        return (level - (y < stats.norm.ppf(level))) * (y - stats.norm.ppf(level))

    y = np.array([-3, -1.3, 0.5])
    wanted = [
        integrate.quad(pinball, 0.02, 0.18, (one,), points=[stats.norm.cdf(-1.3)])[0] / 0.16
        for one in y
    ]
    got = js.cdf_level_set_score(
        js.Normal(0, 1), y, levels=[0.1, 0.5], band=[0.08, 0.5 - 1e-9], reduced=False
    )
    np.testing.assert_allclose(got[:, 0], wanted, rtol=1e-8)
    np.testing.assert_allclose(got[:, 1], js.crps(js.Normal(0, 1), y) / 2, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_band_in_the_plane_is_the_mean_over_levels_for_few_observations_or_many():
    t, shares = np.polynomial.legendre.leggauss(300)
    options = {"weight": BOX, "reduced": True}
    wanted = (
        js.cdf_level_set_score(running_example(), Y, levels=0.1 + 0.08 * t, **options) @ shares / 2
    )
    for count in (8, 100):
        got = js.cdf_level_set_score(running_example(), Y[:count], level=0.1, band=0.08, **options)
        np.testing.assert_allclose(got, wanted[:count], rtol=0, atol=5e-6)


def test_a_band_on_nodes_is_the_mean_over_levels_and_has_slopes():
    def score(forecast, **options):
        return js.cdf_level_set_score(forecast, Y[:4], rule=NODES, reduced=False, **options)

    levels = 0.05 + (np.arange(2000) + 0.5) / 20_000
    wanted = score(running_example(), levels=levels).mean(-1)
    np.testing.assert_allclose(score(running_example(), level=0.1, band=0.05), wanted, rtol=1e-4)
    _check(lambda f: score(f, level=0.1, band=0.05).sum(), running_example(), step=1e-7)


@pytest.mark.release
def test_a_band_is_unbiased_where_a_sigmoid_is_not():
    z, level = np.random.default_rng(1).uniform(-3, 3, (20_000, 2)), 0.01

    def cdf(rho):
        return np.asarray(js.MultivariateNormal([0, 0], [[1, rho], [rho, 1]]).cdf(z))

    def with_a_sigmoid(rho):
        return np.mean((level - cdf(0.5)) * special.expit((cdf(rho) - level) / 0.01))

    assert optimize.minimize_scalar(with_a_sigmoid, bounds=(0, 0.99)).x > 0.6
    # Each observation is a Sobol draw, which leaves the mean score little noise to hide a bias in.
    y = stats.qmc.MultivariateNormalQMC(cov=COV, mean=[0, 0], rng=0).random(2**15)
    result = js.fit(
        js.Joint(js.copulas.Gaussian(0), [js.Normal(0, 1)] * 2),
        y,
        score=lambda f, y: js.cdf_level_set_score(f, y, level=level, band=0.005, weight=BOX),
        free=["copula"],
    )
    assert result.converged
    assert abs(result.forecast.copula.rho - 0.5) < 0.01


def _cdf_set(forecast, y=Y[0], level=0.1, **options):
    return js.cdf_level_set_score(forecast, y, level=level, **{"weight": BOX} | options)


def _normal(x, dim=2):
    return js.MultivariateNormal(x * jnp.ones(dim), np.eye(dim))


def _half_plane(z):
    return z[..., 0] > 0


@pytest.mark.parametrize(
    ("fn", "fix"),
    [
        (lambda x: _cdf_set(_normal(x), rule=NODES), "fixed nodes.*band="),
        (
            lambda x: js.lpm_level_set_score(_normal(x, 3), np.zeros(3), level=0.1, weight=BOX),
            "more than two variables.*band=",
        ),
        (lambda x: _cdf_set(js.Ensemble([0, 1], jnp.stack([x, 1])), 0.5), "weights.*band="),
        (lambda x: _cdf_set(js.Ensemble([0, 1]), 0.5, level=x / 3), "level.*band="),
        (lambda x: _cdf_set(js.MultivariateEnsemble(x * COV), rule=NODES, band=0.05), "rule=None"),
        (lambda x: _cdf_set(js.Region(_half_plane), x * Y[0], rule=NODES), "Region"),
        (jax.grad(lambda x: _cdf_set(js.Normal(x, 1), 0.3)), "first derivatives only"),
        (
            jax.grad(lambda x: jax.lax.map(lambda x: _cdf_set(_normal(x)), x * jnp.ones(2)).sum()),
            "first derivatives only",
        ),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(fn, fix):
    with pytest.raises(TypeError, match=fix):
        jax.eval_shape(jax.jacfwd(fn), 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 0.1, "band": 0.2}, "narrow the band"),
        ({"level": 0.9, "band": 0.2}, "narrow the band"),
        ({"level": 0.1, "band": -0.01}, "band must be positive"),
        ({"levels": [0.1, 0.2], "band": [[0.01], [0.01]]}, "band"),
    ],
)
def test_a_bad_band(options, message):
    with pytest.raises(ValueError, match=message):
        js.cdf_level_set_score(js.Normal(0, 1), 0, reduced=False, **options)


@pytest.mark.release
def test_a_bad_case_adds_nothing_to_the_gradient():
    def loss(x, y):
        forecast = js.MultivariateNormal(
            [0, 0], x[:, None, None] * np.eye(2, dtype=np.float32)[None] + 0.4
        )
        return jnp.nansum(values := _cdf_set(forecast, y)), values

    y = np.array([Y[0], Y[0], [np.nan, 0]], np.float32)
    slopes, values = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(np.float32([1, -1, 1]), y)
    np.testing.assert_array_equal(np.isnan(values), [False, True, True])
    assert all(np.abs(slope[0]).max() > 0 and not slope[1:].any() for slope in slopes)
