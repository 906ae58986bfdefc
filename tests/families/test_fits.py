"""Fits of the families, their standard errors, and real rain and waves."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import signal, stats

import jaxscore as js
import jaxscore.plot
from tests.helpers import SHARED, needs_shared

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


def test_block_bootstrap_errors_of_a_dependent_mean():
    y = signal.lfilter([0.8], [1, -0.6], RNG.normal(size=2000))
    options = {"score": js.log_score, "resamples": 200, "key": jax.random.key(0)}
    result = js.fit(js.Normal(0, 1), y, block=40, free=["loc"], **options)
    assert result.resampled.batch_shape == (200,)
    assert (int(result.failures), float(result.standard_error.scale)) == (0, 0)
    np.testing.assert_allclose(result.standard_error.loc, 2 / 2000**0.5, rtol=0.2)


@pytest.mark.release
def test_bootstrap_errors_keep_covariates_aligned():
    x = RNG.normal(size=400)
    y = 2 * x + RNG.normal(size=400)
    y[3] = np.nan

    def score(line, y):
        return js.log_score(js.Normal(line.loc * x, line.scale), y)

    result = js.fit(
        js.Normal(0, 1), y, score=score, omit_nan=True, resamples=200, key=jax.random.key(0)
    )
    np.testing.assert_allclose(
        jax.tree.leaves(result.standard_error), [0.05, 0.05 / 2**0.5], rtol=0.2
    )


@pytest.mark.release
def test_ends_and_trials_stay_unless_named():
    y = np.maximum(RNG.logistic(0.5, 2, 3000), 0)
    rain = js.fit(js.Censored(js.Logistic(0, 1), low=0), y, score=js.crps)
    assert rain.converged
    np.testing.assert_allclose(jax.tree.leaves(rain.forecast), [0.5, 2, 0, np.inf], atol=0.15)
    y = RNG.binomial(9, 0.3, 500)
    counts = js.fit(js.Binomial(9, 0.5), y, score=js.log_score).forecast
    np.testing.assert_allclose(jax.tree.leaves(counts), [9, y.mean() / 9], rtol=1e-5)
    y = RNG.gamma(2.5, 3, 500)
    fitted = js.fit(js.Gamma(1, 1), y, score=js.log_score).forecast
    np.testing.assert_allclose(
        [fitted.concentration, fitted.loc, fitted.scale], stats.gamma.fit(y, floc=0), rtol=1e-5
    )
    fitted = js.fit(js.Quantiles([0, 0], [0.2, 0.7]), y, score=js.weighted_interval_score).forecast
    np.testing.assert_allclose(fitted.values, np.quantile(y, [0.2, 0.7]), rtol=0.02)


@needs_shared
@pytest.mark.release
def test_a_censored_regression_beats_the_raw_ensemble_and_climatology():
    table = pd.read_csv(SHARED / "ensemble/RainIbk.csv")
    y, x = np.sqrt(table.rain.to_numpy()), np.sqrt(table.filter(like="rainfc").to_numpy())
    early = (table.date < "2010").to_numpy()

    def loss(b, chosen):
        scale = jnp.exp(b[2] + b[3] * x[chosen].std(1))
        forecast = js.Censored(js.Logistic(b[0] + b[1] * x[chosen].mean(1), scale), low=0)
        return js.crps(forecast, y[chosen]).mean()

    optimiser, b = optax.adam(0.05), jnp.zeros(4)
    state, gradient = optimiser.init(b), jax.jit(jax.grad(lambda b: loss(b, early)))
    for _ in range(300):
        with jax.numpy_dtype_promotion("standard"):
            step, state = optimiser.update(gradient(b), state)
        b += step
    rivals = (js.crps(js.Ensemble(members), y[~early]).mean() for members in (x[~early], y[early]))
    assert loss(b, ~early) < 0.9 * min(rivals)


@needs_shared
@pytest.mark.release
def test_extremes_of_waves_and_their_return_curves():
    table = pd.read_csv(SHARED / "hazard/wavesurge.csv")
    wave, high = table.wave.to_numpy(), table.wave.quantile(0.9)
    starts = js.GeneralizedExtremeValue(0, 2, 1), js.GeneralizedPareto(0, high, 1)
    c, loc, scale = stats.genextreme.fit(wave)
    wanted = (-c, loc, scale), stats.genpareto.fit(wave[wave > high], floc=high)
    for start, y, exact in zip(starts, (wave, wave[wave > high]), wanted, strict=True):
        result = js.fit(start, y, score=js.log_score)
        assert result.converged
        np.testing.assert_allclose(jax.tree.leaves(result.forecast), exact, atol=1e-3)
    margins = [
        js.fit(js.GeneralizedExtremeValue(0, a.mean(), a.std()), a, score=js.log_score).forecast
        for a in table.to_numpy().T
    ]
    forecast, levels = js.Joint(js.copulas.Gumbel(1.2), margins), [0.9999, 0.99997]
    ax = jaxscore.plot.level_sets(
        forecast, levels=levels, kernel=js.kernels.Heaviside(), y=table.to_numpy()
    )
    assert {"0.9999", "0.99997"} <= {text.get_text() for text in ax.texts}
    for margin, (_, end) in zip(margins, (ax.get_xlim(), ax.get_ylim()), strict=True):
        assert 1 < end / margin.quantile(0.99997) < 3.5
    assert ax.get_xlim()[1] < 2.5 * margins[0].quantile(0.99997)


@pytest.mark.release
def test_fits_whose_parameters_set_their_own_unit_agree_with_scipy():
    y = np.random.default_rng(1).beta(2, 5, 2000)
    beta = js.fit(js.Beta(1.0, 1.0), y, score=js.log_score).forecast
    np.testing.assert_allclose([beta.a, beta.b], stats.beta.fit(y, floc=0, fscale=1)[:2], 1e-4)
    log_normal = js.fit(js.LogNormal(0.0, 1.0), y, score=js.log_score).forecast
    found = log_normal.log_loc, log_normal.log_scale
    np.testing.assert_allclose(found, stats.norm.fit(np.log(y)), 1e-4)


@pytest.mark.release
def test_one_factor_of_three_variables_reproduces_their_sample_covariance():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(2000, 1)) * [1.0, 2.0, -0.7] + rng.normal(size=(2000, 3))
    start = js.LowRankNormal(np.zeros(3), np.ones((3, 1)), np.ones(3))
    fitted = js.fit(start, y, score=js.log_score).forecast
    covariance = fitted.factor @ fitted.factor.T + np.diag(fitted.scale**2)
    np.testing.assert_allclose(covariance, np.cov(y.T, ddof=0), 1e-3)
