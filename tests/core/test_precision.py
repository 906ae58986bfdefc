"""Fits compute in float64 for a float32 caller, and warn when they cannot."""

import warnings

import jax
import numpy as np
import pytest

import jaxscore as js
from jaxscore.runtime.precision import widened, widest


def _bits(x, dtype):
    return 0 * x + 8 * dtype.itemsize


@pytest.mark.parametrize(("backend", "bits"), [("cpu", 64), ("tpu", 32)])
def test_the_widest_type_of_the_device_is_used_without_a_warning(monkeypatch, backend, bits):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        result = widened(_bits, (np.float32(1),), (), np.float32)
        with widest(result) as dtype:
            assert jax.numpy.zeros(()).dtype == dtype == f"float{bits}"
    assert result == bits
    assert result.dtype == np.float32


def test_a_fit_that_falls_back_to_float32_warns():
    def only_float32(forecast, y):
        return jax.lax.mul(js.log_score(forecast, y), np.float32(2))

    with jax.enable_x64(False), pytest.warns(UserWarning, match="computed in float32") as caught:
        result = js.fit(js.Normal(0, 1), [1.0, 3.0], score=only_float32)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(result.forecast.loc, 2, rtol=1e-3)


def test_an_error_in_the_function_is_raised_without_a_warning():
    def broken(x, dtype):
        raise ValueError("its own error")

    quietly = warnings.catch_warnings(action="error")
    with jax.enable_x64(False), quietly, pytest.raises(ValueError, match="its own error"):
        widened(broken, (np.float32(1),), (), np.float32)
