"""`LowRankNormal`, against the normal with the same full covariance and against mpmath."""

import pickle
import re
from functools import partial

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.runtime.platforms import tracing_for
from tests.helpers import BOX, assert_slope_matches_differences, exhaustive, release

RNG = np.random.default_rng(8)


def _parameters(*shape, rank=2):
    return RNG.normal(size=shape), RNG.normal(size=(*shape, rank)), RNG.uniform(0.5, 1.5, shape)


def _dense(loc, factor, scale):
    cov = factor @ factor.mT + jnp.vectorize(jnp.diag, signature="(d)->(d,d)")(scale**2)
    return js.MultivariateNormal(loc, cov)


def _log_score(parameters, y):
    return js.log_score(js.LowRankNormal(*parameters), y)


@pytest.mark.parametrize(
    "batches",
    [
        [(3,), (3,), (3,)],
        release([(3,), (), ()]),
        release([(), (3,), ()]),
        exhaustive([(), (), (3,)]),
    ],
)
def test_the_log_score_and_its_gradient(batches):
    parameters = [_parameters(*batch, 7)[k] for k, batch in enumerate(batches)]
    y = RNG.normal(size=(3, 7))
    loc, factor, scale = (
        np.broadcast_to(a, (3, *a.shape[len(b) :]))
        for a, b in zip(parameters, batches, strict=True)
    )
    cases = zip(loc, factor, scale, y, strict=True)
    wanted = [
        -stats.multivariate_normal(m, f @ f.T + np.diag(s**2)).logpdf(z) for m, f, s, z in cases
    ]
    np.testing.assert_allclose(_log_score(parameters, y), wanted, rtol=1e-12)
    assert_slope_matches_differences(lambda a: _log_score(*a).sum(), (parameters, y), rtol=1e-7)


def _in_high_precision(factor, scale, residual):
    """Return the log score, and its gradients in loc, in the factor and in log scale."""
    with mpmath.workdps(60):
        f, r = mpmath.matrix(factor.tolist()), mpmath.matrix(residual.tolist())
        cov = f * f.T + mpmath.diag(scale.tolist()) ** 2
        solved = (precision := cov**-1) * r
        value = ((r.T * solved)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * cov))) / 2
        in_cov = precision - solved * solved.T
        parts = (np.array(a.tolist(), float) for a in (-solved, in_cov * f, in_cov))
    in_loc, in_factor, in_cov = parts
    return float(value), (in_loc[:, 0], in_factor, in_cov.diagonal() * scale**2)


@pytest.mark.parametrize("paired", [True, release(False)])
@pytest.mark.parametrize("kind", ["all small", "one small", "equal columns", "one factor is zero"])
def test_float32_when_the_scale_is_small(kind, paired):
    _, factor, scale = _parameters(12, rank=3)
    scale[slice(5, 6) if kind == "one small" else slice(None)] *= (
        1e-5 if kind == "one small" else 1e-3
    )
    factor[:, 2] = {"equal columns": factor[:, 0], "one factor is zero": 0}.get(kind, factor[:, 2])
    y = factor @ RNG.normal(size=3) + scale * RNG.normal(size=12)
    loc, factor, scale, y = (a.astype(np.float32) for a in (0 * y, factor, scale, y))
    observed = y[None] if paired else np.stack([y, y])
    value, gradients = _mean_and_gradient((loc, factor, scale), observed)
    wanted, slopes = _in_high_precision(factor, scale, y)
    assert value.dtype == np.float32
    np.testing.assert_allclose(value, wanted, atol=2e-3)
    for got, slope in zip((*gradients[:2], gradients[2] * scale), slopes, strict=True):
        np.testing.assert_allclose(got, slope, atol=2e-3 * np.abs(slope).max())


_mean_and_gradient = jax.jit(jax.value_and_grad(lambda *inputs: _log_score(*inputs).mean()))


@pytest.mark.release
@pytest.mark.parametrize(
    ("score", "accelerator"),
    [(js.log_score, False), exhaustive(js.log_score, True), exhaustive(js.energy_score, False)],
)
def test_second_derivatives(score, accelerator):
    point, direction, y = _parameters(5), _parameters(5), RNG.normal(size=5)

    @jax.jit
    def slope(point):
        gradient = jax.grad(lambda point: score(js.LowRankNormal(*point), y))(point)
        return sum(map(jnp.vdot, gradient, direction))

    with tracing_for(accelerator=accelerator):
        assert_slope_matches_differences(slope, point, rtol=1e-6)


@pytest.mark.parametrize(
    "score", [js.log_score, release(js.energy_score), exhaustive(js.dawid_sebastiani_score)]
)
def test_a_bad_traced_case_is_nan_and_adds_no_gradient(score):
    (loc, factor, scale), y = _parameters(5, 7), RNG.normal(size=(5, 7))
    loc[1, 0], factor[2, 3, 1], scale[3, 2], y[4, 6] = np.inf, np.nan, -1, np.nan

    def total(parameters):
        values = score(js.LowRankNormal(*parameters), y)
        return jnp.nansum(values), values

    gradients, values = jax.jit(jax.grad(total, has_aux=True))((loc, factor, scale))
    assert np.isfinite(values).tolist() == [True] + [False] * 4
    assert np.isnan(values[1:]).all()
    for gradient in gradients:
        assert (np.abs(gradient[0]) > 0).all()
        np.testing.assert_array_equal(gradient[1:], 0)


