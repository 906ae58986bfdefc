"""Users' families that are defined by their CDF."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scoringrules
from scipy import stats

import jaxscore as js
from tests.helpers import Logistic, assert_slope_matches_differences, release

pytestmark = pytest.mark.slow


class Rain(js.Forecast):
    loc: float
    low: float = 0.0

    def cdf(self, z):
        return jnp.where(z < self.low, 0, jax.nn.sigmoid(z - self.loc))


class DeclaredRain(Rain):
    def get_support(self):
        return js.Support(low=self.low, atoms=(self.low,))


class Counts(js.Forecast):
    prob: float

    def cdf(self, z):
        return jnp.where(z < 0, 0, jax.scipy.special.betainc(3.0, jnp.floor(z) + 1, self.prob))


class DeclaredCounts(Counts):
    def get_support(self):
        return js.Support(low=0, integers=True)


class Waiting(js.Forecast):
    scale: float

    def cdf(self, z):
        return 1 - jnp.exp(-jnp.maximum(z, 0) / self.scale)


class Lomax(js.Forecast):
    power: float

    def cdf(self, z):
        return 1 - (1 + jnp.maximum(z, 0)) ** -self.power


@pytest.mark.parametrize("dtype", [np.float64, release(np.float32)])
@pytest.mark.parametrize(
    ("family", "parameter", "score", "y", "wanted"),
    [
        (Rain, -5, js.log_score, 0, np.log1p(np.exp(-5))),
        (Rain, -14, js.crps, 2, 2 - 2 * (np.exp(-14) - np.exp(-16))),
        (Counts, 0.4, js.log_score, 4, -stats.nbinom.logpmf(4, 3, 0.4)),
        (Waiting, 1e4, js.log_score, 5e5, 50 + np.log(1e4)),
        (Lomax, 0.4, js.log_score, 1, 1.4 * np.log(2) - np.log(0.4)),
        (Lomax, 0.8, js.crps, 1, 1 - 10 * (2**0.2 - 1) + 1 / 0.6),
        (DeclaredRain, -5, js.log_score, 0, np.log1p(np.exp(-5))),
        (DeclaredCounts, 0.4, js.crps, 4, scoringrules.crps_negbinom(4, 3, 0.4)),
        (DeclaredCounts, 0.4, js.log_score, 4.5, np.inf),
    ],
)
def test_edges_masses_and_tails(family, parameter, score, y, wanted, dtype):
    rtol = 1e-7 if dtype == np.float64 else 1e-4
    np.testing.assert_allclose(score(family(dtype(parameter)), dtype(y)), wanted, rtol=rtol)


def test_a_declared_mass_moves_with_its_parameter():
    assert_slope_matches_differences(jax.jit(lambda p: js.crps(DeclaredRain(*p), 1.0)), (0.3, -0.5))
    with pytest.raises(TypeError, match="point mass"):
        js.quadratic_score(DeclaredRain(0.0), 1)


def test_a_quantile_is_supplied_or_used():
    class Fast(Waiting):
        def quantile(self, p):
            used.append(True)
            return -self.scale * jnp.log1p(-p)

    @dataclasses.dataclass
    class WithAField(js.Forecast):
        quantile: float
        scale: float

        def cdf(self, z):
            return jax.nn.sigmoid((z - self.quantile) / self.scale)

    used = []
    np.testing.assert_allclose(Logistic(1.0, 2.0).quantile(0.2), stats.logistic.ppf(0.2, 1, 2))
    np.testing.assert_allclose(js.crps(Fast(2.0), 1), scoringrules.crps_exponential(1, 0.5))
    assert used
    np.testing.assert_allclose(js.crps(WithAField(0.0, 1.0), 0), 2 * np.log(2) - 1)
