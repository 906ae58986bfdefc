"""Copulas against published values, and against mpmath over their whole ranges."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxscore as js
from jaxscore.copulas import Clayton, Frank, Gaussian, Gumbel, Independence, Rotated, StudentT

pytestmark = pytest.mark.slow

SIDE = [1e-12, 1e-4, 0.3, 0.5, 0.97, 1 - 2.0**-30]
U = np.array(list(itertools.product(SIDE, SIDE)))

FORMULAS = {
    Clayton: lambda u, v, t: (u**-t + v**-t - 1) ** (-1 / t),
    Gumbel: lambda u, v, t: mp.exp(-(((-mp.log(u)) ** t + (-mp.log(v)) ** t) ** (1 / t))),
    Frank: lambda u, v, t: -mp.log1p(mp.expm1(-t * u) * mp.expm1(-t * v) / mp.expm1(-t)) / t,
}
THETAS = {
    Clayton: [0, 1e-9, 0.02, 2, 30, 1000],
    Gumbel: [1, 1 + 1e-9, 1.02, 2, 30, 1000],
    Frank: [0, 1e-9, -0.3, 5, -80, 700],
}


def _turned(formula, degrees):
    return {
        0: formula,
        90: lambda u, v, t: v - formula(1 - u, v, t),
        180: lambda u, v, t: u + v - 1 + formula(1 - u, 1 - v, t),
        270: lambda u, v, t: u - formula(u, 1 - v, t),
    }[degrees]


def _value_and_gradient(method, make):
    def both(theta, u):
        return jax.jvp(lambda t: getattr(make(t), method)(u), (theta,), (jnp.ones_like(theta),))

    return jax.jit(both)


def _exact(fn, theta, points):
    """Return values and gradients from just above theta, where the formula is defined."""
    with mp.workdps(420):
        step = mp.mpf(10) ** -30
        rows = [
            [fn(mp.mpf(u), mp.mpf(v), mp.mpf(theta) + k * step) for k in (1, 2)] for u, v in points
        ]
        return np.array([[float(a), float((b - a) / step)] for a, b in rows]).T


def test_published_values():
    """The values come from the R package copula, by way of statsmodels' tests."""
    for copula, wanted in [
        (Clayton(2), 0.485954322440435),
        (Gumbel(2), 0.4960348880595387),
        (Frank(2), 0.4710805107852225),
    ]:
        np.testing.assert_allclose(copula.cdf([0.5, 0.9]), wanted, rtol=1e-14)
    u = [0.33706249, 0.6075078]
    np.testing.assert_allclose(Gaussian(0.8).cdf(u), 0.31906854, atol=1e-8)
    np.testing.assert_allclose(StudentT(0.8, 2).cdf(u), 0.31140349, atol=1e-8)
    np.testing.assert_allclose(Frank(80).cdf([0.5, 0.5]), 0.49133566, atol=1e-8)
    assert abs(Gumbel(1).log_prob([0.3, 0.8])) < 1e-15


@pytest.mark.parametrize(
    ("family", "degrees"),
    [
        (Clayton, 0),
        (Gumbel, 0),
        (Frank, 0),
        (Clayton, 90),
        (Gumbel, 270),
        (Clayton, 180),
        (Gumbel, 180),
        (Frank, 90),
    ],
)
def test_the_cdf_and_its_gradient_over_the_whole_range(family, degrees):
    ours = _value_and_gradient("cdf", lambda theta: Rotated(family(theta), degrees))
    for theta in THETAS[family]:
        value, grad = _exact(_turned(FORMULAS[family], degrees), theta, U)
        got = ours(jnp.float64(theta), U)
        np.testing.assert_allclose(got[0], value, rtol=1e-10, atol=1e-290)
        assert (np.abs(got[1] - grad) <= 1e-8 * np.abs(grad) + 1e-13 * U.min(1)).all(), theta


