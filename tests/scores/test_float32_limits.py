"""Where float32 would cancel, underflow or overflow, the result is right or there is a warning."""

import itertools
import warnings
from functools import partial

import jax
import numpy as np
import pytest

import jaxscore as js
from tests.helpers import assert_slope_matches_differences

OUTLIER = np.array([[1e4, 0], [1, 0], [0, 2], [3, 0], [2, 1], [0, 0.3]])


def fair_variogram(members, weights, y, order):
    """The mean over pairs of different members, from its definition."""
    a, b = np.abs(members[:, 0] - members[:, 1]) ** order, abs(y[0] - y[1]) ** order
    pairs = list(itertools.permutations(range(len(a)), 2))
    square = np.average(
        [a[i] * a[j] for i, j in pairs], weights=[weights[i] * weights[j] for i, j in pairs]
    )
    return 2 * (square - 2 * b * np.average(a, weights=weights) + b * b)


@pytest.mark.parametrize(("count", "weighted"), [(2, False), (4, False), (6, False), (6, True)])
@pytest.mark.parametrize("y", [[0, 0.5], [[0, 0.5], [3, -1]]], ids=["one y", "several"])
def test_the_fair_variogram_score_with_an_outlier(count, weighted, y):
    members, weights = OUTLIER[:count], np.arange(1.0, count + 1) ** weighted
    wanted = [fair_variogram(members, weights, one, 2) for one in np.atleast_2d(y)]
    forecast = js.MultivariateEnsemble(
        np.float32(members), np.float32(weights) if weighted else None
    )
    got = js.variogram_score(forecast, np.float32(y), order=2, fair=True)
    np.testing.assert_allclose(np.atleast_1d(got), wanted, rtol=1e-5)
    assert count != 4 or wanted[0] == pytest.approx(4.417e8, rel=1e-3)


@pytest.mark.parametrize("shape", [(3,), (2, 3)], ids=["one y", "several"])
def test_the_gradient_of_the_fair_variogram_score(shape):
    rng = np.random.default_rng(0)

    @jax.jit
    def score(a):
        return js.variogram_score(js.MultivariateEnsemble(*a[:2]), a[2], fair=0.9).sum()

    assert_slope_matches_differences(
        score, (rng.normal(size=(6, 3)), np.ones(6), rng.normal(size=shape))
    )


@pytest.mark.slow
def test_a_long_rank_histogram_under_jit():
    count = 10**7
    with jax.enable_x64(False):
        histogram = jax.jit(lambda y: js.calibration.rank_histogram(js.Ensemble([0, 0, 1]), y))
        counts = histogram(np.zeros(count, np.float32))
    np.testing.assert_allclose(counts, np.array([1, 1, 1, 0]) * count / 3, atol=1e-5 * count)


def _problem(dim, dtype=np.float32):
    rng = np.random.default_rng(dim)
    return rng.normal(size=(3, 4, dim)).astype(dtype), rng.normal(size=(3, dim)).astype(dtype)


def _of_members(score, x, y):
    return score(js.MultivariateEnsemble(x), y)


GAUSSIAN = js.kernels.Gaussian(1.0)


@pytest.mark.parametrize(
    ("dim", "score"),
    [
        (130, partial(js.mcrps, weight=js.weights.Uniform(-9, 9))),
        (100, partial(js.mcrps, weight=js.weights.Normal(0, 1))),
        (96, partial(js.mcrps, weight=js.weights.Lebesgue(-9, 9))),
        (96, partial(js.mcrps, weight=js.weights.Lebesgue(high=9))),
        (130, partial(js.l2_score, kernel=GAUSSIAN)),
        (24, partial(js.l2_score, kernel=GAUSSIAN, weight=js.weights.Uniform(-30, 30))),
        (40, partial(js.lpm_score, weight=js.weights.Uniform(-9, 9))),
    ],
)
def test_a_product_beyond_float32_warns_when_traced(dim, score):
    with pytest.warns(UserWarning, match=f"In {dim} variables.*float32.*energy_score"):
        jax.eval_shape(partial(_of_members, score), *_problem(dim))


def test_the_warning_follows_concrete_observations():
    x, y = _problem(20)
    score = partial(_of_members, partial(js.mcrps, weight=js.weights.Uniform(-4, 1000)))
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(score(x, y), score(np.float64(x), np.float64(y)), rtol=1e-3)
    with pytest.warns(UserWarning, match="underflow"):
        assert not score(x + 995, y + 995).any()


@pytest.mark.parametrize(("dim", "dtype"), [(50, np.float32), (130, np.float64)])
def test_a_product_within_range_does_not_warn(dim, dtype):
    score = partial(_of_members, partial(js.mcrps, weight=js.weights.Uniform(-9, 9)))
    with warnings.catch_warnings(action="error"):
        assert (jax.jit(score)(*_problem(dim, dtype)) > 1e6 * np.finfo(dtype).tiny).all()
