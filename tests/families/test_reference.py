"""Fifty cases from SciPy's distributions and quadrature."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxscore as js
from tests.helpers import release

pytestmark = pytest.mark.slow

CASES = json.loads((Path(__file__).parents[1] / "reference" / "families.json").read_text())


def _build(described, dtype):
    ((name, arguments),) = described.items()
    return getattr(js, name)(
        **{k: _build(v, dtype) if k == "forecast" else dtype(v) for k, v in arguments.items()}
    )


@pytest.mark.parametrize("name", sorted({name for case in CASES for name in case["forecast"]}))
@pytest.mark.parametrize(
    ("dtype", "rtol", "atol", "logs"),
    [
        (np.float64, 1e-8, 1e-12, 1e-9),
        release(np.float32, 1e-4, 1e-6, 1e-4),
    ],
)
def test_the_crps_and_the_log_score(name, dtype, rtol, atol, logs):
    for case in (case for case in CASES if name in case["forecast"]):
        forecast, y = _build(case["forecast"], dtype), dtype(case["y"])
        crps, log_score = js.crps(forecast, y), js.log_score(forecast, y)
        assert crps.dtype == log_score.dtype == dtype
        np.testing.assert_allclose(crps, case["crps"], rtol, atol, err_msg=str(case))
        wanted = np.inf if case["log_score"] is None else case["log_score"]
        np.testing.assert_allclose(log_score, wanted, logs, logs, err_msg=str(case))
