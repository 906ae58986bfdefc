"""The test of equal accuracy."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js

A, B = np.random.default_rng(0).normal(size=(2, 3, 40))


@pytest.mark.parametrize(
    ("horizon", "statistic", "p"), [(1, -2.4905, 0.05513), (2, -1.9194, 0.113)]
)
def test_published_values(horizon, statistic, p):
    """From the tests of the dieboldmariano package."""
    test = js.diebold_mariano([0, -3, -5, 0, -9, -11], [0] * 6, horizon=horizon, window="bartlett")
    assert test.statistic == pytest.approx(statistic, abs=5e-5)
    assert test.pvalue == pytest.approx(p, rel=2e-4)


def test_the_variance_is_never_negative():
    test = js.diebold_mariano([-8, -35, -35, 4, -72], np.zeros(5), horizon=3)
    assert test.statistic == pytest.approx(-2.12259, abs=5e-6)


@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_one_step_ahead_is_the_paired_t_test_in_any_units(alternative):
    expected = stats.ttest_rel(A, B[0], axis=-1, alternative=alternative)
    for unit in (1, 1e-200):
        test = js.diebold_mariano(unit * A, unit * B[0], alternative=alternative)
        np.testing.assert_allclose([test.statistic, test.pvalue], expected, rtol=1e-11)
    same = js.diebold_mariano(A, A[0], alternative=alternative)
    assert (same.statistic[0], same.pvalue[0]) == (0, 1)


def test_a_constant_gap_is_certain():
    test = js.diebold_mariano(np.arange(6), np.arange(6) + 1)
    assert (test.statistic, test.pvalue) == (-np.inf, 0)


def test_a_float32_caller_loses_no_digit_of_the_differences():
    with jax.enable_x64(False):
        test = js.diebold_mariano(1e9 + A, 1e9 + B[0])
    assert test.statistic.dtype == np.float32
    np.testing.assert_allclose(test.statistic, stats.ttest_rel(A, B[0], axis=-1)[0], rtol=1e-5)


def test_missing_periods():
    gappy = np.where((np.arange(3) == 0)[:, None] & (np.arange(40) == 5), np.nan, A)
    with pytest.raises(ValueError, match="omit_nan"):
        js.diebold_mariano(gappy, B)
    expected = stats.ttest_rel(gappy, B, axis=-1, nan_policy="omit").pvalue
    np.testing.assert_allclose(js.diebold_mariano(gappy, B, omit_nan=True).pvalue, expected)
    traced = jax.jit(js.diebold_mariano)(gappy, B).pvalue
    np.testing.assert_allclose(traced, [np.nan, *expected[1:]])


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        (A[0], B[0, 1:], {}, "same periods"),
        (A[0][:, None], B[0][:, None], {}, "time is the last axis"),
        (A[0], B[0], {"horizon": 40}, "more periods"),
        (A[0], B[0], {"window": "hann"}, "bartlett"),
        (A[0], B[0], {"alternative": "better"}, "less"),
        (pd.Series(A[0]), pd.Series(B[0])[::-1], {}, "indexes"),
        ([1, np.inf, 2], [1, 2, 3], {}, "finite"),
    ],
)
def test_bad_input_is_named(a, b, options, message):
    with pytest.raises(ValueError, match=message):
        js.diebold_mariano(a, b, **options)


@pytest.mark.parametrize("horizon", [2, 5, 10])
def test_overlapping_forecasts_are_rejected_at_the_nominal_rate(horizon):
    noise = np.random.default_rng(horizon).normal(size=(10_000, 400 + horizon - 1))
    gaps = np.lib.stride_tricks.sliding_window_view(noise, horizon, 1).sum(-1)
    rejected = js.diebold_mariano(gaps, np.zeros(400), horizon=horizon).pvalue < 0.05
    assert 0.04 < rejected.mean() < 0.065


def test_the_rectangular_window_is_that_of_harvey_leybourne_and_newbold():
    gap, count, horizon = (A - B)[0] + np.sin(np.arange(40) / 3), 40, 3
    covariances = np.correlate(gap - gap.mean(), gap - gap.mean(), "full")[37:42] / count
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    wanted = gap.mean() * np.sqrt(correction * count / covariances.sum())
    test = js.diebold_mariano(gap, np.zeros(40), horizon=horizon)
    np.testing.assert_allclose(test.statistic, wanted)
    for window in ("rectangular", "bartlett"):
        options = {"horizon": horizon, "window": window}
        table = js.compare_scores({"a": np.zeros(40), "b": gap}, **options).to_pandas()
        assert table.pvalue["b"] == pytest.approx(
            js.diebold_mariano(gap, 0 * gap, **options).pvalue
        )
