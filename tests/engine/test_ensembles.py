"""Ensembles in one to three variables, against sums over the cells that the members make."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests import oracle
from tests.helpers import BOX, running_example

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
POINTS, SHARES, Y = RNG.normal(size=(6, 3)), RNG.dirichlet(np.ones(6)), np.array([0.3, -0.4, 0.8])
POINTS[1], POINTS[2, 0], POINTS[3, 1] = POINTS[0], Y[0], 3.5  # a duplicate, a tie, one outside


def _grid(dim, plain, weight, points=POINTS):
    """w(z − member) for each member, w(z − y), and h dz, on a tensor grid."""
    smooth = plain.name == "gaussian" or weight.name == "normal"
    axes = [
        oracle.panels(
            np.clip(
                [*np.linspace(*weight.ends(j), 13 if smooth else 2), *points[:, j], Y[j]],
                *weight.ends(j),
            )
        )
        for j in range(dim)
    ]

    def outer(factors):
        return functools.reduce(np.multiply.outer, factors)

    bumps = [outer([plain.w(z - x[j], j) for j, (z, _) in enumerate(axes)]) for x in [*points, Y]]
    return (
        np.array(bumps[:-1]),
        bumps[-1],
        outer([dz * weight.h(z, j) for j, (z, dz) in enumerate(axes)]),
    )


def _weights(name):
    if name == "uniform":
        return BOX, oracle.Weight(name, np.full(3, -3), np.full(3, 3))
    return js.weights.Normal(0.2, 0.9), oracle.Weight(name, np.full(3, 0.2), np.full(3, 0.9))


@pytest.mark.parametrize(
    ("dim", "order", "weight"),
    [
        (2, 0, "normal"),
        (3, 0, "uniform"),
        (2, 2, "normal"),
        (3, 1, "uniform"),
        (2, None, "uniform"),
        (2, None, "normal"),
    ],
)
def test_l2_scores_plain_reduced_and_fair(dim, order, weight):
    kernel, plain = js.kernels.Gaussian(0.7), oracle.Kernel("gaussian", bandwidth=[0.7] * 3)
    if order is not None:
        kernel, plain = js.kernels.Ramp(order), oracle.Kernel("ramp", order)
    weight, plain_weight = _weights(weight)
    bumps, w, dh = _grid(dim, plain, plain_weight)
    g = np.tensordot(SHARES, bumps, 1)
    fair_square = (g**2 - np.tensordot(SHARES**2, bumps**2, 1)) / (1 - SHARES @ SHARES)
    score = functools.partial(
        js.l2_score,
        js.MultivariateEnsemble(POINTS[:, :dim], SHARES),
        Y[:dim],
        kernel=kernel,
        weight=weight,
    )
    np.testing.assert_allclose(score(), np.sum((g - w) ** 2 * dh), rtol=1e-9)
    np.testing.assert_allclose(score(reduced=True), np.sum((g**2 - 2 * g * w) * dh), rtol=1e-9)
    np.testing.assert_allclose(
        score(fair=True), np.sum((fair_square - 2 * g * w + w) * dh - (w - w**2) * dh), rtol=1e-8
    )


@pytest.mark.parametrize(("dim", "weight"), [(2, "uniform"), (2, "normal"), (3, "uniform")])
def test_cdf_level_sets_are_exact_even_at_a_level_that_the_cdf_takes(dim, weight):
    weight, plain_weight = _weights(weight)
    bumps, w, dh = _grid(dim, oracle.Kernel("ramp", 0), plain_weight)
    counts = np.array([0.3, 1, 2, 3.5, 5.9])
    wanted = np.array([np.sum((k / 6 - w) * (bumps.sum(0) >= k) * dh) for k in counts])
    forecast = js.MultivariateEnsemble(POINTS[:, :dim])
    score = functools.partial(
        js.cdf_level_set_score, forecast, Y[:dim], levels=counts / 6, weight=weight
    )
    np.testing.assert_allclose(score(), wanted, atol=1e-11)
    np.testing.assert_allclose(
        score(reduced=False), wanted + (1 - counts / 6) * np.sum(w * dh), atol=1e-11
    )


class _Members:
    """An ensemble in the form that the oracle's level sets take."""

    def __init__(self, points):
        self.points = points

    def g(self, kernel, x, v):
        return sum(kernel.w(x - a, 0) * kernel.w(v - b, 1) for a, b in self.points) / len(
            self.points
        )

    def knots(self, kernel, j, step):
        return np.concatenate([self.points[:, j], np.arange(-3, 3, step / 5)])

    def crests(self, kernel, x):
        return np.tile(self.points[:, 1], (len(x), 1))


@pytest.mark.release
def test_bivariate_lpm_and_smoothed_level_sets():
    level = 0.04
    points, box = np.random.default_rng(1).normal(size=(20, 2)), _weights("uniform")[1]
    smooth = oracle.Kernel("gaussian", bandwidth=np.full(2, 0.3))
    for kernel, plain, exact in (
        (js.kernels.Ramp(1), oracle.Kernel("ramp", 1), oracle.rising_level_set_score),
        (js.kernels.Gaussian(0.3), smooth, oracle.bump_level_set_score),
    ):
        wanted, terms = exact(_Members(points), Y[:2], level, plain, box)
        got = js.level_set_score(
            js.MultivariateEnsemble(points), Y[:2], level=level, kernel=kernel, weight=BOX
        )
        assert abs(got - wanted) < 1e-5 * terms


