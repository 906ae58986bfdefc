"""The exact energy score of normals and their mixtures, against closed forms and quadrature."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxscore as js
from jaxscore.runtime.platforms import tracing_for
from tests.helpers import assert_slope_matches_differences, computed_by, exhaustive, release

RNG = np.random.default_rng(28)
EXPONENTS = [1.0, release(0.3), release(1.9), exhaustive(0.02), exhaustive(1.999)]


def _spherical_moment(dim, scale, distance, exponent):
    """Return E‖Z‖^β for Z ~ N(m, scale² I) with ‖m‖ = distance, a noncentral chi moment."""
    central = (2**0.5 * scale) ** exponent * special.poch(dim / 2, exponent / 2)
    return central * special.hyp1f1(-exponent / 2, dim / 2, -((distance / scale) ** 2) / 2)


def _moment(root, mean, exponent):
    """Return E‖Z‖^β for Z ~ N(mean, root root′), by an SVD and adaptive quadrature."""
    vectors, deviations, _ = np.linalg.svd(root)
    unit = np.sqrt((root**2).sum() + mean @ mean)
    variances, squares = (deviations / unit) ** 2, (mean @ vectors / unit) ** 2
    a = exponent / 2

    def integrand(log_t):
        t = np.exp(log_t)
        log_phi = -(np.log1p(2 * t * variances) / 2 + t * squares / (1 + 2 * t * variances)).sum()
        return (np.expm1(-t) - np.expm1(log_phi)) * t**-a

    ends = {"points": [-10, 0, 5, 15, 30], "epsabs": 1e-11, "epsrel": 1e-11, "limit": 200}
    excess = integrate.quad(integrand, -30, 70, **ends)[0]
    return unit**exponent * (1 + a / special.gamma(1 - a) * excess)


def _expected(probs, locs, roots, y, exponent):
    parts = list(zip(probs / np.sum(probs), locs, roots, strict=True))
    value = sum(p * _moment(root, loc - y, exponent) for p, loc, root in parts)
    for p, loc, root in parts:
        for q, other_loc, other in parts:
            value -= p * q * _moment(np.hstack([root, other]), loc - other_loc, exponent) / 2
    return value


def _of_one(locs, roots, y, exponent):
    cases = zip(locs, roots, y, strict=True)
    return [_expected(np.ones(1), [loc], [root], one, exponent) for loc, root, one in cases]


def _hard_cases(dim, count=24):
    """Return means, Cholesky factors down to rank one, and y near, far from and at the mean."""
    lower = np.tril(RNG.normal(size=(count, dim, dim)), -1) + np.eye(dim)
    decades = RNG.choice([0, 2, 8, 30], (count, 1, 1))
    lower[..., 1:] *= 10.0 ** -(decades * RNG.uniform(0.3, 1, (count, 1, dim - 1)))
    lower[0] = np.eye(dim)
    loc = RNG.normal(size=(count, dim))
    along = (lower @ RNG.normal(size=(count, dim, 1)))[..., 0]
    anywhere = RNG.normal(size=(count, dim)) * 10 ** RNG.uniform(-6, 6, (count, 1))
    return loc, lower, loc + np.choose(np.arange(count)[:, None] % 3, [0 * loc, along, anywhere])


@pytest.mark.parametrize("exponent", EXPONENTS)
@pytest.mark.parametrize("dim", [4, release(2), exhaustive(1), exhaustive(50)])
def test_singular_and_ill_conditioned_covariances(dim, exponent):
    loc, lower, y = _hard_cases(dim)
    wanted = np.array(_of_one(loc, lower, y, exponent))
    for unit in (1.0, 2.0**-500, 2.0**500):
        forecast = js.MultivariateNormal.from_cholesky(unit * loc, unit * lower)
        got = js.energy_score(forecast, unit * y, exponent=exponent)
        np.testing.assert_allclose(got, unit**exponent * wanted, rtol=1e-7)


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_equal_eigenvalues_against_the_noncentral_chi(exponent):
    y = np.outer([0, 0.1, 1, 30], [2, 3, 6]) / 7

    def exact(scale):
        spread = _spherical_moment(3, 2**0.5 * scale, 0, exponent)
        return _spherical_moment(3, scale, np.linalg.norm(y, axis=1), exponent) - spread / 2

    def ours(scale):
        forecast = js.MultivariateNormal(np.zeros(3), scale**2 * np.eye(3))
        return js.energy_score(forecast, y, exponent=exponent)

    value, slope = jax.jit(lambda scale: jax.jvp(ours, (scale,), (1.0,)))(1.3)
    np.testing.assert_allclose(value, exact(1.3), rtol=1e-8)
    np.testing.assert_allclose(slope, (exact(1.3001) - exact(1.2999)) / 2e-4, atol=1e-7)


@pytest.mark.release
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_extreme_scales_keep_their_gradients(dtype):
    loc, lower, y = (a.astype(dtype) for a in _hard_cases(4, 12))
    lower = np.where(np.eye(4) > 0, np.maximum(lower, 1e-8), lower).astype(dtype)

    @jax.jit
    @jax.grad
    def gradient(parameters, y):
        return js.energy_score(js.MultivariateNormal.from_cholesky(*parameters), y).sum()

    def at(unit):
        return np.hstack([a.ravel() for a in gradient((unit * loc, unit * lower), unit * y)])

    power = np.finfo(dtype).maxexp * 5 // 8
    for unit in (2.0**power, 2.0**-power):
        np.testing.assert_allclose(at(unit), at(1.0), atol=2e-3, equal_nan=False)
    got = js.energy_score(js.MultivariateNormal.from_cholesky(loc, lower), y)
    assert got.dtype == dtype
    np.testing.assert_allclose(got, _of_one(*(a.astype(float) for a in (loc, lower, y)), 1), 1e-4)


@pytest.mark.parametrize("exponent", EXPONENTS)
def test_low_rank_normals(exponent):
    loc, factor = RNG.normal(size=(24, 9)), RNG.normal(size=(24, 9, 3))
    factor[::4, :, 2] = factor[::4, :, 0]
    factor[1::8] = factor[1::8, :, :1]
    scale = 10 ** -(RNG.choice([0, 3, 12, 40], (24, 1)) * RNG.uniform(0, 1, (24, 9)))
    scale[:6] = 1e-30
    along = (factor @ RNG.normal(size=(24, 3, 1)))[..., 0]
    y = loc + np.choose(np.arange(24)[:, None] % 3, [0 * loc, along, 50 * loc])
    roots = np.concatenate([factor, scale[..., None] * np.eye(9)], -1)
    wanted = np.array(_of_one(loc, roots, y, exponent))
    for unit in (1.0, 2.0**-500, 2.0**500):
        forecast = js.LowRankNormal(unit * loc, unit * factor, unit * scale)
        got = js.energy_score(forecast, unit * y, exponent=exponent)
        np.testing.assert_allclose(got, unit**exponent * wanted, rtol=1e-7)


def _mixture(kinds, weights, loc, factor, scale):
    """Return a mixture and its components' roots. A kind is a rank, or None for a full matrix."""
    roots = [jnp.hstack([factor[k, :, :rank], jnp.diag(scale[k])]) for k, rank in enumerate(kinds)]
    components = [
        js.MultivariateNormal(loc[k], roots[k] @ roots[k].T)
        if rank is None
        else js.LowRankNormal(loc[k], factor[k, :, :rank], scale[k])
        for k, rank in enumerate(kinds)
    ]
    return js.Mixture(weights, components), roots