def _log_density(family):
    def clayton(u, v, t):
        total = u**-t + v**-t - 1
        return mp.log1p(t) - (1 + t) * mp.log(u * v) - (2 + 1 / t) * mp.log(total)

    def gumbel(u, v, t):
        x, y = -mp.log(u), -mp.log(v)
        a = (x**t + y**t) ** (1 / t)
        return x + y - a + (t - 1) * mp.log(x * y) + (1 - 2 * t) * mp.log(a) + mp.log(a + t - 1)

    def frank(u, v, t):
        rest = mp.expm1(-t) + mp.expm1(-t * u) * mp.expm1(-t * v)
        return mp.log(-t * mp.expm1(-t) / rest**2) - t * (u + v)

    return {Clayton: clayton, Gumbel: gumbel, Frank: frank}[family]


@pytest.mark.parametrize("family", FORMULAS)
def test_the_density_and_its_gradient_over_the_whole_range(family):
    mixed = mp.diff(lambda u, v: FORMULAS[family](u, v, 2), (0.3, 0.6), (1, 1))
    assert abs(mp.log(mixed) - _log_density(family)(0.3, 0.6, mp.mpf(2))) < 1e-12
    ours = _value_and_gradient("log_prob", family)
    for theta in THETAS[family]:
        value, grad = _exact(_log_density(family), theta, U)
        got = ours(jnp.float64(theta), U)
        np.testing.assert_allclose(got[0], value, rtol=1e-11, atol=1e-11)
        np.testing.assert_allclose(got[1], grad, rtol=1e-9, atol=1e-9)


def _conditional_integral(u, v, rho, df):
    """Return ∫ P(V ≤ v | U = s) ds up to the smaller argument, over log s."""
    u, v = min(u, v), max(u, v)
    law = stats.norm() if df is None else stats.t(df)
    b, residual = law.ppf(v), np.sqrt(1 - rho**2)

    def given(t):
        s = u * np.exp(-t)
        if df is None:
            return s * special.ndtr((b - rho * special.ndtri(s)) / residual)
        a = special.stdtrit(df, s)
        return s * special.stdtr(
            df + 1, (b - rho * a) / residual * np.sqrt((df + 1) / (df + a * a))
        )

    points = [1e-9, 1e-7, 1e-5, 1e-3, 0.1, 1, 5]
    return integrate.quad(given, 0, 40, points=points, epsabs=0, epsrel=1e-10, limit=500)[0]


@pytest.mark.parametrize("rho", [-0.9, 0.0, 0.3, 0.95, 0.9999])
def test_the_gaussian_cdf_keeps_its_digits_in_the_tails(rho):
    wanted = [_conditional_integral(u, v, rho, None) for u, v in U]
    np.testing.assert_allclose(Gaussian(rho).cdf(U), wanted, rtol=1e-8)


@pytest.mark.parametrize(("rho", "df"), [(-0.9, 4.5), (0, 0.5), (0.3, 1), (0.6, 30), (0.999, 4.5)])
def test_the_t_cdf(rho, df):
    wanted = np.array([_conditional_integral(u, v, rho, df) for u, v in U])
    np.testing.assert_allclose(StudentT(rho, df).cdf(U), wanted, rtol=0, atol=1e-8)
    np.testing.assert_allclose(StudentT(rho, df).cdf(U), wanted, rtol=1e-6)


@pytest.mark.parametrize("df", [0.7, 4.5, 1e3, np.inf])
def test_elliptical_densities_in_three_variables(df):
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    u = np.column_stack([U, U[::-1, 0]])
    if df == np.inf:
        x = special.ndtri(u)
        wanted = stats.multivariate_normal(cov=matrix).logpdf(x) - stats.norm.logpdf(x).sum(1)
        np.testing.assert_allclose(Gaussian.from_correlation(matrix).log_prob(u), wanted, atol=1e-9)
    else:
        x = special.stdtrit(df, u)
        wanted = stats.multivariate_t(shape=matrix, df=df).logpdf(x) - stats.t.logpdf(x, df).sum(1)
    np.testing.assert_allclose(StudentT.from_correlation(matrix, df).log_prob(u), wanted, atol=1e-8)


EXTREME = {
    "Clayton": Clayton([0, 1e-30, 1, 1e4]),
    "Gumbel": Rotated(Gumbel([1, 1 + 1e-6, 2, 1e4]), 180),
    "Frank": Frank([0, 1e-30, -1e4, 1e4]),
    "Gaussian": Gaussian([0, -0.999999, 0.5, 0.999999]),
    "StudentT": StudentT([0, -0.999999, 0.5, 0.999999], [0.1, 1, 1e30, 4]),
}


