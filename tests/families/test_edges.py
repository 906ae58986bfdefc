"""Valid input at the edges: ends of supports, remote ends, point masses and very heavy tails."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.families import oracle
from tests.helpers import release

pytestmark = pytest.mark.slow

PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 2e-4)])


def in_type(dtype, forecast):
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), forecast)


def pareto(xi):
    return js.GeneralizedPareto(xi, 0, 1)


@PRECISIONS
@pytest.mark.parametrize(
    ("make", "options", "wanted"),
    [
        # The integral of S² for a generalised Pareto distribution is 1 / (2 − xi).
        (lambda: js.Censored(pareto(1.9), low=0), {}, 10),
        (lambda: js.Truncated(pareto(1.9), low=0), {}, 10),
        (lambda: pareto(1.9), {"weight": js.weights.Lebesgue(low=0)}, 10),
        (lambda: js.Mixture([1, 1], js.GeneralizedPareto([1.7, 1.7], 0, 1)), {}, 1 / 0.3),
        (lambda: js.Censored(js.StudentT(0.52, 0, 1), low=0), {}, 2.689),
    ],
)
def test_a_tail_that_is_nearly_too_heavy(make, options, wanted, dtype, rtol):
    if wanted == 2.689:  # by symmetry, half the closed form
        wanted = js.crps(js.StudentT(0.52, 0, 1), 0) / 2
        assert wanted == pytest.approx(2.689, abs=5e-4)
    np.testing.assert_allclose(js.crps(in_type(dtype, make()), dtype(0), **options), wanted, rtol)


def _beyond_in_logs(fn, start):
    return float(
        mp.quad(lambda t: fn(start + mp.expm1(t)) * mp.exp(t), [0, 1, 10, 100, 1000, 5000])
    )


def _survival(z):
    """Return 1 − F for a mixture of two Pareto tails whose indices are close."""
    return 0.3 * (1 + mp.mpf(1.9) * z) ** (-1 / mp.mpf(1.9)) + 0.7 * (1 + mp.mpf(1.75) * z) ** (
        -1 / mp.mpf(1.75)
    )


@PRECISIONS
@pytest.mark.parametrize("count", [1, 200])
def test_a_mixture_of_heavy_tails_against_few_or_many_observations(count, dtype, rtol):
    forecast = in_type(dtype, js.Mixture([0.3, 0.7], js.GeneralizedPareto([1.9, 1.75], 0, 1)))
    wanted = mp.quad(lambda z: (1 - _survival(z)) ** 2, [0, 1, 3])
    wanted += _beyond_in_logs(lambda z: _survival(z) ** 2, 3)
    np.testing.assert_allclose(js.crps(forecast, np.full(count, 3, dtype)), float(wanted), rtol)


@PRECISIONS
def test_many_observations_of_one_heavy_tail_under_a_threshold(dtype, rtol):
    y = np.geomspace(0.1, 1e4, 200).astype(dtype)
    got = js.crps(in_type(dtype, pareto(1.8)), y, weight=js.weights.Lebesgue(low=0))
    np.testing.assert_allclose(got, js.crps(pareto(1.8), np.float64(y)), rtol)


def test_the_gradient_in_a_nearly_too_heavy_tail():
    gradient = jax.grad(lambda xi: js.crps(js.Censored(pareto(xi), low=0), 0.0))(1.9)
    np.testing.assert_allclose(gradient, 1 / 0.1**2, rtol=1e-6)


@PRECISIONS
def test_a_divergence_between_heavy_tails(dtype, rtol):
    first, second = (in_type(dtype, js.GeneralizedPareto(1.9, 0, s)) for s in (1, 2))
    xi = mp.mpf(1.9)
    wanted = _beyond_in_logs(
        lambda z: ((1 + xi * z) ** (-1 / xi) - (1 + xi * z / 2) ** (-1 / xi)) ** 2, 0
    )
    np.testing.assert_allclose(
        js.divergence(first, second, kernel=js.kernels.Heaviside()), wanted, rtol
    )


@pytest.mark.parametrize("dtype", [release(np.float64), np.float32])
def test_a_partial_moment_that_is_nearly_too_heavy(dtype):
    df = mp.mpf(1.6)

    def moment(depth):
        density = (1 + depth**2 / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(df / 2, 0.5))
        return (df + depth**2) / (df - 1) * density - depth * oracle.cdf(
            "SkewStudentT", (df, 1, 0, 1)
        )(-depth)

    got = js.lpm_score(
        in_type(dtype, js.StudentT(1.6, 0, 1)), dtype(0), weight=js.weights.Lebesgue(high=0)
    )
    np.testing.assert_allclose(got, _beyond_in_logs(lambda z: moment(z) ** 2, 0), 1e-4)


def test_a_pool_of_heavy_tails():
    experts, y = [js.StudentT(0.55, 0, 1), js.StudentT(0.6, 1, 3)], np.array([0.3, 2.0, -1.0])
    pool = js.combine(experts, y, kernel=js.kernels.Heaviside())
    for weights in (pool.weights, np.array([1.0, 0])):
        score = weights @ pool.gram @ weights + pool.linear @ weights
        np.testing.assert_allclose(score, js.crps(js.Mixture(weights, experts), y).mean(), 1e-6)


@pytest.mark.parametrize("family", [js.Normal, js.Logistic])
@pytest.mark.parametrize(
    ("loc", "scale", "low", "high", "y"),
    [
        (0, 1e7, 0, 1, 0.3),
        (3e3, 1e3, 0, 100, 150),
        (0, 1, -0.13, 0.13, 0.1),
        (-5e7, 1e7, 0, np.inf, 0.3),
        (6e7, 1e7, -np.inf, 0, 0),
        (-3, 1, 0, np.inf, 0),
    ],
)
def test_a_censored_forecast_in_float32(family, loc, scale, low, high, y):
    def cdf(z):
        standard = (z - loc) / scale
        return (
            0
            if z < low
            else 1
            if z >= high
            else (mp.ncdf if family is js.Normal else mp.sigmoid)(standard)
        )

    wanted = oracle.crps(
        cdf, y, [low, high, loc - 40 * scale, loc + 40 * scale, y - scale, y + scale]
    )
    forecast = in_type(np.float32, js.Censored(family(loc, scale), low, high))
    np.testing.assert_allclose(
        js.crps(forecast, np.float32(y)), wanted, rtol=1e-3 if wanted < 1e-6 * scale else 2e-5
    )


@pytest.mark.parametrize(
    ("make", "parameters", "ends"),
    [
        (js.GeneralizedExtremeValue, (-0.5, 0, 1), [2]),
        (js.GeneralizedExtremeValue, (-0.25, 0, 1), [4]),
        (js.GeneralizedExtremeValue, (-2, 0, 1), [0.5]),
        (js.GeneralizedExtremeValue, (0.5, 0, 1), [-2]),
        (js.GeneralizedPareto, (-0.5, 0, 1), [0, 2]),
        (js.Uniform, (1, 3), [1, 3]),
        (js.Beta, (2, 1.5, 1, 3), [1, 3]),
        (js.Gamma, (1.5, 2, 1), [1]),
        (js.Exponential, (2,), [0]),
        (js.Weibull, (1.5, 2), [0]),
        (js.LogNormal, (0, 0.5), [0]),
        (js.LogLogistic, (0, 0.5), [0]),
        (lambda m, s, a, b: js.Truncated(js.Normal(m, s), a, b), (0, 1, -1, 2), [-1, 2]),
        release(lambda m, s, a, b: js.Truncated(js.Laplace(m, s), a, b), (0, 1, -1, 2), [-1, 2]),
    ],
)
def test_gradients_at_the_ends_of_a_support(make, parameters, ends):
    score = jax.jit(jax.vmap(jax.value_and_grad(lambda a: js.crps(make(*a[:-1]), a[-1]))))
    steps = 1e-8 * np.eye(len(parameters) + 1)
    for end in ends:
        point = np.array([*parameters, end], float)
        values, gradients = score(np.concatenate([point[None], point + steps, point - steps]))
        ahead, behind = values[1:].reshape(2, -1)
        np.testing.assert_allclose(gradients[0], (ahead - behind) / 2e-8, atol=2e-4)


def test_the_gradient_at_the_upper_end_of_a_gev():
    gradient = jax.grad(lambda a: js.crps(js.GeneralizedExtremeValue(*a), 2))(
        jnp.array([-0.5, 0, 1])
    )
    np.testing.assert_allclose(gradient, [-0.670, -1, -0.747], atol=5e-4)


@PRECISIONS
def test_a_gev_with_a_very_short_tail(dtype, rtol):
    xi, y = np.array([(a, b) for a in (-0.6, -3, -5, -12) for b in (-30, 0, 0.05, 4)], dtype).T
    # Measured in t = −log F(z), whose density is e^−t.
    wanted = []
    for a, z in zip(-np.float64(xi), np.float64(y), strict=True):
        t = max(1 - a * z, 0) ** (1 / a)
        below = mp.quad(lambda s, a=a: mp.exp(-2 * s) * s ** (a - 1), [t, t + 10, t + 100])
        above = mp.quad(lambda s, a=a: mp.expm1(-s) ** 2 * s ** (a - 1), np.linspace(0, t, 9))
        wanted.append(float(below + above) + max(z - 1 / a, 0))
    np.testing.assert_allclose(js.crps(js.GeneralizedExtremeValue(xi, 0, 1), y), wanted, rtol)
    assert wanted[9] == pytest.approx(0.7743, abs=1e-4)


@PRECISIONS
@pytest.mark.parametrize("depth", [50, 1e4, 1e8])
def test_a_normal_truncated_far_out(depth, dtype, rtol):
    forecast, y = in_type(dtype, js.Truncated(js.Normal(-depth, 1), low=0)), dtype(1 / depth)
    with mp.workdps(60):
        mass = mp.ncdf(-mp.mpf(depth))

        def cdf(z):
            return 1 - mp.ncdf(-(depth + mp.mpf(z))) / mass

        cuts = [mp.mpf(float(y)) * k for k in (1, 3, 10, 60)]
        crps = mp.quad(lambda z: cdf(z) ** 2, [0, cuts[0]]) + mp.quad(
            lambda z: (1 - cdf(z)) ** 2, cuts
        )
        wanted = [float(a) for a in (crps, -mp.log(mp.npdf(depth + cuts[0]) / mass), cdf(cuts[0]))]
    got = js.crps(forecast, y), js.log_score(forecast, y), forecast.cdf(y)
    np.testing.assert_allclose(got, wanted, rtol)


@PRECISIONS
def test_the_log_mass_of_a_remote_censoring_point(dtype, rtol):
    forecast = in_type(dtype, js.Censored(js.Normal(3, 1e-4), 0))
    np.testing.assert_allclose(js.log_score(forecast, dtype(0)), -stats.norm.logcdf(-3e4), rtol)
    gumbel = in_type(dtype, js.Censored(js.GeneralizedExtremeValue(0, 30, 1), 0))
    np.testing.assert_allclose(js.log_score(gumbel, dtype(0)), np.exp(30), rtol)


@PRECISIONS
@pytest.mark.parametrize("make", [js.Poisson, lambda mean: js.NegativeBinomial(mean, 2)])
def test_a_count_with_a_mean_of_zero_is_a_point_mass(make, dtype, rtol):
    forecast, y = make(dtype(0)), np.array([-1, 0, 0.5, 3], dtype)
    np.testing.assert_allclose(js.crps(forecast, y), np.abs(y), atol=1e-20)
    np.testing.assert_array_equal(js.log_score(forecast, y), [np.inf, 0, np.inf, np.inf])
    np.testing.assert_array_equal(forecast.cdf(y), y >= 0)
    assert not forecast.sample(jax.random.key(0), 5).any()
    # With a small mean m, P(X = 1) is m, which moves the score of y ≥ 1 by −2 m.
    gradient = jax.jacobian(lambda mean: js.crps(make(mean), y[1::2]))(dtype(0))
    np.testing.assert_allclose(gradient, [0, -2], atol=rtol)
    with pytest.raises(ValueError, match="not negative"):
        make(-1e-9)


@pytest.mark.parametrize(
    ("family", "peer"),
    [
        (js.Poisson, lambda y: stats.poisson.pmf(y, 3)),
        (js.Exponential, lambda y: (y > 0) * stats.expon.pdf(y, scale=3)),
    ],
)
def test_the_log_score_of_a_zero_inflated_forecast(family, peer):
    def score(w, y):
        return js.log_score(js.Mixture(jnp.stack([w, 1 - w]), [js.Ensemble([0]), family(3)]), y)

    y = np.array([0.0, 1, 4])
    probability = 0.3 * (y == 0) + 0.7 * peer(y)
    np.testing.assert_allclose(score(0.3, y), -np.log(probability))
    np.testing.assert_allclose(jax.jacobian(score)(0.3, y), (peer(y) - (y == 0)) / probability)


def test_a_zero_inflated_count_can_be_fitted():
    rng = np.random.default_rng(0)
    y = rng.poisson(3, 2000) * (rng.uniform(size=2000) > 0.3)
    start = js.Mixture([1, 1], [js.Ensemble([0]), js.Poisson(1)])
    found = js.fit(start, y, score=js.log_score)
    rate = float(found.forecast.components[1].rate)
    assert found.converged
    np.testing.assert_allclose(rate / -np.expm1(-rate), y[y > 0].mean(), rtol=1e-5)
