"""Comparisons of cases that are not independent."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxscore as js
from tests.helpers import SHARED, needs_shared

RNG = np.random.default_rng(0)
OLD, NEW = RNG.gamma(2, size=(2, 12, 5))
DATES = pd.date_range("2020-01-01", periods=12).to_numpy()


def test_balanced_clusters_are_a_test_of_their_means_in_the_labels_order():
    order = RNG.permutation(12)
    table = js.compare_scores(
        {"old": OLD[order], "new": NEW[order]}, cluster=DATES[order, None], horizon=3, skill=True
    )
    row, test = (
        table.to_pandas().loc["new"],
        js.diebold_mariano(NEW.mean(1), OLD.mean(1), horizon=3),
    )
    np.testing.assert_allclose(
        [row.difference_error, row.pvalue], [test.standard_error, test.pvalue]
    )
    assert (row.periods, row.clusters) == (60, 12)
    assert row.skill == pytest.approx(1 - NEW.mean() / OLD.mean())
    assert max(map(len, str(table).splitlines())) <= 80


def test_weights_and_missing_cases_by_the_sandwich_formula():
    new, weights = NEW.copy(), np.array([1.0, 2, 0, 4, 1])
    new[3], new[5, 1] = np.nan, np.nan
    w = weights * ~np.isnan(new)
    gaps = np.nan_to_num(new - OLD)
    mean = np.average(gaps, weights=w)
    error = np.sqrt(11 / 10 * ((w * (gaps - mean)).sum(1) ** 2).sum()) / w.sum()
    scores = {
        k: xr.DataArray(v, {"date": DATES}, ["date", "site"])
        for k, v in (("old", OLD), ("new", new))
    }
    with pytest.warns(UserWarning, match="score of new is NaN"):
        table = js.compare_scores(scores, cluster=scores["old"].date, case_weights=weights)
    row = table.to_pandas().loc["new"]
    wanted = mean, error, 2 * stats.t.sf(abs(mean) / error, 10)
    np.testing.assert_allclose([row.difference, row.difference_error, row.pvalue], wanted)


@pytest.mark.slow
def test_the_clustered_test_holds_its_size_where_the_plain_one_does_not():
    pvalues = []
    for _ in range(400):
        gaps = RNG.normal(size=(20, 1)) + RNG.normal(size=(20, 15))
        scores = {"a": 0 * gaps.ravel(), "b": gaps.ravel()}
        tables = (
            js.compare_scores(scores, cluster=labels) for labels in (np.arange(300) // 15, None)
        )
        pvalues.append([table._rows["b",]["pvalue"] for table in tables])
    clustered, plain = (np.array(pvalues) < 0.05).mean(0)
    assert abs(clustered - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 400) < 0.3 < plain


@needs_shared
def test_stations_on_one_date():
    frame = pd.read_csv(next(SHARED.glob("*/srft.csv")))
    forecasts, y = {"raw": js.Ensemble(frame.iloc[:, :8].to_numpy())}, frame.observation
    errors = [
        js.compare(forecasts, y, scores={"crps": js.crps}, cluster=labels)
        .to_pandas()
        .standard_error.iloc[0]
        for labels in (None, frame.date)
    ]
    assert errors[1] > 5 * errors[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Pass cluster"),
        ({"cluster": DATES}, r"values\[:, None\]"),
        ({"cluster": [1, 2, np.nan, 1, 2]}, "missing label"),
        ({"cluster": ["a", None, "b", "a", "b"]}, "none missing"),
        ({"cluster": 1}, "more clusters"),
        ({"cluster": DATES[:, None], "case_weights": -1}, "non-negative"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        js.compare_scores({"old": OLD, "new": NEW}, **options)