@pytest.mark.parametrize(
    "kinds", [release([None] * 4), release([1, 2, 2]), exhaustive([None, 2]), exhaustive([None])]
)
def test_mixtures_with_variable_weights(kinds):
    count, v, y = len(kinds), np.array([2, 0, 0.5, 1]), RNG.normal(size=(2, 4))
    point = RNG.uniform(0.2, 1, count), *(RNG.normal(size=(count, 4, *k)) for k in ((), (2,)))
    point += (RNG.uniform(0.3, 2, (count, 4)),)

    @jax.jit
    def score(point):
        return js.energy_score(_mixture(kinds, *point)[0], y, exponent=0.7, variable_weights=v)

    roots = [v[:, None] ** 0.5 * np.asarray(root) for root in _mixture(kinds, *point)[1]]
    wanted = [_expected(point[0], v**0.5 * point[1], roots, v**0.5 * one, 0.7) for one in y]
    np.testing.assert_allclose(score(point), wanted, rtol=1e-8)
    assert_slope_matches_differences(lambda point: score(point).sum(), point, rtol=1e-7)


def _dense_score(point):
    loc, cov, y = point
    return js.energy_score(js.MultivariateNormal(loc, cov), y)


def _in_a_scan(point):
    return jax.lax.map(_dense_score, jax.tree.map(lambda a: jnp.stack([a, a]), point)).mean()


