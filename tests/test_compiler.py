"""Large sums give the same answer with and without XLA's YNNPACK fusions, which have had faults."""

from functools import partial

import chex
import jax
import numpy as np
import pytest

import jaxscore as js
from tests import many_variables
from tests.helpers import BOX

pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="only the CPU backend has them"),
]

_SOBOL = js.rules.Sobol(jax.random.key(0), 2**16)
_BLUR = js.kernels.Gaussian(0.5)
SCORES = {
    "log": js.log_score,
    "quadratic": partial(js.quadratic_score, weight=BOX),
    "quadratic on nodes": partial(js.quadratic_score, weight=BOX, rule=_SOBOL),
    "mcrps": partial(js.mcrps, weight=BOX),
    "lpm": partial(js.lpm_score, weight=BOX),
    "gaussian": partial(js.l2_score, kernel=_BLUR, weight=BOX),
    "density band": partial(js.density_level_set_score, level=0.01, band=0.005, weight=BOX),
    "gaussian band": partial(js.level_set_score, kernel=_BLUR, level=0.01, band=0.005, weight=BOX),
}


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("family", ["t", "mixture"])
def test_values_and_gradients(family, name):
    forecast = many_variables.forecast(family, 3)
    y = np.random.default_rng(0).normal(size=(2**16 if name == "log" else 3, 3))
    lowered = jax.jit(jax.value_and_grad(lambda f, y: SCORES[name](f, y).sum())).lower(forecast, y)
    fused, plain = (
        lowered.compile(options)(forecast, y)
        for options in (None, {"xla_cpu_experimental_ynn_fusion_type": ""})
    )
    chex.assert_trees_all_close(fused, plain, rtol=1e-8, atol=1e-13)
