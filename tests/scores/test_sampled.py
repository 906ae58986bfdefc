"""A method that samples is within 5% on strongly correlated forecasts, or it warns."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import BOX, release
from tests.one_factor import Scene

MCRPS, LPM = partial(js.mcrps, weight=BOX), partial(js.lpm_score, weight=BOX)
GAUSSIAN = partial(js.l2_score, kernel=js.kernels.Gaussian(0.3))


@pytest.mark.parametrize(
    ("score", "fewest"),
    [
        (MCRPS, 11),
        (LPM, 5),
        release(partial(GAUSSIAN, weight=js.weights.Lebesgue(-3, 3)), 25),
        (partial(js.lpm_level_set_score, level=0.05, weight=BOX), 9),
        release(partial(js.cdf_level_set_score, level=0.05, weight=BOX), 21),
    ],
)
def test_every_call_warns_from_a_number_of_variables(score, fewest):
    def trace(dim):
        jax.eval_shape(lambda y: score(Scene("normal", dim, 0.9).forecast(), y), np.zeros(dim))

    with warnings.catch_warnings(action="error"):
        trace(fewest - 1)
    for _ in range(2):
        with pytest.warns(UserWarning, match=rf"In {fewest} variables.*5%.*js\.marginal"):
            trace(fewest)


def test_an_exact_method_does_not_warn():
    scene, y = Scene("normal", 30, 0.9), np.zeros(30)
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(GAUSSIAN, scene.forecast(), y)
        jax.eval_shape(MCRPS, js.MultivariateEnsemble(scene.draws(2)), y)


@pytest.mark.parametrize(("score", "dim", "order"), [(MCRPS, 10, 0), release(LPM, 4, 1)])
def test_the_error_is_below_five_per_cent_until_then(score, dim, order):
    y = (scene := Scene("normal", dim, 0.9)).draws(3, seed=5)
    wanted = scene.l2_score(y, stats.uniform(-3, 6), order)
    np.testing.assert_allclose(score(scene.forecast(), y), wanted, rtol=0.05)
