"""Every univariate family with every kernel, against sums over fine Gauss panels."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import oracle
from tests.scenes import MANY, allowed_error

pytestmark = pytest.mark.slow

EDGES, PROBS = np.array([-1, 0, 0.5, 2, 4]), np.array([0.2, 0.3, 0.1, 0.4])
MEMBERS, SHARES = np.array([-0.7, 0.1, 0.1, 1.9]), np.array([0.1, 0.2, 0.3, 0.4])
Y = np.array([-9.0, -0.4, 0.1, 0.5, 1.3, 3.7, 30.0])
BANDWIDTH = 0.3
KNOTS = np.concatenate([np.linspace(-12, 12, 97), EDGES, MEMBERS, Y[:-1]])


def _normal_part(kernel, z, loc, scale):
    if kernel.name != "ramp":
        return stats.norm.pdf(z, loc, math.hypot(scale, kernel.bandwidth[0]))
    u = (z - loc) / scale
    cdf, pdf = stats.norm.cdf(u), stats.norm.pdf(u)
    return [cdf, scale * (u * cdf + pdf), scale**2 * ((u * u + 1) * cdf + u * pdf) / 2][
        kernel.order
    ]


def _histogram_part(kernel, z):
    if kernel.name == "gaussian":
        integral = stats.norm.cdf(z[..., None] - EDGES, 0, BANDWIDTH)
    else:
        integral = oracle.Kernel("ramp", kernel.order + (kernel.name == "ramp")).w(
            z[..., None] - EDGES, 0
        )
    return -np.diff(integral) @ (PROBS / np.diff(EDGES))


def _ensemble_part(kernel, z):
    return kernel.w(z[..., None] - MEMBERS, 0) @ SHARES


FAMILIES = {
    "normal": (js.Normal(0.4, 0.8), lambda k, z: _normal_part(k, z, 0.4, 0.8)),
    "histogram": (js.Histogram(EDGES, PROBS), _histogram_part),
    "ensemble": (js.Ensemble(MEMBERS, SHARES), _ensemble_part),
    "two normals": (
        js.Mixture([0.4, 0.6], js.Normal([-1, 1.5], [0.3, 0.6])),
        lambda k, z: 0.4 * _normal_part(k, z, -1, 0.3) + 0.6 * _normal_part(k, z, 1.5, 0.6),
    ),
    "all three": (
        js.Mixture(
            [2, 1, 1],
            [js.Normal(0.4, 0.8), js.Histogram(EDGES, PROBS), js.Ensemble(MEMBERS, SHARES)],
        ),
        lambda k, z: (
            (2 * _normal_part(k, z, 0.4, 0.8) + _histogram_part(k, z) + _ensemble_part(k, z)) / 4
        ),
    ),
}
KERNELS = {
    "dirac": (js.kernels.Dirac(), oracle.Kernel("dirac")),
    "heaviside": (js.kernels.Heaviside(), oracle.Kernel("ramp", 0)),
    "ramp": (js.kernels.Ramp(2), oracle.Kernel("ramp", 2)),
    "gaussian": (js.kernels.Gaussian(BANDWIDTH), oracle.Kernel("gaussian", bandwidth=[BANDWIDTH])),
}
WEIGHTS = [
    (js.weights.Uniform(-0.5, 3), stats.uniform(-0.5, 3.5).pdf),
    (js.weights.Normal(0.5, 1.2), stats.norm(0.5, 1.2).pdf),
    (js.weights.Lebesgue(high=2.5), lambda z: 1.0 * (z <= 2.5)),
]
PAIRS = [
    (family, kernel, (i + j) % 3)
    for i, family in enumerate(FAMILIES)
    for j, kernel in enumerate(KERNELS)
    if not (kernel == "dirac" and family in ("ensemble", "all three"))
]


def _terms(plain, h, z, dz, factor, at_y):
    """∫ factor(z) w(z − y) h for each y, where the Dirac kernel picks out `at_y`."""
    return (
        at_y * h(Y) if plain.name == "dirac" else plain.w(z - Y[:, None], 0) @ (factor * h(z) * dz)
    )


@pytest.mark.parametrize(("family", "kernel", "weight"), PAIRS)
def test_l2_score(family, kernel, weight):
    (forecast, g), (kernel, plain), (weight, h) = FAMILIES[family], KERNELS[kernel], WEIGHTS[weight]
    z, dz = oracle.panels(KNOTS)
    np.testing.assert_allclose(
        js.convolve(forecast, z, kernel=kernel), g(plain, z), rtol=1e-11, atol=1e-12
    )
    own, cross = g(plain, z) ** 2 @ (h(z) * dz), _terms(plain, h, z, dz, g(plain, z), g(plain, Y))
    last = 0 if plain.name == "dirac" else plain.w(z - Y[:, None], 0) ** 2 @ (h(z) * dz)
    wanted, terms = own - 2 * cross + last, own + 2 * cross + last
    allowed = allowed_error(float, False, terms if plain.name == "dirac" else wanted, terms)
    for copies in (1, 30) if plain.name == "ramp" else (1,):
        got = js.l2_score(forecast, np.tile(Y, (copies, 1)), kernel=kernel, weight=weight)
        np.testing.assert_array_less(np.abs(got[-1] - wanted), allowed)


@pytest.mark.parametrize(("family", "kernel", "weight"), PAIRS)
def test_level_set_score(family, kernel, weight):
    (forecast, g), (kernel, plain), (weight, h) = FAMILIES[family], KERNELS[kernel], WEIGHTS[weight]
    levels = np.array([0.03, 0.17, 0.37, 0.93])
    got = js.level_set_score(forecast, Y, levels=levels, kernel=kernel, weight=weight)
    grid = np.linspace(-12, 12, 4801)
    for level, column in zip(levels, got.T, strict=True):
        state = g(plain, grid) >= level
        cell = np.flatnonzero(np.diff(state))
        ends = oracle.bisect(
            lambda v, level=level, side=state[cell]: (g(plain, v) >= level) != side,
            grid[cell],
            grid[cell + 1],
        )
        z, dz = oracle.panels(np.concatenate([KNOTS, ends]))
        inside = g(plain, z) >= level
        cost, gain = (
            level * inside @ (h(z) * dz),
            _terms(plain, h, z, dz, inside, g(plain, Y) >= level),
        )
        assert (np.abs(column - (cost - gain)) <= 1e-7 * (cost + gain)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_plain_and_threshold_weighted_crps(family):
    (forecast, g), step = FAMILIES[family], oracle.Kernel("ramp", 0)
    z, dz = oracle.panels(np.append(KNOTS, Y))
    squares = (g(step, z) - (z >= Y[:, None])) ** 2
    np.testing.assert_allclose(js.crps(forecast, Y), squares @ dz, rtol=1e-7)
    above = js.crps(forecast, np.tile(Y, (30, 1)), weight=js.weights.Lebesgue(low=1), upper=True)
    np.testing.assert_allclose(above[0], squares @ (dz * (z > 1)), rtol=1e-6)


def test_published_crps():
    """From the tests of R's scoringRules and of scoringrules."""
    np.testing.assert_allclose(js.crps(js.Normal(0, 1), -3), 2.43657473, atol=1e-8)
    mixture = js.Mixture([0.3, 0.1, 0.6], js.Normal([0, -2.9, 0.9], [0.5, 1.4, 0.7]))
    np.testing.assert_allclose(js.crps(mixture, 0.3), 0.2354619, atol=1e-7)