@pytest.mark.release
@pytest.mark.parametrize("name", EXTREME)
def test_float32_is_finite_with_its_gradient_and_has_uniform_margins(name):
    side = [0, 1e-30, 1e-6, 0.3, 1 - 1e-6, 1]
    u = np.array(list(itertools.product(side, side)), np.float32)[:, None]
    copula = jax.tree.map(jnp.float32, EXTREME[name])

    def total(copula):
        value, log_density = copula.cdf(u), copula.log_prob(u)
        return value.sum() + log_density[7:11].sum(), (value, log_density)

    gradients, (value, log_density) = jax.jit(jax.grad(total, has_aux=True))(copula)
    assert value.dtype == np.float32
    assert all(np.isfinite(a).all() for a in (log_density, *jax.tree.leaves(gradients)))
    edge = ((u == 0) | (u == 1)).any(-1)[:, 0]
    assert np.abs(value - u.min(-1))[edge].max() < 1e-6


@pytest.mark.parametrize(
    "copula",
    [
        Clayton([0, 0.5, 80]),
        Rotated(Gumbel([1, 2, 80]), 90),
        Frank([0, -5, 200]),
        Gaussian([0, -0.5, 0.99]),
        StudentT([0, -0.5, 0.99], [0.5, 4, 100]),
        Independence(),
    ],
    ids=lambda copula: type(copula).__name__,
)
def test_draws_follow_the_cdf(copula):
    draws = np.asarray(copula.sample(jax.random.key(0), 40_000))
    assert draws.shape == (40_000, *copula.batch_shape, 2)
    u = np.array([[0.05, 0.05], [0.3, 0.6], [0.9, 0.2], [0.95, 0.95], [1, 0.4]])
    u = u[:, None] if copula.batch_shape else u
    wanted = copula.cdf(u)
    shares = (draws[:, None] <= u[None]).all(-1).mean(0)
    assert (np.abs(shares - wanted) <= 4 * np.sqrt(wanted * (1 - wanted) / 40_000) + 1e-5).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Clayton(-0.1), "at least 0"),
        (lambda: Gumbel(0.5), "at least 1"),
        (lambda: Frank(np.inf), "finite"),
        (lambda: Gaussian(1), "strictly between"),
        (lambda: Gaussian(np.eye(3)), "from_correlation"),
        (lambda: StudentT(0.5, 0), "df must be positive"),
        (lambda: Gaussian.from_correlation(2 * np.eye(3)), "ones on its diagonal"),
        (lambda: Gaussian.from_correlation([1, 0.5]), r"\(\.\.\., d, d\)"),
        (lambda: Rotated(Clayton(1), 45), "0, 90, 180 and 270"),
        (lambda: Clayton(1).cdf([0.5, 1.5]), "between 0 and 1"),
        (lambda: Gaussian(0.5).cdf([0.5] * 3), r"\(\.\.\., 2\)"),
        (lambda: js.Joint(Gaussian(0.5), [js.Normal(0, 1)] * 3), "from_correlation"),
        (lambda: js.Joint(Clayton([1, 2]), [js.Normal([0, 1, 2], 1)] * 2), "do not broadcast"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_bad_traced_parameter_is_nan_alone():
    np.testing.assert_allclose(
        jax.jit(lambda theta: Clayton(theta).cdf([0.5, 0.5]))(np.array([0.0, -1.0])), [0.25, np.nan]
    )


def test_pseudo_observations_are_mean_ranks():
    x = np.array([[3, 1.0], [1, np.nan], [3, -2], [2, 5]])
    wanted = [[3.5 / 5, 2 / 4], [1 / 5, np.nan], [3.5 / 5, 1 / 4], [2 / 5, 3 / 4]]
    for ranks in (js.copulas.pseudo_observations, jax.jit(js.copulas.pseudo_observations)):
        np.testing.assert_allclose(ranks(x), wanted, rtol=1e-15)
        assert ranks(np.float32(x)).dtype == np.float32
    with pytest.raises(ValueError, match=r"\(T, d\)"):
        js.copulas.pseudo_observations([1, 2])
