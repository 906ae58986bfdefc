"""The main findings of the study of many variables hold on other draws."""

import jax
import numpy as np
import pytest

from bench import sensitivity
from bench.sensitivity import Score

pytestmark = pytest.mark.release
ENERGY, MCRPS, CENTRED = Score("Energy"), Score("MCRPS", width=2), Score("Centred", 1, 8)


@pytest.fixture(scope="module")
def data():
    return sensitivity.simulated(32, False, np.random.default_rng(5))


def test_the_centred_score_sees_dependence_and_bias_that_the_plain_one_misses(data):
    energy, plain, centred = map(sensitivity.detection(data, 5), (ENERGY, MCRPS, CENTRED))
    assert centred[0] > 1.2 * energy[0] > 2 * plain[0]
    assert centred[2] > 0.9 * energy[2] > 2 * plain[2]


def test_the_centred_score_trains_a_generator_better_than_the_plain_one(data):
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        plain, centred = map(sensitivity.training(data, 400), (MCRPS, CENTRED))
    assert np.less(centred, [0.25, 0.1, 0.1]).all()
    assert np.less(centred, plain).all()
