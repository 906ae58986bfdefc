"""Special functions, root finders and look-ups, against mpmath and SciPy."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import jaxscore as js
from jaxscore.runtime.operations import count_reached
from jaxscore.special import normal
from jaxscore.special.roots import find_root
from tests import oracle
from tests.helpers import running_example


def _standard(rho):
    rho = np.asarray(rho)[..., None, None]
    return js.MultivariateNormal(np.zeros(2), np.eye(2) + rho * (1 - np.eye(2)))


def _exact_cdf(a, b, rho):
    with mpmath.workdps(25):
        s = mpmath.sqrt(1 - mpmath.mpf(rho) ** 2)
        knots = sorted(
            {-40, a, *(k for k in (b / rho - 8 * s, b / rho, b / rho + 8 * s, 0) if -40 < k < a)}
        )
        return float(mpmath.quad(lambda x: mpmath.npdf(x) * mpmath.ncdf((b - rho * x) / s), knots))


@pytest.mark.parametrize(
    "rho", [-0.999999, -0.95, -0.72, -0.7, 0.1, 0.5, 0.7, 0.72, 0.95, 0.999999]
)
def test_bivariate_cdf_against_mpmath(rho):
    z = np.array([[0, 0], [1.3, 1.29], [-2, 1.9], [-4, -3], [6, -0.3]])
    exact = [_exact_cdf(a, b, rho) for a, b in z]
    np.testing.assert_allclose(_standard(rho).cdf(z), exact, rtol=0, atol=2e-15)


def test_bivariate_cdf_in_a_batch_of_weak_and_strong_correlations():
    rho, z = np.linspace(-0.99, 0.99, 67), np.random.default_rng(0).normal(0, 2, (500, 1, 2))
    exact = np.stack([oracle.bivariate_cdf(*z[:, 0].T, one) for one in rho], 1)
    np.testing.assert_allclose(_standard(rho).cdf(z), exact, rtol=0, atol=5e-15)


def test_bivariate_cdf_at_the_origin_and_at_infinity():
    z = np.array([[0, 0], [0, np.inf], [-np.inf, 0], [np.inf, np.inf]])
    np.testing.assert_allclose(running_example().cdf(z), [1 / 3, 0.5, 0, 1], atol=1e-15)
    slope = jax.jacrev(lambda forecast: forecast.cdf(z))(running_example())
    np.testing.assert_allclose(2 * slope.cov[:, 0, 1], [0.183776, 0, 0, 0], atol=1e-6)
    assert np.isfinite(slope.cov).all()


@pytest.mark.parametrize("order", [1, 2, 3])
def test_bivariate_partial_moments(order):
    forecast = js.MultivariateNormal([0.2, -0.1], [[0.8, -0.5], [-0.5, 1.5]])
    density, z = stats.multivariate_normal(forecast.loc, forecast.cov), np.array([0.7, -0.6])
    (x, dx), (v, dv) = (oracle.panels(np.linspace(-12, end, 30)) for end in z)
    values = density.pdf(np.stack(np.meshgrid(x, v, indexing="ij"), -1))
    exact = (dx * (z[0] - x) ** order) @ values @ (dv * (z[1] - v) ** order)
    got = js.convolve(forecast, z[None], kernel=js.kernels.Ramp(order))
    np.testing.assert_allclose(got, exact / math.factorial(order) ** 2, rtol=1e-12)


@pytest.mark.parametrize("x", [-8.0, -3.0, -1.5625, -1.25, 2.0])
def test_float32_partial_moments_keep_their_digits_in_the_tail(x):
    got = normal.lower_moments(jnp.float32(x), jnp.float32(1), 4)
    for k, value in enumerate(got):
        exact = integrate.quad(lambda t, k=k: t**k * oracle.phi(x - t), 0, 20, epsabs=0)[0]
        np.testing.assert_allclose(value, exact / math.factorial(k), rtol=2e-5)


@pytest.mark.parametrize(
    ("a", "b"), [(1, 1 + 2**-20), (7, 8), (-8, -7), (2, -1), (900, 50), (-50, -900), (0, np.inf)]
)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_normal_mass_on_short_far_and_reversed_intervals(a, b, dtype, rtol):
    with mpmath.workdps(40):
        exact = float(mpmath.ncdf(b) - mpmath.ncdf(a))
    got = normal.mass(*(jnp.asarray(v, dtype) for v in (a, b, 0, 1)))
    np.testing.assert_allclose(got, exact, rtol=rtol, atol=1e-300)


def test_root_finder_on_a_curve_a_step_and_a_plateau():
    def fn(x):
        plateau = jnp.minimum(x[2] - 1, 0) + jnp.maximum(x[2] - 4, 0)
        return jnp.stack([x[0] ** 3 - 2, jnp.where(x[1] >= 0.3, 1.0, -1.0), plateau])

    roots = find_root(fn, jnp.full(3, -5.0), jnp.full(3, 9.0))
    np.testing.assert_allclose(roots, [2 ** (1 / 3), 0.3, 1], rtol=1e-14)


@pytest.mark.parametrize("size", [3, 40, 500])
def test_counting_knots(size):
    knots = np.sort(np.random.default_rng(0).normal(size=size))
    x = np.concatenate([knots[:3], np.linspace(-4, 4, 50)])
    np.testing.assert_array_equal(
        count_reached(jnp.asarray(knots), jnp.asarray(x)), np.searchsorted(knots, x, side="right")
    )
