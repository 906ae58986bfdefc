"""The t distribution against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxscore as js
from tests.helpers import BOX, COV

pytestmark = pytest.mark.slow

X = np.array([-1e12, -300, -20, -4, -1, -1e-8, 0, 0.3, 2.5, 50])


def _exact_cdf(x, df):
    x = mp.mpf(x)
    if df < 1e3:
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + x * x), regularized=True) / 2
        return tail if x < 0 else 1 - tail
    peak = mp.exp(mp.loggamma((df + 1) / 2) - mp.loggamma(df / 2)) / mp.sqrt(df * mp.pi)
    return 0.5 + peak * x * mp.hyp2f1(0.5, (df + 1) / 2, 1.5, -x * x / df)


@jax.jit
def _cdf_and_gradients(df, x):
    return jax.vmap(
        jax.value_and_grad(lambda df, x: js.StudentT(df, 0, 1).cdf(x), (0, 1)), (None, 0)
    )(df, x)


@jax.jit
def _quantile_and_gradients(df, p):
    return jax.vmap(
        jax.value_and_grad(lambda df, p: js.StudentT(df, 0, 1).quantile(p), (0, 1)), (None, 0)
    )(df, p)


@pytest.mark.parametrize("df", [0.05, 0.5, 1, 2, 4.5, 30, 500, 1e5, 1e9, 1e15])
def test_cdf_and_quantile_with_their_gradients(df):
    x = X if df < 100 else np.clip(X, -20, 20)
    with mp.workdps(160):
        nu, step = mp.mpf(df), mp.mpf(10) ** -20
        rows = [[_exact_cdf(a, nu * (1 + k * step)) for k in (0, 1)] for a in x]
        cdf, in_df = np.array([[float(a), float((b - a) / (nu * step))] for a, b in rows]).T
    pdf = stats.t.pdf(x, df)
    value, gradients = _cdf_and_gradients(jnp.float64(df), x)
    np.testing.assert_allclose(value, cdf, rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(gradients[0], in_df, rtol=1e-7, atol=1e-300)
    np.testing.assert_allclose(gradients[1], pdf, rtol=1e-9, atol=1e-300)
    kept = (cdf > 1e-290) & (cdf < 0.999) & (np.abs(x) > 1e-6)
    value, gradients = _quantile_and_gradients(jnp.float64(df), np.where(kept, cdf, 0.5))
    np.testing.assert_allclose(value, np.where(kept, x, 0), rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(gradients[0][kept], -in_df[kept] / pdf[kept], rtol=1e-7)
    np.testing.assert_allclose(gradients[1][kept], 1 / pdf[kept], rtol=1e-8)


def test_the_gradient_at_zero_the_ends_and_infinite_df():
    assert abs(_cdf_and_gradients(jnp.float64(4), X)[1][1][6] - 0.375) < 1e-15
    ends = np.array([-np.inf, np.inf] * 5)
    value, gradients = _cdf_and_gradients(jnp.float64(4), ends)
    np.testing.assert_allclose([value, *gradients], [ends > 0, 0 * X, 0 * X], atol=1e-300)
    np.testing.assert_allclose(
        _cdf_and_gradients(jnp.float64(np.inf), X)[0], special.ndtr(X), rtol=1e-12
    )


def test_densities_and_draws():
    np.testing.assert_allclose(
        js.StudentT(2.5, 1, 3).log_prob(X), stats.t.logpdf(X, 2.5, 1, 3), rtol=1e-13
    )
    forecast, z = js.MultivariateStudentT(2.5, [1, 0], COV), np.array([[0.5, -1], [-4, 3], [2, 2]])
    np.testing.assert_allclose(
        forecast.log_prob(z), stats.multivariate_t([1, 0], COV, 2.5).logpdf(z)
    )
    draws = np.asarray(forecast.sample(jax.random.key(0), 100_000))
    np.testing.assert_allclose((draws[:, None] <= z).all(-1).mean(0), forecast.cdf(z), atol=0.005)


def _crps_by_quadrature(df, y):
    def squared_tail(t):
        return special.stdtr(df, -np.sinh(t)) ** 2 * np.cosh(t)

    return sum(
        integrate.quad(squared_tail, np.arcsinh(a), 200, epsabs=1e-11, limit=200)[0]
        for a in (y, -y)
    )


def test_crps_for_every_df_that_has_one():
    df = np.array([0.7, 0.9995, 1, 1.002, 2, 5, 1e8])
    wanted = [_crps_by_quadrature(one, -3) for one in df]
    np.testing.assert_allclose(js.crps(js.StudentT(df, 0, 1), -3), wanted, rtol=1e-9)
    assert abs(wanted[5] - 2.33875895) < 1e-8  # from the tests of R's scoringRules
    mixture = js.Mixture(np.ones((7, 1)), [js.StudentT(df, 0, 1)])
    np.testing.assert_allclose(js.crps(mixture, -3), wanted, rtol=1e-6)


def test_the_crps_gradient_at_the_centre():
    gradient = jax.grad(lambda f: js.crps(f, 1.0))(js.StudentT(4.0, 1.0, 2.0))
    in_df = (_crps_by_quadrature(4.001, 0) - _crps_by_quadrature(3.999, 0)) / 0.001
    np.testing.assert_allclose(
        [gradient.df, gradient.loc, gradient.scale],
        [in_df, 0, _crps_by_quadrature(4, 0)],
        atol=1e-7,
    )


def test_partial_moments():
    z = np.array([-30, -2, 0, 5.0])
    wanted = [stats.t(3.5, 1, 2).expect(lambda x, a=a: (a - x) ** 2 / 2, ub=a) for a in z]
    got = js.convolve(js.StudentT(3.5, 1, 2), z, kernel=js.kernels.Ramp(2))
    np.testing.assert_allclose(got, wanted, rtol=1e-7)


@pytest.mark.parametrize(
    ("score", "need"),
    [
        (lambda: js.crps(js.StudentT(0.5, 0, 1), 0), "df > 0.5"),
        (lambda: js.lpm_score(js.StudentT(1, 0, 1), 0, weight=BOX), "df > 1"),
        (
            lambda: js.lpm_level_set_score(
                js.MultivariateStudentT(2, [0, 0], COV), [0, 0], level=1, weight=BOX
            ),
            "0.8",
        ),
        (
            lambda: js.lpm_score(
                js.Normal(0, 1), 0, weight=js.weights.Density(js.StudentT(2, 0, 1))
            ),
            "df > 2",
        ),
    ],
)
def test_a_score_that_a_heavy_tail_makes_infinite_raises_an_error(score, need):
    with pytest.raises(ValueError, match=f"too heavy.*{need}"):
        score()


def test_a_traced_tail_that_is_too_heavy_is_nan_alone():
    def loss(df):
        return jnp.nansum(values := js.crps(js.StudentT(df, 0, 1), 0.3)), values

    gradient, values = jax.jit(jax.grad(loss, has_aux=True))(np.array([0.4, 3.0]))
    assert np.isnan(values[0])
    assert gradient[0] == 0 > gradient[1]


@pytest.mark.parametrize("kernel", [js.kernels.Ramp(1), js.kernels.Gaussian(0.3)], ids=repr)
def test_the_t_is_its_copula_between_its_margins(kernel):
    """One is a scale mixture of normals, and the other a table of its CDF."""
    z = np.array([[-3, -4], [0.3, -0.8], [2, 6.0]])
    joint = js.Joint(js.copulas.StudentT(0.5, 4.5), [js.StudentT(4.5, 0, 1)] * 2)
    got, wanted = (
        js.convolve(f, z, kernel=kernel) for f in (joint, js.MultivariateStudentT(4.5, [0, 0], COV))
    )
    np.testing.assert_allclose(got, wanted, rtol=1e-6, atol=1e-8)
