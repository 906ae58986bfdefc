"""Slopes of sharp forecasts under every kind of wide weight, against the oracle's differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import oracle
from tests.helpers import exhaustive

pytestmark = pytest.mark.slow

CORRELATION = np.array([[1, 0.8], [0.8, 1]])
BELL, BOX = (
    oracle.Weight(name, np.full(2, first), np.full(2, second))
    for name, first, second in (("normal", 0.0, 1.0), ("uniform", -9.0, 4.0))
)
# The library's weight, the oracle's, and their ratio. No forecast here reaches below the box.
WEIGHTS = {
    "Normal": (js.weights.Normal(0, 1), BELL, 1),
    "Uniform": (js.weights.Uniform(-9, 4), BOX, 1),
    "Lebesgue": (js.weights.Lebesgue(high=4), BOX, 13**2),
    "Density": (js.weights.Density(js.MultivariateNormal([0, 0], np.eye(2))), BELL, 1),
}
SCENES = [(-3, -3, 0.2), (0.4, -1, 0.01)]  # a mean, and a standard deviation


def _assert_slopes(score, reference, rtol):
    """In the mean and the spread, in units of that spread."""

    def moved(t, scene):
        return scene[:2] + scene[2] * t[:2], (scene[2] * (1 + t[2])) ** 2 * CORRELATION

    slope = jax.jit(
        jax.grad(lambda t, at, y: score(js.MultivariateNormal(*moved(t, at)), y, at[2]))
    )
    for scene in map(np.array, SCENES):
        y = scene[:2] + scene[2] * np.array([-1.5, 0.5])

        def value(t, scene=scene, y=y):
            loc, cov = moved(t, scene)
            return reference(oracle.Normals(np.ones(1), loc[None], cov[None]), y, scene[2])

        wanted = np.array([value(step) - value(-step) for step in 1e-3 * np.eye(3)]) / 2e-3
        got = slope(jnp.zeros(3), scene, y)
        np.testing.assert_allclose(got, wanted, rtol=0, atol=rtol * np.abs(wanted).max())


@pytest.mark.release
@pytest.mark.parametrize("name", WEIGHTS)
def test_mcrps(name):
    weight, same, ratio = WEIGHTS[name]
    _assert_slopes(
        lambda f, y, _: js.mcrps(f, y, weight=weight),
        lambda f, y, _: ratio * oracle.l2_score(f, y, oracle.Kernel("ramp"), same, False)[0],
        1e-4,
    )


@pytest.mark.parametrize(
    ("name", "order"),
    [
        *((name, 0) for name in WEIGHTS),
        ("Normal", 1),
        *(exhaustive(name, 1) for name in ("Uniform", "Lebesgue", "Density")),
    ],
)
@pytest.mark.release
def test_level_sets(name, order):
    weight, same, ratio = WEIGHTS[name]
    kernel = oracle.Kernel("ramp", order)

    def level(sd):
        return 0.05 * sd ** (2 * order)

    _assert_slopes(
        lambda f, y, sd: js.lpm_level_set_score(f, y, level=level(sd), order=order, weight=weight),
        lambda f, y, sd: ratio * oracle.rising_level_set_score(f, y, level(sd), kernel, same)[0],
        1e-3,
    )


def _over_the_set(forecast, level, integrand, ends):
    """The integral over the CDF level set, within a square."""
    step, (low, high) = oracle.Kernel("ramp"), ends
    start = oracle.bisect(lambda x: forecast.g(step, x, high) >= level, low, high)
    edges = np.append(np.linspace(low, high, 60), oracle.graded(start, high - low))
    x, dx = oracle.panels(np.clip(edges, start, high))
    curve = oracle.bisect(lambda v: forecast.g(step, x, v) >= level, np.full_like(x, low), high)
    t, dt = oracle.panels(np.linspace(0, 1, 25))
    values = integrand(x[:, None], curve[:, None] + np.outer(high - curve, t))
    return (dx * (high - curve)) @ values @ dt


@pytest.mark.parametrize("name", ["Uniform", exhaustive("Normal"), exhaustive("Density")])
@pytest.mark.release
def test_a_divergence_from_a_wider_truth(name):
    weight, same, _ = WEIGHTS[name]
    truth, step = js.MultivariateNormal([-1, -2], np.diag([0.25, 0.49])), js.kernels.Heaviside()

    def shortfall(x, v):
        cdf = stats.norm.cdf(x, -1, 0.5) * stats.norm.cdf(v, -2, 0.7)
        return (0.3 - cdf) * same.h(x, 0) * same.h(v, 1)

    _assert_slopes(
        lambda f, *_: js.divergence(f, truth, kernel=step, level=0.3, weight=weight),
        lambda f, *_: _over_the_set(f, 0.3, shortfall, same.ends(0)),
        1e-3,
    )
