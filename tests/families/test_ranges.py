"""Every family's values and gradients over its whole range, against mpmath and SciPy."""

import dataclasses
from functools import partial

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxscore as js
from tests.families import oracle

pytestmark = pytest.mark.release

XIS = [(xi, 1, 2) for xi in (0, 1e-9, -1e-4, 0.09, 0.11, -0.6, -1.5, 1, 1.5)]
RANGES = {
    "Logistic": [(3, 0.01), (-1e3, 50)],
    "Laplace": [(3, 0.01), (-1e3, 50)],
    "SkewStudentT": [(0.8, 1.5, 0, 1), (1, 0.2, 2, 3), (200, 6, -1, 0.1)],
    "Exponential": [(1e-4,), (1e5,)],
    "Gamma": [(0.01, 1, 0), (1, 2, 0), (2, 0.5, -3), (40, 1, 0), (1e6, 1e-3, 0)],
    "Weibull": [(0.2, 1), (1, 3), (60, 2)],
    "LogNormal": [(0, 0.02), (5, 1), (-2, 4)],
    "LogLogistic": [(0, 0.02), (2, 0.6), (0, 1), (1, 1.5)],
    "Uniform": [(-1, 3), (100, 100.5)],
    "Beta": [(0.05, 0.3, 0, 1), (2, 3, -1, 4), (1, 1, 0, 1), (0.5, 2e4, 0, 1), (3e5, 1e5, 0, 1)],
    "GeneralizedExtremeValue": XIS,
    "GeneralizedPareto": XIS,
    "Poisson": [(1e-4,), (2,), (70,), (1e6,)],
    "NegativeBinomial": [(0.01, 3), (5, 0.02), (4, 1), (300, 2), (20, 1e6), (1e5, 1e3)],
    "Binomial": [(1, 0.3), (2, 0.5), (12, 0.999), (500, 0.002), (10**6, 0.4)],
}
LEVELS = np.array([1e-3, 0.3, 0.8, 0.9999])


def _cases(name):
    """Return parameters (cases, 1) that float32 holds exactly, and observations (cases, 5)."""
    parameters = [np.float64(np.float32(a))[:, None] for a in zip(*RANGES[name], strict=True)]
    q = np.asarray(getattr(js, name)(*parameters).quantile(LEVELS[None]))
    return parameters, np.float64(np.float32(np.c_[q, q[:, 0] - 0.37 * (1 + q[:, 2] - q[:, 0])]))


@pytest.mark.parametrize("name", RANGES)
def test_values(name):
    (parameters, y), family = _cases(name), getattr(js, name)
    forecast, narrow = family(*parameters), family(*map(np.float32, parameters))
    cuts = np.asarray(
        forecast.quantile(np.r_[0, 1e-9, LEVELS, 0.05, 0.55, 0.98, 1 - 1e-9, 1][None])
    )
    got = [js.crps(forecast, y), forecast.cdf(y), forecast.log_prob(y)]
    in_float32 = js.crps(narrow, np.float32(y)), narrow.log_prob(np.float32(y))
    for i, own in enumerate(np.hstack(parameters)):
        if name in oracle.COUNTS:
            law = oracle.COUNTS[name](*own)
            wanted = [oracle.count_crps(law, z) for z in y[i]], law.cdf(y[i]), law.logpmf(y[i])
            np.testing.assert_array_equal(cuts[i, 2:6], law.ppf(LEVELS))
        else:
            cdf = oracle.cdf(name, own)
            kinks = [*cuts[i], *own[2:3]] if name == "SkewStudentT" else cuts[i]
            kinks = [*kinks, own[0]] if name == "Laplace" else kinks
            wanted = [oracle.crps(cdf, z, kinks) for z in y[i]], [float(cdf(z)) for z in y[i]]
            apart = np.abs(cuts[i, 2:6, None] - cuts[i, [0, -1]]).min(1) > 1e-6 * np.abs(
                cuts[i, 2:6]
            )
            reached = np.array([float(cdf(z)) for z in cuts[i, 2:6]])
            np.testing.assert_allclose(reached[apart], LEVELS[apart], rtol=1e-8)
            if own.max() < 200 and cuts[i, 0] < y[i, 2] < cuts[i, -1]:
                density = mp.diff(cdf, y[i, 2], h=mp.mpf(y[i, 2]) * 1e-14)
                np.testing.assert_allclose(got[2][i, 2], float(mp.log(density)), 1e-9, 1e-9)
        scale = cuts[i, 8] - cuts[i, 6] + (name in oracle.COUNTS) + 1e-30
        for value, exact, rtol in zip(got, wanted, (1e-8, 1e-9, 1e-8), strict=False):
            np.testing.assert_allclose(value[i], exact, rtol, 1e-12 * scale, err_msg=str(own))
        np.testing.assert_allclose(
            in_float32[0][i], wanted[0], 1e-4, 1e-6 * scale, err_msg=str(own)
        )
        np.testing.assert_allclose(
            in_float32[1][i, 1:3], got[2][i, 1:3], 1e-4, 1e-4, err_msg=str(own)
        )


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.parametrize("score", [js.crps, js.log_score])
def test_gradients(name, score):
    parameters, y = _cases(name)
    y = y[:, 2:3] + (0.3 if name in oracle.COUNTS and score is js.crps else 0)

    @jax.jit
    @partial(jax.value_and_grad, has_aux=True)
    def both(parameters, y):
        values = score(getattr(js, name)(*parameters), y)
        return values.sum(), values

    (_, values), grads = jax.device_get(both(parameters, y))
    narrow = jax.device_get(both([np.float32(a) for a in parameters], np.float32(y))[1])
    fields = [field.name for field in dataclasses.fields(getattr(js, name))]
    width = np.ptp(getattr(js, name)(*parameters).quantile(LEVELS[None, 1:3]), 1, keepdims=True)
    for k, (field, value) in enumerate(zip(fields, parameters, strict=True)):
        if field == "trials":
            continue
        unit = (
            np.where(width > 0, np.minimum(width, np.abs(y) + 1e-30), 1)
            if field in ("loc", "low", "high")
            else np.abs(value)
        )
        unit = np.ones_like(value) if field in ("xi", "log_loc") else unit
        step = 1e-6 * (np.minimum(value, 1 - value) if field == "prob" else unit)
        ahead, behind = (
            both([*parameters[:k], value + s, *parameters[k + 1 :]], y)[0][1] for s in (step, -step)
        )
        size = np.abs(grads[k]) + (1 + np.abs(values)) * (1e-6 / step) * 0.01
        usable = (value + step) - value > step / 2
        error = np.abs(grads[k] - (ahead - behind) / (2 * step)) / size
        assert (error[usable] < 2e-4).all(), (field, error.ravel())
        assert (np.abs(narrow[k] - grads[k]) / size < 0.02).all(), (field, narrow[k] - grads[k])
