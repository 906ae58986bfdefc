"""Region, Custom and Density, at the errors that the manual states."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import oracle
from tests.helpers import BOX, COV, running_example

pytestmark = pytest.mark.slow

Y = np.array([[0.3, -0.8], [-2.0, 1.0], [-4.0, -4.0]])
ANNULUS = js.Region(lambda z: ((z**2).sum(-1) <= 4) & ((z**2).sum(-1) >= 1))


def test_a_region_with_a_hole():
    got = js.density_level_set_score(
        ANNULUS, [[0, 0], [1.5, 0]], level=0.2, weight=js.weights.Lebesgue(-3, 3)
    )
    np.testing.assert_allclose(got, [0.6 * np.pi, 0.6 * np.pi - 1], atol=1e-4)


def test_a_quadrant_as_a_region():
    quadrant = js.Region(lambda z: (z[..., 0] <= 0.5) & (z[..., 1] <= -0.25))
    box = js.weights.Uniform([-3, -3], [3, 3])
    shared = np.prod(np.clip(np.minimum(Y, [0.5, -0.25]) + 3, 0, None), 1) / 36
    wanted = 0.3 * 3.5 * 2.75 / 36 - shared + 0.7 * np.prod(np.clip(Y + 3, 0, None), 1) / 36
    got = js.cdf_level_set_score(quadrant, Y, level=0.3, weight=box, upper=True, reduced=False)
    np.testing.assert_allclose(got, wanted, atol=1e-7)


@pytest.mark.release
@pytest.mark.parametrize("kernel", [js.kernels.Heaviside(), js.kernels.Gaussian(0.5)])
def test_a_forecast_s_own_set_as_a_region(kernel):
    def contains(z):
        return (
            js.convolve(running_example(), z.reshape(-1, 2), kernel=kernel).reshape(z.shape[:-1])
            >= 0.05
        )

    options = {"level": 0.05, "kernel": kernel, "weight": js.weights.Normal([0, 0], 1.5)}
    wanted = js.level_set_score(running_example(), Y, **options)
    np.testing.assert_allclose(
        js.level_set_score(js.Region(contains), Y, **options), wanted, rtol=1e-4
    )


def test_a_univariate_region_on_nodes_and_by_default():
    two_pieces = js.Region(lambda z: jnp.abs(z) >= 1)
    got = js.lpm_level_set_score(two_pieces, [-2, 2], level=0.5, weight=BOX)
    np.testing.assert_allclose(got, np.array([2 - 8.5, 2 - 0.5]) / 6, rtol=1e-9)
    on_nodes = js.lpm_level_set_score(two_pieces, 0, level=0.5, rule=js.rules.Nodes([-2, 0, 3]))
    np.testing.assert_allclose(on_nodes, (0.5 + 0.5 - 3) / 3)


def _bump(u):
    return jnp.exp(-2 * u**2) / np.sqrt(np.pi / 2)


@pytest.mark.parametrize(
    "forecast", [js.Normal(0.3, 1), js.Histogram([-1, 0, 2], [1, 2]), js.Ensemble([-1, 0.5])]
)
def test_a_smooth_custom_kernel_in_one_variable(forecast):
    for score, extra in ((js.l2_score, {}), (js.level_set_score, {"level": 0.2})):
        got, wanted = (
            score(forecast, Y[:, 0], kernel=kernel, weight=BOX, **extra)
            for kernel in (js.kernels.Custom(_bump), js.kernels.Gaussian(0.5))
        )
        np.testing.assert_allclose(got, wanted, rtol=1e-7)


@pytest.mark.release
@pytest.mark.parametrize(
    ("fn", "kernel", "rtol"),
    [
        (lambda u: _bump(u).prod(-1), js.kernels.Gaussian(0.5), 1e-7),
        (lambda u: jnp.maximum(u, 0).prod(-1), js.kernels.Ramp(1), 1e-3),
        (lambda u: (u >= 0).all(-1), js.kernels.Heaviside(), 5e-3),
    ],
)
def test_custom_kernels_in_two_variables(fn, kernel, rtol):
    got, wanted = (
        js.l2_score(running_example(), Y, kernel=k, weight=BOX)
        for k in (js.kernels.Custom(fn), kernel)
    )
    np.testing.assert_allclose(got, wanted, rtol=rtol)


def test_a_correlated_weight():
    spread = np.array([[2, -1.2], [-1.2, 1.5]])
    weight, step = (
        js.weights.Density(js.MultivariateNormal([0.2, 0], spread)),
        oracle.Kernel("ramp", 0),
    )
    members = np.array([[-1, 0.5], [0.2, 0.1], [1, -1]])
    (x, dx), (v, dv) = (
        oracle.panels([*np.linspace(-11, 11, 45), *members[:, j], Y[0, j]]) for j in (0, 1)
    )
    z = np.stack(np.meshgrid(x, v, indexing="ij"), -1)
    dh, w = (
        np.outer(dx, dv) * stats.multivariate_normal([0.2, 0], spread).pdf(z),
        (z >= Y[0]).all(-1),
    )
    for forecast, g in (
        (
            running_example(),
            oracle.Normals([1], np.zeros((1, 2)), COV[None]).g(step, x[:, None], v),
        ),
        (js.MultivariateEnsemble(members), (z[:, :, None] >= members).all(-1).mean(-1)),
    ):
        np.testing.assert_allclose(
            js.mcrps(forecast, Y[0], weight=weight), np.sum((g - w) ** 2 * dh), rtol=1e-7
        )


@pytest.mark.release
@pytest.mark.parametrize("kernel", [js.kernels.Dirac(), js.kernels.Heaviside(upper=True)])
def test_level_sets_under_a_density_that_happens_to_be_a_product(kernel):
    weights = (
        js.weights.Density(js.MultivariateNormal([0.5, 0], np.diag([1, 4]))),
        js.weights.Normal([0.5, 0], [1, 2]),
    )
    got, wanted = (
        js.level_set_score(running_example(), Y, level=0.05, kernel=kernel, weight=h)
        for h in weights
    )
    np.testing.assert_allclose(got, wanted, rtol=1e-5)


def test_a_histogram_or_an_ensemble_as_the_weight():
    forecast, y = js.Normal(0, 1), Y[:, 0]
    flat = js.weights.Density(js.Histogram([-3, 0, 3], [1, 1]))
    np.testing.assert_allclose(
        js.crps(forecast, y, weight=flat), js.crps(forecast, y, weight=BOX), rtol=1e-7
    )
    points = np.array([-1.0, 0.5])
    wanted = (stats.norm.cdf(points) - (points >= y[:, None])) ** 2 @ [0.25, 0.75]
    np.testing.assert_allclose(
        js.crps(forecast, y, weight=js.weights.Density(js.Ensemble(points, [1, 3]))), wanted
    )