@pytest.mark.parametrize("name", ["dirac", "gaussian"])
def test_closed_forms_under_the_default_weight(name):
    (forecast, g), (kernel, plain) = FAMILIES["two normals"], KERNELS[name]
    z, dz = oracle.panels(KNOTS)
    cross = _terms(plain, np.ones_like, z, dz, g(plain, z), g(plain, Y))
    got = js.l2_score(forecast, Y, kernel=kernel, reduced=True)
    np.testing.assert_allclose(got, g(plain, z) ** 2 @ dz - 2 * cross, rtol=1e-12)


def test_a_level_equal_to_a_bin_s_density_includes_the_bin():
    forecast = js.Histogram([0, 1, 3], [0.6, 0.4])
    got = js.density_level_set_score(forecast, 2, levels=[0.2, 0.6, 0.61])
    np.testing.assert_allclose(got, [0.2 * 3 - 1, 0.6, 0], atol=1e-10)


def test_many_observations_of_a_histogram_with_many_bins():
    """Its table has more knots than are compared at once."""
    forecast = js.Histogram(np.linspace(-2, 2, 21), np.arange(1, 21))
    y = np.linspace(-2.5, 2.5, MANY)
    np.testing.assert_allclose(js.crps(forecast, y)[::50], js.crps(forecast, y[::50]), rtol=1e-9)


@pytest.mark.parametrize("reduced", [False, True])
def test_the_crps_of_many_bins_under_a_narrow_normal_weight(reduced):
    rng = np.random.default_rng(5)
    edges, probs = (
        np.sort(rng.normal(size=3001)),
        rng.uniform(size=3000) * (rng.uniform(size=3000) > 0.1),
    )
    y = np.array([-9, edges[0], edges[700], 0.1, edges[-1], 9])
    z, dz = oracle.panels(np.concatenate([edges, y, np.linspace(-9, 9, 400)]))
    cdf, step = np.interp(z, edges, np.append(0, probs.cumsum()) / probs.sum()), z >= y[:, None]
    density = oracle.phi((z - 2.9) / 0.4) / 0.4
    got = js.crps(
        js.Histogram(edges, probs), y, weight=js.weights.Normal(2.9, 0.4), reduced=reduced
    )
    np.testing.assert_allclose(
        got, ((cdf - step) ** 2 - reduced * step) @ (density * dz), rtol=1e-9, atol=1e-14
    )