LINEAR_IN_THE_VARIABLES = {
    "log score": js.log_score,
    "log density": lambda forecast, y: forecast.log_prob(y),
    "Dawid-Sebastiani": js.dawid_sebastiani_score,
    "energy": js.energy_score,
    "energy by draws": partial(js.energy_score, rule=js.rules.MonteCarlo(jax.random.key(0), 8)),
    "energy of a mixture": lambda one, y: js.energy_score(js.Mixture([1, 2], [one, one]), y),
    "draws": lambda forecast, _: forecast.sample(jax.random.key(0), 3),
    "marginal": lambda one, y: js.log_score(js.marginal(one, np.arange(301)[::-1]), y),
    "one variable": lambda forecast, y: js.crps(js.marginal(forecast, 4), y[4]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR_IN_THE_VARIABLES)
def test_no_matrix_of_all_pairs_of_variables(name):
    def total(parameters):
        return LINEAR_IN_THE_VARIABLES[name](js.LowRankNormal(*parameters), jnp.ones(301)).sum()

    program = str(jax.make_jaxpr(jax.value_and_grad(total))(_parameters(301)))
    assert "301,2]" in program
    assert not re.search(r"\b30\d,(\d+,)*30\d[,\]]", program)


AS_IF_DENSE = {
    "Dawid-Sebastiani": js.dawid_sebastiani_score,
    "variogram": js.variogram_score,
    "quadratic": js.quadratic_score,
    "projected": partial(js.projected_quantile_score, level=0.2, directions=[1, -2, 3]),
    "CDF": lambda forecast, y: forecast.cdf(y),
    "PIT": partial(js.calibration.pit, kernel=js.kernels.Dirac()),
    "pairs": lambda one, y: js.mcrps(js.marginal(one, [[0, 1], [2, 0]]), y[:2], weight=BOX),
    "one variable": lambda forecast, y: js.crps(js.marginal(forecast, -1), y[0]),
}
SAMPLED = {
    "MCRPS": partial(js.mcrps, weight=BOX),
    "LPM": partial(js.lpm_score, weight=BOX),
    "density level set": partial(js.density_level_set_score, level=0.005, weight=BOX),
    "CDF level set": partial(js.cdf_level_set_score, level=0.1, weight=BOX),
    "weighted energy": partial(js.energy_score, weight=BOX),
}


@pytest.mark.parametrize(
    "name",
    ["Dawid-Sebastiani", *map(release, list(AS_IF_DENSE)[1:]), *map(exhaustive, SAMPLED)],
)
def test_every_score_agrees_with_the_full_covariance(name):
    score, parameters, y = (AS_IF_DENSE | SAMPLED)[name], _parameters(3), RNG.normal(size=3)
    got, wanted = (score(family(*parameters), y) for family in (js.LowRankNormal, _dense))
    np.testing.assert_allclose(got, wanted, rtol=0.02 if name in SAMPLED else 1e-9, equal_nan=False)


def test_draws_and_the_covariance():
    parameters = _parameters(4)
    forecast, cov = js.LowRankNormal(*parameters), _dense(*parameters).cov
    np.testing.assert_allclose(pickle.loads(pickle.dumps(forecast)).cov, cov)
    draws = np.asarray(forecast.sample(jax.random.key(0), 40_000))
    whitened = np.linalg.solve(np.linalg.cholesky(cov), (draws - parameters[0]).T)
    np.testing.assert_allclose(whitened @ whitened.T / 40_000, np.eye(4), atol=0.025)


@pytest.mark.release
def test_a_forecast_from_vmap_and_a_shared_scale():
    (loc, factor, _), scale = _parameters(7, 7), np.linspace(1, 2, 7)
    stacked = jax.vmap(js.LowRankNormal)(loc, factor, scale)
    direct = js.LowRankNormal(loc, factor, scale[:, None])
    dense = _dense(loc, factor, np.tile(scale[:, None], 7))
    for forecast in (stacked, direct):
        np.testing.assert_allclose(js.log_score(forecast, loc.T), js.log_score(dense, loc.T))
        np.testing.assert_allclose(forecast.cov, dense.cov)


@pytest.mark.exhaustive
def test_a_fit_finds_the_maximum_of_the_likelihood():
    """With one factor and three variables, the model can match the sample's covariance exactly."""
    y = js.LowRankNormal([1, 2, 3], [[2], [1], [-1]], [1, 1, 1]).sample(jax.random.key(1), 500)
    start = js.LowRankNormal(np.zeros(3), [[1], [0.5], [-0.1]], np.ones(3))
    fitted = js.fit(start, y, score=js.log_score).forecast
    np.testing.assert_allclose(fitted.cov, np.cov(y.T, ddof=0), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, [[1]], 1), "loc must be"),
        (([0, 0], [1, 1], 1), r"factor must be \(\.\.\., 2, k\)"),
        (([0, 0], [[1, 1]], 1), "one row per variable"),
        (([0, 0], np.ones((2, 0)), 1), "at least one column"),
        (([0, 0], [[1], [np.nan]], 1), "factor must be finite"),
        (([0, 0], [[1], [1]], [1, 0]), "scale must be positive"),
        (([0, 0], [[1], [1]], [1, 1, 1]), r"scale must be \(\.\.\., 2\)"),
        ((np.zeros((3, 2)), np.ones((4, 2, 1)), 1), "do not broadcast"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.LowRankNormal(*arguments)
