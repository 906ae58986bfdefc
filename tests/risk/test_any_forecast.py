"""The risk measures of mixtures, ensembles, users' families and several institutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxscore as js
from tests.helpers import OwnClayton, assert_slope_matches_differences, exhaustive, release
from tests.risk.oracle import by_members, by_quadrature, clayton_cdf, one_factor, with_a_t_margin

RNG = np.random.default_rng(0)


def _values(result):
    return np.stack([result.covar, result.delta_covar, result.coes, result.mes], -1)


def _total(joint, level=0.2, distress=0.1):
    result = js.risk.measures(joint, level=level, distress=distress)
    return sum(k * value.sum() for k, value in enumerate(jax.tree.leaves(result), 1))


@pytest.mark.parametrize("dim", [2, release(4)])
def test_a_weighted_ensemble(dim):
    x = np.round(RNG.normal(size=(2, 3000, dim)) + RNG.normal(size=(2, 3000, 1)), 2)
    weights = RNG.gamma(3, size=(2, 3000)) * (RNG.random((2, 3000)) < 0.9)
    result = js.risk.measures(js.MultivariateEnsemble(x, weights), level=0.3, distress=0.2)
    assert result.var.shape == ((2,) if dim == 2 else (2, 3))
    for i in range(2):
        var, expected = by_members(x[i], weights[i], 0.3, 0.2)
        np.testing.assert_allclose(result.var[i], var.squeeze())
        np.testing.assert_allclose(_values(result)[i], expected, rtol=1e-11)


def test_an_ensemble_says_when_too_few_members_are_in_distress():
    def covar(members):
        return js.risk.covar(js.MultivariateEnsemble(members), level=0.1)

    x = RNG.normal(size=(1000, 1)) * np.array([[1, 1, 1]])
    assert covar(x) == np.sort(x[:, 0])[9]  # Ten members are just enough.
    with pytest.warns(UserWarning, match="probability of zero"):
        assert np.isnan(covar(x * np.array([[1, 1, -1]])))
    with pytest.warns(UserWarning, match="too few members"):
        covar(RNG.normal(size=x.shape))
    with pytest.raises(TypeError, match="step function"):
        jax.grad(covar)(x)


def _regimes(weights, theta, scale):
    margins = [js.Logistic(-1.0, scale), js.Normal(-1.0, 3.0)]
    calm = js.MultivariateNormal([0.1, 0.0], [[1, 0.0], [0.0, 4]])
    return js.Mixture(weights, [calm, js.Joint(js.copulas.Clayton(theta), margins)])


REGIMES = np.array([0.8, 0.2]), 2.0, 2.0


@pytest.mark.release
def test_a_mixture_of_regimes():
    def cdf(x, v):
        crisis = clayton_cdf(special.expit((x + 1) / 2), stats.norm.cdf(v[0], -1, 3))
        return 0.8 * stats.norm.cdf(x, 0.1) * stats.norm.cdf(v[0], 0, 2) + 0.2 * crisis

    var, expected = by_quadrature(cdf, 2, 0.2, 0.1)
    result = js.risk.measures(_regimes(*REGIMES), level=0.2, distress=0.1)
    np.testing.assert_allclose([result.var, *_values(result)], [*var, *expected], rtol=1e-6)


@pytest.mark.exhaustive
def test_the_gradient_of_a_mixture_of_regimes():
    total = jax.jit(lambda p: _total(_regimes(*p[0]), *p[1:]))
    assert_slope_matches_differences(total, (REGIMES, 0.2, 0.1))


@pytest.mark.release
def test_tails_so_heavy_that_the_mean_barely_exists():
    """Most of the CoES then comes from probabilities below 1e-12, where the copula still varies."""
    df, theta, v = np.array([1.02, 1.11, 1.5]), 0.03, 0.05
    joint = js.Joint(js.copulas.Clayton(theta), [js.StudentT(df, 0.0, 1.0), js.Normal(0.0, 1.0)])
    result = js.risk.measures(joint, level=0.05, distress=v)

    def chance(u):
        return (1 + (v**-theta - 1) * u**theta) ** (-1 / theta - 1)

    expected = [with_a_t_margin(chance, one, 0.05) for one in df]
    np.testing.assert_allclose(_values(result)[:, [0, 2, 3]], expected, rtol=1e-3)


@pytest.mark.exhaustive
def test_a_mixture_with_members_and_a_regime_that_is_never_in_distress():
    x = RNG.normal(size=(4000, 2)) @ np.array([[1, 0.7], [0, 1]])
    remote = js.MultivariateNormal([-50, 90], np.eye(2))
    mixture = js.Mixture([0.5, 0.5], [remote, js.MultivariateEnsemble(x)])
    result = js.risk.measures(mixture, level=0.21, distress=0.0501)
    var, expected = by_members(x, np.ones(4000), 0.21, 0.1002)
    np.testing.assert_allclose(result.var, var[0])
    np.testing.assert_allclose(_values(result)[[0, 2, 3]], np.array(expected)[[0, 2, 3]])


@pytest.mark.release
@pytest.mark.parametrize("mixed", [False, exhaustive(True)])
def test_a_copula_between_counts(mixed):
    k = np.arange(-1, 45)
    table = clayton_cdf(*np.ix_(*(stats.poisson.cdf(k, rate) for rate in (9, 4, 6))))
    masses = np.diff(np.diff(np.diff(table, axis=0), axis=1), axis=2).ravel()
    points = np.stack(np.meshgrid(*[k[1:]] * 3, indexing="ij"), -1).reshape(-1, 3)
    var, expected = by_members(points, masses, 0.3, 0.1)
    joint = js.Joint(js.copulas.Clayton(2.0), [js.Poisson(rate) for rate in (9.0, 4.0, 6.0)])
    joint = js.Mixture([0.3, 0.7], [joint, joint]) if mixed else joint
    result = js.risk.measures(joint, level=0.3, distress=0.1)
    np.testing.assert_allclose([*result.var, *_values(result)], [*var, *expected], rtol=1e-8)


@pytest.mark.release
@pytest.mark.parametrize("limit", [-3.0, -0.5])
def test_the_gradient_when_the_stock_has_a_point_mass(limit):
    """The VaR lies above the point mass, or on it."""

    def covar(p):
        margins = [js.Normal(0.0, 1.0), js.Censored(js.Normal(p[0], 1.0), p[1], 3.0)]
        return js.risk.covar(js.Joint(js.copulas.Clayton(2.0), margins), level=0.2, distress=p[2])

    assert_slope_matches_differences(jax.jit(covar), (0.1, limit, 0.1))


class _Logistic(js.Forecast):
    """Logistic margins with the Clayton copula at θ = 1."""

    scale: float
    event_shape = (3,)

    def cdf(self, z):
        return 1 / (1 + jnp.exp(-z / self.scale).sum(-1))


@pytest.mark.release
@pytest.mark.parametrize(
    ("make", "dim"),
    [
        exhaustive(_Logistic, 3),
        (lambda s: js.Joint(OwnClayton(1.0), [js.Logistic(0.0, s)] * 2), 2),
        exhaustive(lambda s: js.Joint(js.copulas.Clayton(1.0), [js.Logistic(0.0, s)] * 7), 7),
    ],
)
def test_users_formulas_and_an_archimedean_copula(make, dim):
    var, expected = by_quadrature(
        lambda x, v: clayton_cdf(*special.expit(np.array([x, *v]) / 2), theta=1), dim, 0.2, 0.1
    )
    result = js.risk.measures(make(2.0), level=0.2, distress=0.1)
    np.testing.assert_allclose(result.var, var.squeeze(), rtol=1e-9)
    np.testing.assert_allclose(_values(result), expected, rtol=1e-6)
    # Every measure is proportional to the scale.
    value, gradient = jax.jit(jax.value_and_grad(lambda s: _total(make(s))))(2.0)
    np.testing.assert_allclose(gradient, value / 2, rtol=1e-6)


@pytest.mark.release
@pytest.mark.parametrize(("dim", "df"), [(3, None), exhaustive(12, None), exhaustive(4, 4.0)])
def test_several_institutions_whose_joint_distress_is_rare(dim, df):
    loadings = np.random.default_rng(dim).uniform(0.2, 0.9, dim)
    loadings[-1] *= -1

    def make(loadings):
        matrix = jnp.where(np.eye(dim, dtype=bool), 1.0, jnp.outer(loadings, loadings))
        if df is None:
            return js.MultivariateNormal(np.zeros(dim), matrix)
        return js.MultivariateStudentT(df, np.zeros(dim), matrix)

    result = js.risk.measures(make(loadings), level=0.05, distress=0.01)
    expected = one_factor(loadings, df, 0.05, 0.01)
    np.testing.assert_allclose(_values(result), expected, atol=0.02)
    steps = 1e-5 * np.stack([-np.eye(dim), np.eye(dim)], 1)
    exact = np.diff([[one_factor(loadings + h, df, 0.05, 0.01)[0] for h in pair] for pair in steps])
    gradient = jax.grad(lambda a: js.risk.covar(make(a), level=0.05, distress=0.01))(loadings)
    assert np.linalg.norm(gradient - exact[:, 0] / 2e-5) < 0.02 * np.linalg.norm(gradient)


@pytest.mark.release
def test_sampled_points_warn_of_a_tail_that_they_cannot_follow():
    copula = js.copulas.Gaussian.from_correlation(0.5 + 0.5 * np.eye(3))
    with pytest.warns(UserWarning, match="too heavy for the sampled points"):
        js.risk.measures(js.Joint(copula, [js.StudentT(1.1, 0, 1)] * 3), level=0.1)


@pytest.mark.release
def test_a_bad_case_in_float32_is_nan_alone():
    def total(scale):
        covariances = scale[:, None, None] * (jnp.eye(3, dtype="f4")[None] + 1)
        normals = [js.MultivariateNormal(jnp.zeros(3, "f4"), k * covariances) for k in (1, 4)]
        values = js.risk.covar(js.Mixture(np.float32([0.9, 0.1]), normals), level=0.05)
        return jnp.nansum(values), values

    gradient, values = jax.jit(jax.grad(total, has_aux=True))(np.float32([1, -1, 4]))
    assert values.dtype == np.float32
    assert values[0] < 0
    np.testing.assert_allclose(values, values[0] * np.float32([1, np.nan, 2]), rtol=1e-5)
    np.testing.assert_allclose(gradient, values[0] * np.float32([0.5, 0, 0.25]), rtol=1e-4)


@pytest.mark.parametrize(
    ("forecast", "quantile"),
    [
        (
            js.Ensemble([4, -2, 0.5, -7], [30, 2, 17, 1]),
            lambda p: [-7, -2, 0.5][(p > 0.02) + (p > 0.06)],
        ),
        release(js.StudentT(1.5, 0.1, 2.0), stats.t(1.5, 0.1, 2).ppf),
        release(js.Gamma(0.7, 2.0), stats.gamma(0.7, scale=2).ppf),
        release(js.Poisson(4.0), stats.poisson(4).ppf),
        release(
            js.Mixture([0.03, 0.97], js.Normal([-9.0, 0.0], [3.0, 0.1])),
            lambda p: optimize.brentq(
                lambda z: stats.norm.cdf(z, [-9, 0], [3, 0.1]) @ [0.03, 0.97] - p, -99, 9
            ),
        ),
    ],
)
def test_the_expected_shortfall_is_the_mean_of_the_lower_quantiles(forecast, quantile):
    steps = [0.02, 0.03, 0.06, *stats.poisson.cdf([0, 1], 4)]
    expected = integrate.quad(quantile, 0, 0.1, points=steps, limit=200)[0] / 0.1
    np.testing.assert_allclose(js.risk.expected_shortfall(forecast, level=0.1), expected, rtol=1e-6)


@pytest.mark.release
def test_the_expected_shortfall_s_gradient_and_heavy_tails():
    def shortfall(p):
        return js.risk.expected_shortfall(p[0], level=p[1])

    assert_slope_matches_differences(jax.jit(shortfall), (js.StudentT(3.0, 0.1, 2.0), 0.05))
    with pytest.raises(ValueError, match="too heavy"):
        shortfall((js.StudentT(0.9, 0.1, 2.0), 0.1))
    with pytest.raises(ValueError, match="univariate"):
        shortfall((js.MultivariateNormal([0, 0], np.eye(2)), 0.1))


def test_the_true_var_and_shortfall_minimise_the_fissler_ziegel_score():
    y, var = stats.norm.ppf((np.arange(20000) + 0.5) / 20000), stats.norm.ppf(0.05)
    es, y[-1] = -stats.norm.pdf(var) / 0.05, np.nan

    def mean(p):
        return jnp.nanmean(js.risk.fissler_ziegel_score(p[0], p[1], y, level=0.05))

    np.testing.assert_allclose(mean(np.array([var, es])), np.log(-es), atol=1e-4)
    np.testing.assert_allclose(jax.grad(mean)(np.array([var, es])), 0, atol=1e-4)
    assert mean(np.array([var, es])) < min(mean(np.array(p)) for p in [(-1, es), (var, -3)])
    with pytest.raises(ValueError, match="es must be negative"):
        mean([1.6, 2.0])
    assert np.isnan(jax.jit(mean)(np.array([1.6, 2.0])))
