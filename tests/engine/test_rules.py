"""The paper's estimator to the letter, and the other rules."""

import jax
import numpy as np
import pytest

import jaxscore as js
from tests import oracle
from tests.helpers import BOX, COV, running_example

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
Z, Y = RNG.uniform(-3, 3, (5003, 2)), RNG.normal(size=(37, 2))
NORMAL = oracle.Normals(np.ones(1), np.zeros((1, 2)), COV[None])
KEY = jax.random.key(3)


@pytest.mark.parametrize(
    ("kernel", "plain"),
    [
        (js.kernels.Heaviside(), oracle.Kernel("ramp", 0)),
        (js.kernels.Ramp(1), oracle.Kernel("ramp", 1)),
        (js.kernels.Gaussian([0.5, 1]), oracle.Kernel("gaussian", bandwidth=np.array([0.5, 1]))),
    ],
)
def test_nodes_are_the_paper_s_sums(kernel, plain):
    g, levels = NORMAL.g(plain, *Z.T), np.array([0.02, 0.1])
    w = plain.w(Z[:, 0] - Y[:, :1], 0) * plain.w(Z[:, 1] - Y[:, 1:], 1)
    options = {"kernel": kernel, "rule": js.rules.Nodes(Z)}
    forecast = running_example()
    np.testing.assert_allclose(
        js.l2_score(forecast, Y, **options), np.mean((g - w) ** 2, 1), rtol=1e-11
    )
    np.testing.assert_allclose(
        js.l2_score(forecast, Y, reduced=True, **options), np.mean(g**2 - 2 * g * w, 1), rtol=1e-11
    )
    wanted = np.mean((levels - w[..., None]) * (g[:, None] >= levels), 1)
    np.testing.assert_allclose(
        js.level_set_score(forecast, Y, levels=levels, **options), wanted, atol=1e-13
    )


def test_nodes_with_the_dirac_kernel_take_h_at_y():
    dirac, options = oracle.Kernel("dirac"), {"weight": BOX, "rule": js.rules.Nodes(Z)}
    f, at_y, h = NORMAL.g(dirac, *Z.T), NORMAL.g(dirac, *Y.T), (np.abs(Y) <= 3).all(1) / 36
    np.testing.assert_allclose(
        js.quadratic_score(running_example(), Y, **options), np.mean(f**2) - 2 * at_y * h
    )
    np.testing.assert_allclose(
        js.density_level_set_score(running_example(), Y, level=0.05, **options),
        0.05 * np.mean(f >= 0.05) - (at_y >= 0.05) * h,
    )


@pytest.mark.parametrize("upper", [False, True])
def test_inequalities_include_equality(upper):
    z, members, y = np.arange(5.0), np.array([1.0, 2, 2, 4]), 2.0
    sign = -1 if upper else 1
    steps, w = sign * (z[:, None] - members) >= 0, sign * (z - y) >= 0
    g, options = steps.mean(1), {"upper": upper, "rule": js.rules.Nodes(z)}
    forecast = js.Ensemble(members)
    np.testing.assert_allclose(js.crps(forecast, y, **options), np.mean((g - w) ** 2))
    fair = np.mean((g - w) ** 2 - steps.var(1, ddof=1) / 4)
    np.testing.assert_allclose(js.crps(forecast, y, fair=True, **options), fair, atol=1e-15)
    wanted = np.mean((0.75 - w) * (g >= 0.75) + 0.25 * w)
    np.testing.assert_allclose(
        js.cdf_level_set_score(forecast, y, level=0.75, reduced=False, **options), wanted
    )


@pytest.mark.release
@pytest.mark.parametrize(
    "weight",
    [
        js.weights.Lebesgue(-3, [3, 2]),
        js.weights.Normal(0.5, [1, 2]),
        js.weights.Density(running_example()),
    ],
)
def test_drawn_nodes_converge_and_carry_the_weight_s_mass(weight):
    def score(rule):
        return js.mcrps(running_example(), Y, weight=weight, rule=rule)

    exact = score(None)
    np.testing.assert_allclose(score(js.rules.MonteCarlo(KEY, 2**16)), exact, rtol=0.04)
    np.testing.assert_allclose(score(js.rules.Sobol(KEY, 2**16)), exact, rtol=0.004)


@pytest.mark.parametrize("rule", [js.rules.MonteCarlo, js.rules.Sobol])
def test_drawn_nodes_are_unbiased_over_keys(rule):
    def score(key):
        return js.crps(js.Normal(0, 1), 0.4, weight=BOX, rule=rule(key, 10))

    values = jax.vmap(score)(jax.random.split(KEY, 4000))
    error = values.mean() - js.crps(js.Normal(0, 1), 0.4, weight=BOX)
    assert abs(error) < 4 * values.std() / np.sqrt(4000)


def test_quadrature_improves_with_its_size():
    step, box = oracle.Kernel("ramp", 0), oracle.Weight("uniform", [-3, -3], [3, 3])
    exact, _ = oracle.l2_score(NORMAL, Y[0], step, box, False)
    coarse, fine, finest = (
        abs(
            js.mcrps(running_example(), Y[0], weight=BOX, rule=js.rules.Quadrature(size)) / exact
            - 1
        )
        for size in (8, 24, 64)
    )
    assert 1e-1 > coarse > 1e-6 > fine
    assert finest < 1e-13


@pytest.mark.parametrize("kernel", [js.kernels.Dirac(), js.kernels.Heaviside()])
def test_quadrature_for_level_sets(kernel):
    def score(rule):
        return js.level_set_score(
            running_example(), Y, level=0.05, kernel=kernel, weight=BOX, rule=rule
        )

    np.testing.assert_allclose(score(js.rules.Quadrature(64)), score(None), atol=1e-6)


@pytest.mark.release
def test_the_estimator_never_holds_nodes_times_observations():
    def loss(forecast, y, z):
        return js.mcrps(forecast, y, rule=js.rules.Nodes(z)).mean()

    for batch in ((), (200_000,)):
        forecast = js.MultivariateNormal(np.zeros((*batch, 2)), COV)
        lowered = jax.jit(jax.value_and_grad(loss)).lower(
            forecast, np.zeros((200_000, 2)), np.zeros((100_000, 2))
        )
        assert lowered.compile().memory_analysis().temp_size_in_bytes < 2**27
