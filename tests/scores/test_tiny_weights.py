"""Weights from a softmax whose logits lie far apart, on a device that keeps subnormal numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscore as js
from tests.helpers import BOX, release
from tests.subnormals import as_on_a_gpu

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(5)
X, Y = RNG.normal(size=(3, 2)).astype("float32"), RNG.normal(size=(2, 2)).astype("float32")
# In float32 the first row's weights are subnormal, and the squares of the second row's are.
LOGITS = np.float32([[0, -95, -89], [0, -50, -60], [0, -1, -100], [-97, 0, -47]])


def _line(w, x):
    return js.Ensemble(x[:, 0], w)


def _cloud(w, x):
    return js.MultivariateEnsemble(x, w)


def _normals(w, x):
    return js.Mixture(w, js.Normal(x[:, 0], jnp.exp(x[:, 1])))


def _without_the_first(w, x):
    return js.Ensemble(x[:, 0].at[0].set(jnp.nan), w, omit_nan=True)


SCORES = {
    "CRPS": lambda w, x: js.crps(_line(w, x), Y[0, 0], fair=True),
    "energy": lambda w, x: js.energy_score(_cloud(w, x), Y[0], fair=True),
    "mixture": lambda w, x: js.crps(_normals(w, x), Y[0, 0]),
    "omitted": lambda w, x: js.crps(_without_the_first(w, x), Y[0, 0]),
    "MCRPS": lambda w, x: js.mcrps(_cloud(w, x), Y[0], weight=BOX, fair=True),
    "variogram": lambda w, x: js.variogram_score(_cloud(w, x), Y[0], fair=True),
    "shared CRPS": lambda w, x: js.crps(_line(w, x), Y[:, 0], fair=True).sum(),
    "shared energy": lambda w, x: js.energy_score(_cloud(w, x), Y, fair=True).sum(),
    "log score": lambda w, x: js.log_score(_normals(w, x), 1e3 * Y[0, 0]),
    "truncated": lambda w, x: js.crps(js.Truncated(_line(w, x), low=X[0, 0] + 0.01), Y[0, 0]),
}


@pytest.mark.parametrize(
    "name", [name if name in ("CRPS", "log score") else release(name) for name in SCORES]
)
def test_gradients_are_finite_and_right(name):
    both = jax.value_and_grad(lambda logits, x: SCORES[name](jax.nn.softmax(logits), x), (0, 1))
    on_cpu = jax.jit(both)
    for logits in LOGITS:
        value, gradients = as_on_a_gpu(both, logits, X)
        assert all(np.isfinite(gradient).all() for gradient in gradients), (logits, gradients)
        # A subnormal weight counts as zero, so float64 is given a weight of zero in its place.
        wanted = on_cpu(np.where(logits < -87, -np.inf, np.float64(logits)), np.float64(X))
        np.testing.assert_allclose(value, wanted[0], rtol=1e-5)
        for got, one in zip(gradients, wanted[1], strict=True):
            np.testing.assert_allclose(got, one, rtol=1e-4, atol=1e-5)


def test_the_emulation_keeps_subnormal_numbers():
    weights = as_on_a_gpu(jax.nn.softmax, LOGITS[0])
    np.testing.assert_allclose(weights, np.exp(np.float64(LOGITS[0])), rtol=1e-3)
