"""`as_forecast` against each source's own density."""

from contextlib import contextmanager

import distrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as pyro
import pytest
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfp

import jaxscore as js
from tests.helpers import COV, running_example

LOC, DIAG = np.array([0.1, -0.4, 0.3]), np.array([1.0, 0.5, 2.0])
LOW_RANK = np.array([[1.0, 0.2], [-0.7, 0.9], [0.4, 1.5]])
COV_3 = LOW_RANK @ LOW_RANK.T + np.diag(DIAG)
FACTOR = np.linalg.cholesky(COV_3)


@contextmanager
def _lenient():
    """Allow the promotions that the other libraries rely on."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "make",
    [
        lambda: distrax.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK),
        lambda: distrax.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK, LOW_RANK[::-1]),
        lambda: distrax.MultivariateNormalDiag(LOC, -DIAG),
        lambda: distrax.MultivariateNormalTri(LOC, FACTOR.T, is_lower=False),
        lambda: distrax.MultivariateNormalFullCovariance(LOC, COV_3),
        lambda: distrax.LogStddevNormal(LOC, DIAG, max_scale=2.0),
        lambda: distrax.ClippedNormal(LOC, DIAG, -1.0, 1.0),
        lambda: distrax.Bernoulli(logits=LOC),
        lambda: pyro.LowRankMultivariateNormal(LOC, LOW_RANK, DIAG),
        lambda: pyro.MultivariateNormal(LOC, precision_matrix=COV_3),
        lambda: pyro.Chi2(DIAG),
        lambda: pyro.BetaProportion(DIAG / 3, 4.0),
        lambda: pyro.NegativeBinomialLogits(DIAG, LOC),
        lambda: pyro.NegativeBinomialProbs(DIAG, 0.3),
        lambda: pyro.NegativeBinomial2(DIAG, 3.0),
        lambda: pyro.HalfCauchy(DIAG),
        lambda: tfp.HalfCauchy(LOC, DIAG),
        lambda: tfp.MultivariateNormalFullCovariance(LOC, COV_3),
        lambda: tfp.MultivariateNormalDiagPlusLowRank(LOC, DIAG, LOW_RANK),
    ],
)
@_lenient()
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
@_lenient()
def test_a_low_rank_covariance_is_kept(make):
    forecast = js.as_forecast(make(LOW_RANK))
    assert isinstance(forecast, js.LowRankNormal)
    np.testing.assert_allclose(forecast.factor, LOW_RANK)
    np.testing.assert_allclose(forecast.cov, COV_3)


@pytest.mark.skipif(not hasattr(pyro, "TruncatedGamma"), reason="This numpyro lacks it.")
@pytest.mark.parametrize("ends", [{"low": 0.5}, {"high": 3.0}, {"low": 0.5, "high": 3.0}])
@_lenient()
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
@_lenient()
def test_a_subclass_raises_only_if_it_changes_the_distribution(transform):
    def score(family):
        return transform(lambda loc: js.log_score(js.as_forecast(family(loc, 4.0)), 1.0))(0.3)

    for family in (Shifted, Rounded, Stretched):
        with pytest.raises(TypeError, match=f"{family.__name__} overrides how Normal"):
            score(family)
    for family in (Named, Plain):
        wanted = transform(lambda loc, family=family: -family(loc, 4.0).log_prob(1.0))(0.3)
        np.testing.assert_allclose(score(family), wanted)


@_lenient()
def test_censored_observations_are_not_a_censored_forecast():
    with pytest.raises(TypeError, match="not LeftCensoredDistribution"):
        js.as_forecast(pyro.LeftCensoredDistribution(pyro.Normal(), True))


@pytest.mark.release
@pytest.mark.parametrize(
    "make",
    [
        lambda: pyro.Logistic(0.5, 2.0),
        lambda: pyro.Laplace(0.5, 2.0),
        lambda: pyro.Exponential(2.0),
        lambda: pyro.Gamma(3.0, 2.0),
        lambda: pyro.Weibull(2.0, 3.0),
        lambda: pyro.LogNormal(0.5, 2.0),
        lambda: pyro.Uniform(0.5, 2.0),
        lambda: pyro.Beta(2.0, 3.0),
        lambda: pyro.Gumbel(0.5, 2.0),
        lambda: pyro.Pareto(0.5, 3.0),
        lambda: pyro.Poisson(2.0),
        lambda: pyro.NegativeBinomial2(4.0, 2.0),
        lambda: pyro.NegativeBinomialProbs(4.0, 0.3),
        lambda: pyro.Binomial(5, logits=0.3),
        lambda: pyro.HalfNormal(2.0),
        lambda: pyro.TruncatedNormal(0.5, 2.0, low=0.0),
        lambda: pyro.TruncatedDistribution(pyro.Logistic(0.5, 2.0), low=0.0, high=3.0),
        lambda: pyro.Gamma(jnp.array([1.0, 2.0]), 3.0).to_event(1),
        lambda: distrax.Gamma(3.0, 2.0),
        lambda: distrax.Beta(2.0, 3.0),
        lambda: distrax.Logistic(0.5, 2.0),
        lambda: distrax.Gumbel(0.5, 2.0),
        lambda: distrax.Uniform(0.5, 2.0),
        lambda: distrax.ClippedLogistic(0.5, 2.0, 0.0, 1.0),
    ],
)
def test_other_libraries_families(make):
    with _lenient():
        source = make()
        y = jnp.full(source.event_shape, 0.7 if "Beta" in type(source).__name__ else 1.0)
        wanted, forecast = source.log_prob(y), js.as_forecast(source)
    np.testing.assert_allclose(forecast.log_prob(y), wanted, rtol=1e-6)


def _numpyro_cases():
    two, mixing = jnp.array([0.0, 1.0]), pyro.Categorical(logits=jnp.array([0.0, 1.0]))
    return [
        pyro.Normal(two, 2.0),
        pyro.Normal(0.0, 2.0).expand((3,)),
        pyro.StudentT(4.0, two, 2.0),
        pyro.MultivariateNormal(two, precision_matrix=jnp.array(COV)),
        pyro.LowRankMultivariateNormal(two, jnp.ones((2, 1)), two + 1),
        pyro.MultivariateStudentT(4.0, two, jnp.linalg.cholesky(COV)),
        pyro.MultivariateNormal(two, scale_tril=jnp.array(COV), validate_args=False),
        pyro.MultivariateStudentT(4.0, two, jnp.array(COV), validate_args=False),
        pyro.Normal(two, two + 1).to_event(1),
        pyro.StudentT(4.0, two, 2.0).to_event(1),
        pyro.MixtureSameFamily(mixing, pyro.Normal(two, two + 1)),
        pyro.MixtureGeneral(mixing, [pyro.Normal(0.0, 1.0), pyro.StudentT(3.0, 1.0, 2.0)]),
    ]


def _distrax_cases():
    two = jnp.array([0.0, 1.0])
    return [
        distrax.Normal(two, 2.0),
        distrax.MultivariateNormalDiag(two, two + 1),
        distrax.MultivariateNormalFullCovariance(two, jnp.array(COV)),
        distrax.MultivariateNormalTri(two, jnp.linalg.cholesky(COV)),
        distrax.Independent(distrax.Normal(two, two + 1), 1),
        distrax.MixtureSameFamily(
            distrax.Categorical(logits=two),
            distrax.MultivariateNormalDiag(jnp.array(COV), jnp.ones((2, 2))),
        ),
        distrax.MixtureOfTwo(0.3, distrax.Normal(0.0, 1.0), distrax.Normal(1.0, 2.0)),
    ]


def _tensorflow_cases():
    return [
        tfp.MultivariateNormalTriL(scale_tril=jnp.array(COV)),
        tfp.MultivariateNormalTriL(loc=jnp.ones(2)),
        tfp.MultivariateNormalDiag(scale_diag=jnp.array([1.0, 2.0])),
    ]


@pytest.mark.parametrize("cases", [_numpyro_cases, _distrax_cases, _tensorflow_cases])
@pytest.mark.release
def test_a_foreign_distribution_keeps_its_shapes_and_density(cases):
    with _lenient():
        for distribution in cases():
            forecast = js.as_forecast(distribution)
            assert forecast.batch_shape == tuple(distribution.batch_shape)
            assert forecast.event_shape == tuple(distribution.event_shape)
            z = jnp.full(forecast.event_shape, 0.3)
            np.testing.assert_allclose(forecast.log_prob(z), distribution.log_prob(z), rtol=1e-7)


@pytest.mark.slow
def test_as_forecast_is_differentiable_and_rejects_other_families():
    gradient = jax.grad(lambda loc: js.crps(js.as_forecast(pyro.Normal(loc, 1.0)), 0.4))(0.1)
    np.testing.assert_allclose(gradient, 2 * stats.norm.cdf(-0.3) - 1)
    forecast = running_example()
    assert js.as_forecast(forecast) is forecast
    with pytest.raises(TypeError, match=r"not VonMises.*subclass js\.Forecast"):
        js.as_forecast(pyro.VonMises(0.0, 1.0))
    with pytest.raises(TypeError, match=r"js\.as_forecast"):
        js.crps(pyro.Normal(0.0, 1.0), 0)
