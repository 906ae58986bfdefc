"""Small things that several test files share."""

from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscore as js

COV = np.array([[1.0, 0.5], [0.5, 1.0]])
BOX = js.weights.Uniform(-3, 3)
SHARED = Path(__file__).parents[2] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the real data is not distributed")


class Logistic(js.Forecast):
    """A user's family with nothing but a CDF."""

    loc: jax.Array
    scale: jax.Array
    constraints: ClassVar = {"scale": "positive"}

    def cdf(self, z):
        return jax.nn.sigmoid((z - self.loc) / self.scale)


class OwnClayton(js.copulas.Copula):
    """A user's copula with nothing but a CDF."""

    power: float
    constraints: ClassVar = {"power": "positive"}

    def cdf(self, u):
        return (u[..., 0] ** -self.power + u[..., 1] ** -self.power - 1) ** (-1 / self.power)


def exhaustive(*values):
    """A parameter set that only `make exhaustive` runs."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def release(*values):
    """A parameter set that only `make release-check` runs."""
    return pytest.param(*values, marks=pytest.mark.release)


def running_example():
    return js.MultivariateNormal(np.zeros(2), COV)


def assert_slope_matches_differences(fn, point, *, step=1e-5, rtol=1e-5, slope=None, seed=0):
    """Compare the gradient along a random direction with a central difference."""
    rng = np.random.default_rng(seed)

    def direction_for(leaf):
        change = rng.normal(size=np.shape(leaf))
        square = change.ndim >= 2 and change.shape[-1] == change.shape[-2]
        return (change + change.mT) / 2 if square else change  # keeps a covariance symmetric

    direction = jax.tree.map(direction_for, point)
    slope = jax.grad(fn)(point) if slope is None else slope
    parts = jax.tree.leaves(jax.tree.map(lambda g, d: jnp.sum(g * d), slope, direction))
    ahead, behind = (
        fn(jax.tree.map(lambda leaf, d, t=t: leaf + t * d, point, direction)) for t in (step, -step)
    )
    size = sum(abs(part) for part in parts)
    assert size > 0
    np.testing.assert_allclose(sum(parts), (ahead - behind) / (2 * step), rtol=0, atol=rtol * size)


def computed_by(method, score, caplog):
    """Return `score()`, and check in the log that this method was the first to be chosen."""
    jax.clear_caches()
    with caplog.at_level("DEBUG", "jaxscore"):
        value = score()
    chosen = [record.args[1] for record in caplog.records if record.name == "jaxscore"]
    assert chosen[0] == method
    return value