def test_level_sets_in_three_variables_by_quasi_random_columns():
    """One member's sets are known: a ball, and the region beyond a hyperboloid."""
    one, box = js.MultivariateEnsemble([[0, 0, 0]]), js.weights.Lebesgue(0, 1)
    radius = np.sqrt(-2 * np.log(0.01 * (2 * np.pi) ** 1.5))
    got = js.level_set_score(one, [0, 0, 0], level=0.01, kernel=js.kernels.Gaussian(1))
    np.testing.assert_allclose(
        got, 0.01 * 4 / 3 * np.pi * radius**3 - stats.chi(3).cdf(radius), atol=1e-4
    )
    got = js.lpm_level_set_score(one, [0, 0, 0], level=0.1, weight=box)
    volume, moment = stats.gamma(3).cdf(np.log(10)), stats.gamma(3).cdf(2 * np.log(10)) / 8
    np.testing.assert_allclose(got, 0.1 * volume - moment, atol=1e-5)


@pytest.mark.release
def test_a_pool_of_an_ensemble_and_a_normal():
    normal = oracle.Normals(np.ones(1), np.zeros((1, 2)), np.asarray(running_example().cov)[None])
    members, step, box = _Members(POINTS[:, :2]), oracle.Kernel("ramp", 0), _weights("uniform")[1]

    class Pool(_Members):
        def g(self, kernel, x, v):
            return 0.3 * members.g(kernel, x, v) + 0.7 * normal.g(kernel, x, v)

    forecast = js.Mixture([3, 7], [js.MultivariateEnsemble(members.points), running_example()])
    wanted, _ = oracle.l2_score(Pool(members.points), Y[:2], step, box, False)
    np.testing.assert_allclose(js.mcrps(forecast, Y[:2], weight=BOX), wanted, rtol=1e-7)
    wanted, terms = oracle.rising_level_set_score(Pool(members.points), Y[:2], 0.2, step, box)
    assert (
        abs(js.cdf_level_set_score(forecast, Y[:2], level=0.2, weight=BOX) - wanted) < 1e-5 * terms
    )


def test_a_mixture_of_ensembles_is_an_ensemble():
    parts = [js.MultivariateEnsemble(POINTS[:2]), js.MultivariateEnsemble(POINTS[2:])]
    whole = js.MultivariateEnsemble(POINTS)
    np.testing.assert_allclose(
        js.mcrps(js.Mixture([1, 2], parts), Y, weight=BOX), js.mcrps(whole, Y, weight=BOX)
    )


def test_small_cases_worked_by_hand():
    two = js.Ensemble([1, 3])
    assert js.crps(two, 2) == 0.5
    assert js.crps(two, 2, fair=True) == 0
    assert js.crps(two, 2, weight=js.weights.Lebesgue(low=2)) == 0.25
    for weights in ([0.25, 0.75], [10, 30]):
        np.testing.assert_allclose(js.crps(js.Ensemble([0, 1], weights), 0), 0.5625)


def test_missing_members():
    members = np.array([[1, 3, np.nan], [np.nan, np.nan, np.nan], [np.nan, 3, np.nan]])
    assert np.isnan(js.crps(js.Ensemble(members), 2)).all()
    omitted = js.Ensemble(members, omit_nan=True)
    np.testing.assert_array_equal(js.crps(omitted, 2), [0.5, np.nan, 1])
    np.testing.assert_array_equal(js.crps(omitted, 2, fair=True), [0, np.nan, np.nan])
    slope = jax.grad(lambda f: jax.numpy.nansum(js.crps(f, 2.0)))(omitted).members
    np.testing.assert_allclose(slope, [[-0.25, 0.25, 0], [0, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_float32_with_a_spread_tiny_beside_the_mean(dim):
    draws = (1e4 + 0.01 * np.random.default_rng(2).normal(size=(21, dim))).astype(np.float32)
    weight = js.weights.Uniform(0, 3e4)
    members, y = np.float64(draws[1:]), np.float64(draws[0])

    def k(a, b):
        return np.prod(np.longdouble(3e4 - np.maximum(a, b)) / 3e4, axis=-1).mean()

    wanted = float(k(members, members[:, None]) - 2 * k(members, y) + k(y, y))
    np.testing.assert_allclose(
        js.mcrps(js.MultivariateEnsemble(draws[1:]), draws[0], weight=weight), wanted, rtol=1e-5
    )


def test_twenty_thousand_members_need_little_memory_with_the_gradient():
    slope = jax.jit(jax.grad(lambda x: js.mcrps(js.MultivariateEnsemble(x), Y[:2], weight=BOX)))
    assert slope.lower(np.zeros((20_000, 2))).compile().memory_analysis().temp_size_in_bytes < 2**25
