"""`as_forecast` against each source's own density."""

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as pyro
import pytest
from tensorflow_probability.substrates.jax import distributions as tfp

import jaxscore as js

LOC, DIAG = np.array([0.1, -0.4, 0.3]), np.array([1.0, 0.5, 2.0])
LOW_RANK = np.array([[1.0, 0.2], [-0.7, 0.9], [0.4, 1.5]])
COV = LOW_RANK @ LOW_RANK.T + np.diag(DIAG)
FACTOR = np.linalg.cholesky(COV)


@pytest.fixture(autouse=True)
def _lenient():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "make",
    [
        lambda: distrax.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK),
        lambda: distrax.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK, LOW_RANK[::-1]),
        lambda: distrax.MultivariateNormalDiag(LOC, -DIAG),
        lambda: distrax.MultivariateNormalTri(LOC, FACTOR.T, is_lower=False),
        lambda: distrax.MultivariateNormalFullCovariance(LOC, COV),
        lambda: distrax.LogStddevNormal(LOC, DIAG, max_scale=2.0),
        lambda: distrax.ClippedNormal(LOC, DIAG, -1.0, 1.0),
        lambda: distrax.Bernoulli(logits=LOC),
        lambda: pyro.LowRankMultivariateNormal(LOC, LOW_RANK, DIAG),
        lambda: pyro.MultivariateNormal(LOC, precision_matrix=COV),
        lambda: pyro.Chi2(DIAG),
        lambda: pyro.BetaProportion(DIAG / 3, 4.0),
        lambda: pyro.NegativeBinomialLogits(DIAG, LOC),
        lambda: pyro.NegativeBinomialProbs(DIAG, 0.3),
        lambda: pyro.NegativeBinomial2(DIAG, 3.0),
        lambda: pyro.HalfCauchy(DIAG),
        lambda: tfp.HalfCauchy(LOC, DIAG),
        lambda: tfp.MultivariateNormalFullCovariance(LOC, COV),
        lambda: tfp.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK),
    ],
)
def test_subclasses_within_the_libraries(make):
    source = make()
    key = {"key" if isinstance(source, pyro.Distribution) else "seed": jax.random.PRNGKey(0)}
    y = source.sample(**key)
    np.testing.assert_allclose(js.as_forecast(source).log_prob(y), source.log_prob(y), rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda factor: pyro.LowRankMultivariateNormal(LOC, factor, DIAG),
        lambda factor: tfp.MultivariateNormalDiagPlusLowRankCovariance(None, DIAG, factor),
    ],
)
def test_a_low_rank_covariance_is_kept(make):
    forecast = js.as_forecast(make(LOW_RANK))
    assert isinstance(forecast, js.LowRankNormal)
    np.testing.assert_allclose(forecast.factor, LOW_RANK)
    np.testing.assert_allclose(forecast.cov, COV)


@pytest.mark.skipif(not hasattr(pyro, "TruncatedGamma"), reason="This numpyro lacks it.")
@pytest.mark.parametrize("ends", [{"low": 0.5}, {"high": 3.0}, {"low": 0.5, "high": 3.0}])
def test_a_truncated_gamma(ends):
    source = pyro.TruncatedGamma(DIAG, 1.5, **ends)
    np.testing.assert_allclose(js.as_forecast(source).log_prob(1.2), source.log_prob(1.2))


class Shifted(pyro.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


class Rounded(pyro.Normal):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape).round()


class Stretched(distrax.Normal):
    def _standardize(self, value):
        return (value - self.loc) / (2 * self.scale)


class Named(pyro.Normal):
    def __init__(self, mean, variance):
        super().__init__(mean, jnp.sqrt(variance))

    def log_prob(self, value):
        return super().log_prob(value)

    def precision(self):
        return self.scale**-2


class Plain(distrax.Normal):
    pass


@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit, jax.grad])
def test_a_subclass_raises_only_if_it_changes_the_distribution(transform):
    def score(family):
        return transform(lambda loc: js.log_score(js.as_forecast(family(loc, 4.0)), 1.0))(0.3)

    for family in (Shifted, Rounded, Stretched):
        with pytest.raises(TypeError, match=f"{family.__name__} overrides how Normal"):
            score(family)
    for family in (Named, Plain):
        wanted = transform(lambda loc, family=family: -family(loc, 4.0).log_prob(1.0))(0.3)
        np.testing.assert_allclose(score(family), wanted)


def test_censored_observations_are_not_a_censored_forecast():
    with pytest.raises(TypeError, match="not LeftCensoredDistribution"):
        js.as_forecast(pyro.LeftCensoredDistribution(pyro.Normal(), True))
