"""Sixty cases from SciPy quadrature, by each path that a batch shape selects."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxscore as js
from tests.helpers import exhaustive
from tests.scenes import MANY, allowed_error

CASES = json.loads((Path(__file__).parents[1] / "reference" / "scores.json").read_text())
SCORES = sorted({case["score"] for case in CASES})


def _build(module, described, dtype):
    ((name, arguments),) = described.items()
    return getattr(module, name)(**{key: np.array(v, dtype) for key, v in arguments.items()})


def _score(case, forecast, y):
    weight = _build(js.weights, case["weight"], float)
    return getattr(js, case["score"])(forecast, y, weight=weight, **case["options"])


@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("count", [1, pytest.param(MANY, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_values(name, count, dtype):
    for case in (case for case in CASES if case["score"] == name):
        tabulated = "MultivariateNormal" in case["forecast"] and name.startswith(
            ("mcrps", "lpm", "cdf")
        )
        y = np.tile(np.array(case["y"], dtype), (count if tabulated else 1, 1))
        value = _score(case, _build(js, case["forecast"], dtype), y)
        assert value.dtype == dtype
        allowed = allowed_error(dtype, "level" in case["options"], case["scale"], case["terms"])
        assert np.abs(np.float64(value) - case["value"]).max() <= allowed, case["scene"]


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("quadratic_score", 1),
        ("mcrps", 1),
        ("lpm_score", 1),
        ("mcrps", MANY),
        ("cdf_level_set_score", 1),
        ("lpm_level_set_score", 1),
        ("cdf_level_set_score", MANY),
    ],
)
def test_slopes(name, count):
    cases = [case for case in CASES if case["score"] == name and "d_loc" in case]
    assert cases
    for case in cases:
        if case["options"].get("reduced") and count == MANY:
            continue
        forecast, y = _build(js, case["forecast"], float), np.tile(case["y"], (count, 1))
        slope = jax.grad(lambda f, case=case, y=y: _score(case, f, y).mean())(forecast)
        sd = np.sqrt(np.diag(forecast.cov))
        units = np.append(sd, sd.prod())
        got = np.append(slope.loc, slope.cov[0, 1] + slope.cov[1, 0]) * units
        wanted = np.append(case["d_loc"], case["d_covariance"]) * units
        np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-3 * np.abs(wanted).max())


@pytest.mark.slow
@pytest.mark.parametrize("chosen", ["float64-1-", exhaustive("not float64-1-")])
@pytest.mark.release
def test_the_cases_hold_with_the_code_generator_that_users_get(chosen):
    """The rest of the suite sets XLA's flags, to compile sooner."""
    chosen += " and not generator"
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen],
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout[-3000:]
