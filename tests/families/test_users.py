"""Users' families that are defined by their CDF, and those of other libraries."""

import dataclasses

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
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


@pytest.mark.release
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Logistic(0.5, 2.0),
        lambda: dist.Laplace(0.5, 2.0),
        lambda: dist.Exponential(2.0),
        lambda: dist.Gamma(3.0, 2.0),
        lambda: dist.Weibull(2.0, 3.0),
        lambda: dist.LogNormal(0.5, 2.0),
        lambda: dist.Uniform(0.5, 2.0),
        lambda: dist.Beta(2.0, 3.0),
        lambda: dist.Gumbel(0.5, 2.0),
        lambda: dist.Pareto(0.5, 3.0),
        lambda: dist.Poisson(2.0),
        lambda: dist.NegativeBinomial2(4.0, 2.0),
        lambda: dist.NegativeBinomialProbs(4.0, 0.3),
        lambda: dist.Binomial(5, logits=0.3),
        lambda: dist.HalfNormal(2.0),
        lambda: dist.TruncatedNormal(0.5, 2.0, low=0.0),
        lambda: dist.TruncatedDistribution(dist.Logistic(0.5, 2.0), low=0.0, high=3.0),
        lambda: dist.Gamma(jnp.array([1.0, 2.0]), 3.0).to_event(1),
        lambda: distrax.Gamma(3.0, 2.0),
        lambda: distrax.Beta(2.0, 3.0),
        lambda: distrax.Logistic(0.5, 2.0),
        lambda: distrax.Gumbel(0.5, 2.0),
        lambda: distrax.Uniform(0.5, 2.0),
        lambda: distrax.ClippedLogistic(0.5, 2.0, 0.0, 1.0),
    ],
)
def test_other_libraries_families(make):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        source = make()
        y = jnp.full(source.event_shape, 0.7 if "Beta" in type(source).__name__ else 1.0)
        wanted, forecast = source.log_prob(y), js.as_forecast(source)
    np.testing.assert_allclose(forecast.log_prob(y), wanted, rtol=1e-6)