@pytest.mark.parametrize(
    ("score", "order", "accelerator"),
    [
        release(_in_a_scan, 2, False),
        release(_dense_score, 2, True),
        exhaustive(_in_a_scan, 3, False),
    ],
)
def test_higher_derivatives_at_equal_eigenvalues(score, order, accelerator):
    point = jnp.array([0.1, 0.2, -0.3]), jnp.diag(jnp.array([1.0, 1, 2])), jnp.array([1.0, -1, 0])

    def along_a_line(fn):
        change = RNG.normal(size=(3, 3))
        direction = RNG.normal(size=3), change + change.T, RNG.normal(size=3)
        return lambda point: sum(map(jnp.vdot, jax.grad(fn)(point), direction))

    for _ in range(order - 1):
        score = along_a_line(score)
    with tracing_for(accelerator=accelerator):
        assert_slope_matches_differences(jax.jit(score), point, rtol=1e-7)


@pytest.mark.release
def test_a_bad_case_is_nan_and_adds_no_gradient():
    y = jnp.array([[1.0, 2], [np.nan, 0], [0, 1], [0, 1]])
    v = jnp.array([[1.0, 1], [1, 1], [1, 1], [0, 0]])

    def total(scale, signs):
        forecast = js.MultivariateNormal(
            np.zeros(2), scale * signs[:, None, None] * np.eye(2)[None]
        )
        values = js.energy_score(forecast, y, variable_weights=v)
        return jnp.nansum(values), values

    slope, values = jax.jit(jax.grad(total, has_aux=True))(1.0, jnp.array([1.0, 1, -1, 1]))

    def exact(variance):
        return variance**0.5 * (stats.rice.mean((5 / variance) ** 0.5) - np.pi**0.5 / 2)

    np.testing.assert_allclose(values, [exact(1), np.nan, np.nan, 0], rtol=1e-8)
    np.testing.assert_allclose(slope, (exact(1.0001) - exact(0.9999)) / 2e-4, rtol=1e-6)


@pytest.mark.parametrize(
    "forecast",
    [
        release(js.MultivariateNormal(np.zeros(3), np.eye(3) + 1)),
        release(js.LowRankNormal(np.zeros(3), [[1, 0], [2, 1], [-1, 3]], [1, 0.01, 2])),
    ],
)
def test_a_rule_still_samples(forecast, caplog):
    rule, score = js.rules.Sobol(jax.random.key(0), 8192), partial(js.energy_score, exponent=1.4)
    drawn = computed_by("distances of draws", lambda: score(forecast, [1, 0, 2], rule=rule), caplog)
    assert 1e-7 < abs(drawn / score(forecast, [1, 0, 2]) - 1) < 3e-3


def test_a_cpu_decomposes_one_matrix_at_a_time():
    """Two batches of decompositions at once can hang a machine with two cores."""

    def loss(cov):
        pool = js.Mixture(np.ones(3), js.MultivariateNormal(np.zeros((8, 3, 50)), cov))
        return js.energy_score(pool, np.ones((8, 50))).mean()

    text = jax.jit(jax.value_and_grad(loss)).lower(np.tile(np.eye(50), (8, 3, 1, 1))).as_text()
    shapes = re.findall(r"@lapack_.syevd_ffi.* : \(tensor<([\dx]+)xf", text)
    assert set(shapes) == {"50x50"}
