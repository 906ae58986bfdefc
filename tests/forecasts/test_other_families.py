"""Users' own subclasses, which define a CDF, a density or draws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxscore as js
from tests.helpers import BOX, Logistic

pytestmark = pytest.mark.slow

Y = np.array([-3.0, 0.4, 2.0])


def _logistic_crps(y, loc=0.0, scale=1.0):
    z = (y - loc) / scale
    return scale * (z - 2 * stats.logistic.logcdf(z) - 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LogisticDensity(js.Forecast):
    loc: jax.Array
    scale: jax.Array

    def log_prob(self, z):
        return jax.scipy.stats.logistic.logpdf(z, self.loc, self.scale)


class LogisticDraws(js.Forecast):
    def __init__(self, loc, scale):
        self.loc, self.scale, self.name = loc, scale, "draws"

    def sample(self, key, shape=()):
        return self.loc + self.scale * jax.random.logistic(key, shape + jnp.shape(self.loc))


class LogNormal(js.Forecast):
    sigma: float

    def cdf(self, z):
        return jax.scipy.stats.norm.cdf(jnp.log(z) / self.sigma)


class TwoLogistics(js.Forecast):
    """Gumbel's bivariate logistic distribution."""

    event_shape = (2,)
    loc: jax.Array
    scale: jax.Array

    def cdf(self, z):
        return 1 / (1 + jnp.exp((self.loc - z) / self.scale).sum(-1))


@pytest.mark.parametrize(
    ("family", "rtol"), [(Logistic, 1e-7), (LogisticDensity, 1e-7), (LogisticDraws, 0.02)]
)
def test_any_one_method_gives_the_crps(family, rtol):
    loc, scale = np.array([0, 1e4, -3e-4]), np.array([1, 10, 1e-4])
    got = js.crps(family(loc, scale), loc + scale * Y)
    np.testing.assert_allclose(got, _logistic_crps(Y) * scale, rtol=rtol)


@pytest.mark.parametrize("family", [Logistic, LogisticDensity])
def test_density_scores(family):
    np.testing.assert_allclose(js.log_score(family(0.0, 1.0), Y), -stats.logistic.logpdf(Y))
    wanted = 1 / 6 - 2 * stats.logistic.pdf(Y)
    np.testing.assert_allclose(js.quadratic_score(family(0.0, 1.0), Y), wanted, rtol=1e-7)


def test_a_cdf_gives_quantiles_moments_and_a_margin():
    forecast = Logistic([0, 1], 2)
    assert forecast.batch_shape == (2,)
    got = js.cdf_level_set_score(forecast, 0.4, level=0.1, upper=True, reduced=False)
    np.testing.assert_allclose(
        got, js.quantile_score(stats.logistic.ppf(0.9, [0, 1], 2), 0.4, level=0.9)
    )
    got = js.convolve(Logistic(0, 1), Y, kernel=js.kernels.Ramp(1))
    np.testing.assert_allclose(got, np.logaddexp(0, Y), rtol=1e-7)


def test_a_formula_that_is_undefined_outside_the_support():
    law = stats.lognorm(0.5)
    wanted = integrate.quad(lambda z: law.sf(z) ** 2, 0, np.inf)[0] + 1
    np.testing.assert_allclose(js.crps(LogNormal(0.5), -1), wanted, rtol=1e-7)


@pytest.mark.exhaustive
def test_two_variables_with_a_batch_as_long_as_the_event():
    """It is a Clayton copula between logistic margins."""
    loc, scale, y = np.array([[0, 1], [-1, 0.5]]), np.array([0.5, 0.8]), np.array([0.3, -0.8])
    twin = js.Joint(js.copulas.Clayton(1), [Logistic(loc[:, j], scale[j]) for j in range(2)])
    got, wanted = (js.mcrps(f, y, weight=BOX, upper=True) for f in (TwoLogistics(loc, scale), twin))
    np.testing.assert_allclose(got, wanted, rtol=1e-6)


def test_a_subclass_is_fitted_within_its_constraints():
    y = stats.logistic.rvs(3e-4, 2e-4, size=500, random_state=0)
    result = js.fit(Logistic(0, 1), y, score=js.log_score)
    assert result.converged
    np.testing.assert_allclose(
        [result.forecast.loc, result.forecast.scale], stats.logistic.fit(y), rtol=1e-4
    )


def test_what_a_subclass_lacks_is_named():
    with pytest.raises(TypeError, match="Define its log_prob"):
        js.log_score(LogisticDraws(0.0, 1.0), 0)
    with pytest.raises(TypeError, match="must define cdf, log_prob or sample"):
        js.crps(type("Empty", (js.Forecast,), {})(), 0)
    assert np.isnan(js.crps(Logistic(np.zeros(3), np.array([1, -1, np.nan])), Y)).tolist() == [
        False,
        True,
        True,
    ]


def test_wrappers_keep_a_component_that_has_only_draws():
    drawn, exact = LogisticDraws(0.5, 1.0), Logistic(0.5, 1.0)
    mixtures = [js.Mixture([1, 2], [js.Normal(0, 1), part]) for part in (drawn, exact)]
    np.testing.assert_allclose(*(js.crps(mixture, 0.4) for mixture in mixtures), rtol=0.01)
    draws = mixtures[0].sample(jax.random.key(0), 100_000)

    def cdf(z):
        return (stats.norm.cdf(z) + 2 * stats.logistic.cdf(z, 0.5)) / 3

    assert stats.kstest(draws, cdf).pvalue > 0.01
