"""Derivatives at awkward points, in every mode, and the ones that must be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import BOX, COV, assert_slope_matches_differences, running_example
from tests.scenes import MANY

pytestmark = pytest.mark.slow

Y = np.array([0.3, -0.8])
NODES = js.rules.Nodes(np.random.default_rng(0).uniform(-3, 3, (3001, 2)))


@pytest.mark.release
@pytest.mark.parametrize(
    ("count", "weight"),
    [
        (1, js.weights.Uniform([0, -2], [3, 2.5])),
        (1, js.weights.Normal([0, 1], 1.5)),
        (MANY, js.weights.Uniform([0, -2], [3, 2.5])),
    ],
)
def test_slopes_in_y_and_the_weight_with_y_at_the_mean(count, weight):
    def loss(point):
        forecast, y, weight = point
        return js.mcrps(forecast, jnp.tile(y, (count, 1)), weight=weight).mean()

    assert_slope_matches_differences(
        loss, (js.MultivariateNormal([0.5, 0], COV), np.array([0.5, 0.0]), weight)
    )


@pytest.mark.parametrize("count", [1, MANY])
def test_slope_in_y_on_a_bin_s_edge(count):
    forecast = js.Histogram([0, 1, 2, 4], [1, 1, 2])
    slope = jax.grad(lambda y: js.crps(forecast, jnp.full(count, y)).mean())
    np.testing.assert_allclose(
        [slope(y) for y in (0.0, 1.0, 2.0, 4.0)], [-1, -0.5, 0, 1], atol=1e-12
    )


@pytest.mark.parametrize("order", [0, 1])
def test_ensembles_with_duplicates_and_a_member_equal_to_y(order):
    members = np.array([Y, [1, 0.5], [1, 0.5], [-1, 0.5]])

    def loss(members):
        return js.lpm_score(js.MultivariateEnsemble(members), Y, order=order, weight=BOX)

    steps = 1e-6 * np.eye(8).reshape(8, 4, 2)
    differences = [(loss(members + step) - loss(members - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(jax.grad(loss)(members).ravel(), differences, atol=1e-6)


def _crps_in_a_box(loc, count=1):
    box = js.weights.Lebesgue(-20, 20)
    return js.crps(js.Normal(loc, 1.0), jnp.full(count, 0.4), weight=box).mean()


@pytest.mark.parametrize("count", [1, MANY])
def test_forward_mode_over_reverse_mode(count):
    slope, curvature = jax.jvp(jax.grad(lambda loc: _crps_in_a_box(loc, count)), (0.1,), (1.0,))
    np.testing.assert_allclose(slope, 2 * stats.norm.cdf(-0.3) - 1, rtol=1e-6)
    np.testing.assert_allclose(curvature, 2 * stats.norm.pdf(0.3), rtol=1e-5)


def test_forward_mode_and_the_hessian_through_a_scan():
    def scanned(loc):
        return jax.lax.map(_crps_in_a_box, loc + jnp.zeros(2)).mean()

    np.testing.assert_allclose(jax.jacfwd(scanned)(0.1), 2 * stats.norm.cdf(-0.3) - 1, rtol=1e-6)
    np.testing.assert_allclose(jax.hessian(scanned)(0.1), 2 * stats.norm.pdf(0.3), rtol=1e-5)


def test_the_normal_crps_has_a_finite_gradient_at_its_mean():
    slope = jax.grad(lambda f: js.crps(f, 1.0))(js.Normal(1.0, 2.0))
    np.testing.assert_allclose([slope.loc, slope.scale], [0, (2**0.5 - 1) / np.pi**0.5], atol=1e-14)


def test_slope_in_a_mixture_weight_of_zero():
    def loss(share):
        pool = js.Mixture(jnp.stack([share, 1 - share]), [js.Ensemble([1.0, 2.0]), js.Normal(0, 1)])
        return js.crps(pool, 0.7)

    for end, inward in ((0.0, 1e-6), (1.0, -1e-6)):
        np.testing.assert_allclose(
            jax.grad(loss)(end), (loss(end + inward) - loss(end)) / inward, rtol=1e-4
        )


@pytest.mark.release
def test_slopes_on_nodes_in_the_bandwidth_and_of_the_divergence():
    y = np.tile(Y, (40, 1))
    assert_slope_matches_differences(lambda f: js.mcrps(f, y, rule=NODES).sum(), running_example())
    assert_slope_matches_differences(
        lambda a: js.divergence(a[0], a[1], kernel=a[2], weight=BOX),
        (js.Normal(0.2, 1), js.Histogram([-1, 0, 2], [1, 1]), js.kernels.Gaussian(0.5)),
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda x: js.Normal(0.1, x),
        lambda x: js.Histogram(jnp.stack([0 * x, x, 0 * x + 3], -1), [1, 2]),
        lambda x: js.Ensemble([0, 1], jnp.stack([x, 2 * x**3], -1)),
        lambda x: js.Mixture([1, 1], [js.Normal(0, x), js.Normal(1, 1)]),
        lambda x: js.MultivariateNormal([0, 0], x[:, None, None] * np.eye(2)[None] + 0.4),
    ],
)
def test_a_bad_case_is_nan_alone_and_adds_nothing_to_the_gradient(make):
    x, y = np.array([1.0, -1.0, np.nan, 1.0]), np.array([0.3, 0.3, 0.3, np.nan])

    def scores(x, y):
        forecast = make(x)
        return js.mcrps(forecast, jnp.stack([y, y], -1) if forecast.event_shape else y, weight=BOX)

    def loss(x, y):
        return jnp.nansum(values := scores(x, y)), values

    slopes, values = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(x, y)
    np.testing.assert_array_equal(np.isnan(values), [False, True, True, True])
    assert all(np.isfinite(slope[0]) and slope[0] != 0 for slope in slopes)
    np.testing.assert_array_equal(slopes[1][1:], 0)
    np.testing.assert_array_equal(slopes[0][1::2], 0)


@pytest.mark.parametrize(
    ("fn", "fix"),
    [
        (lambda x: js.mcrps(running_example(), x * Y, rule=NODES), "rule=None"),
        (lambda x: js.mcrps(js.MultivariateEnsemble(x * COV), Y, rule=NODES), "rule=None"),
        (
            lambda x: js.crps(
                js.Normal(0, 1),
                0,
                weight=js.weights.Normal(x, 1),
                rule=js.rules.Sobol(jax.random.key(0), 8),
            ),
            "rule=None",
        ),
        (
            lambda x: js.quadratic_score(
                js.Histogram(x * np.arange(3.0), [1, 2]), 0, weight=BOX, rule=js.rules.Nodes([0.5])
            ),
            "rule=None",
        ),
        (
            lambda x: js.l2_score(
                js.Normal(x, 1), 0, kernel=js.kernels.Custom(lambda u: u > 0), weight=BOX
            ),
            "Heaviside",
        ),
        (
            lambda x: js.divergence(
                js.Normal(x, 1), js.Normal(0, 1), kernel=js.kernels.Dirac(), level=0.1
            ),
            "band=",
        ),
        (lambda x: js.Ensemble([0, 1], jnp.stack([x, 1])).quantile(0.4), "stop_gradient"),
        (lambda x: js.Ensemble(x * np.arange(2.0)).cdf(0.4), "js.crps"),
        (
            lambda x: js.convolve(
                js.Ensemble([0, 1]), x * np.ones(1), kernel=js.kernels.Heaviside()
            )[0],
            "js.crps",
        ),
    ],
)
def test_a_derivative_that_would_be_wrong_is_refused(fn, fix):
    with pytest.raises(TypeError, match=fix):
        jax.jit(jax.grad(fn))(1.0)


def test_what_is_not_differentiated_is_not_refused():
    members = np.array([[0.0, 0.0], [1.0, -1.0]])

    def loss(weights):
        return js.mcrps(js.MultivariateEnsemble(members, weights), Y, rule=NODES)

    assert_slope_matches_differences(loss, np.array([1.0, 2.0]))
    metric = jax.grad(
        lambda x: x * js.cdf_level_set_score(js.Normal(0, 1), 1, level=0.5, reduced=False)
    )
    assert metric(1.0) == 0.5
