"""The backtest of any forecasts, and the size of its tests."""

import re
from itertools import combinations

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxscore as js
from jaxscore.risk import _tests
from tests import markets

DAYS = 4000
Y = markets.normal_scores(DAYS, 0.6, 2)


def _model(rho=0.6, scale=1.0, days=DAYS):
    return js.Joint(js.copulas.Gaussian(np.full(days, rho)), [js.Normal(0, 1), js.Normal(0, scale)])


def _ratio(hits):
    table = np.histogram2d(hits[:-1], hits[1:], [[0, 0.5, 1]] * 2)[0]
    return stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic


def test_the_independence_test_against_every_order():
    hits = np.isin(np.arange(12), [0, 4, 5, 6])
    every = np.array([_ratio(np.isin(np.arange(12), one)) for one in combinations(range(12), 4)])
    np.testing.assert_allclose(
        _tests.independence(hits), [_ratio(hits), (every > _ratio(hits) - 1e-9).mean()]
    )
    assert _tests.independence(np.zeros(9, bool)) == (0, 1)
    assert _tests.independence(np.arange(3000) // 10 == 7)[1] < 1e-15


@pytest.mark.slow
def test_the_tests_hold_their_size():
    """Two forecasts that err equally: each day one of them, at random, is the bolder."""
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(600):
        market, stock = markets.normal_scores(3000, 0.6, seed).T
        shifts, scores = 0.15 * rng.choice([-1, 1], (2, 3000)), []
        for var, covar in (np.array([[-1.2816], [-2.1]]) + side * shifts for side in (-1, 1)):
            distress = stock < var
            scores.append(
                [
                    (0.1 - distress) * (stock - var),
                    distress * (0.1 - (market < covar)) * (market - covar),
                ]
            )
        gaps, hits = np.subtract(*scores), stock < stats.norm.ppf(0.1)
        pvalues.append(
            [
                *_tests.fissler_hoga(*gaps)[:2],
                _tests.independence(hits)[1],
                _tests.coverage(hits, 0.1)[1],
            ]
        )
    rejected = (np.array(pvalues) < 0.05).mean(0)
    assert (np.abs(rejected - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 600)).all(), rejected


@pytest.mark.release
def test_the_true_model_wins_whichever_is_the_reference():
    models = {"true": _model(), "narrow": _model(scale=0.6), "loose": _model(rho=0.0)}
    first, second = (
        js.risk.backtest(models, *Y.T, level=0.1, reference=name) for name in ("true", "narrow")
    )
    assert [row["verdict"] for row in first._rows.values()] == [
        "undecided",
        "worse VaR",
        "worse CoVaR",
    ]
    assert second._rows["true",]["verdict"] == "better VaR"
    frame, text = first.to_pandas(), str(first)
    distress = Y[:, 1] < stats.norm.ppf(0.1)
    breaches = int((distress & (Y[:, 0] < stats.norm.ppf(0.1))).sum())
    assert frame.var_coverage["true"] == distress.mean()
    assert frame.conditional_coverage["loose"] == breaches / distress.sum()
    assert frame.var_pvalue["narrow"] == pytest.approx(second.to_pandas().var_pvalue["true"])
    assert text.startswith("Verdict: coverage is rejected")
    assert "Warning: the VaRs differ" in " ".join(text.split())
    assert max(map(len, text.splitlines())) <= 80
    assert "<0.0001" in text
    assert " 0.0000" not in text
    with pytest.warns(UserWarning, match="too few joint events"):
        assert "Only 10 joint events" in str(js.risk.backtest(models, *Y.T, level=0.05))


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        ({"a": _model()}, {}, "level=0.1"),
        ({"a": _model(days=9)}, {"level": 0.1}, "the 9 that are forecast"),
        ({"a": _model(days=9), "b": _model()}, {"level": 0.1}, "same days"),
        ({"a": _model(days=())}, {"level": 0.1}, r"shape \(T,\)"),
        ({"a": js.Normal(0, 1)}, {"level": 0.1}, "js.Joint"),
    ],
)
def test_bad_input_is_named(results, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.risk.backtest(results, *Y.T, **options)


VAR = stats.norm.ppf(0.1)


def _series(var=VAR, covar=-2.1, days=DAYS):
    return {"var": np.full((days, *np.shape(var)), var), "covar": np.full(days, covar)}


def test_plain_series_as_a_dict_or_a_frame():
    index = pd.date_range("2001-01-01", periods=DAYS)
    market, stock = (pd.Series(column, index) for column in Y.T)
    loose = pd.DataFrame(_series(covar=-1.3), index).assign(note="text")
    loose.iloc[:7, 1] = np.nan
    table = js.risk.backtest({"desk": _series(), "loose": loose}, market, stock, level=0.1)
    frame, (x, z) = table.to_pandas(), Y[7:].T
    breaches = int(((z < VAR) & (x < -1.3)).sum())
    assert list(frame.loc["loose", ["days", "breaches"]]) == [DAYS - 7, breaches]
    assert frame.coverage_pvalue["loose"] == pytest.approx(
        stats.binomtest(breaches, DAYS - 7, 0.01).pvalue
    )
    scores = [(z < VAR) * (0.1 - (x < c)) * (x - c) for c in (-1.3, -2.1)]
    assert frame.covar_pvalue["loose"] == pytest.approx(
        stats.ttest_rel(*scores, alternative="less").pvalue
    )
    assert frame.filter(like="level_set").isna().all(axis=None)
    assert "Left out: 7 day(s)" in str(table)
    assert js.risk.backtest(loose, market, stock, level=0.1).to_pandas().breaches.item() == breaches
    with pytest.raises(ValueError, match="indexes"):
        js.risk.backtest({"late": loose.shift(1, "D")}, market, stock, level=0.1)
    with pytest.warns(UserWarning, match="negative for a loss"):
        js.risk.backtest({"losses": _series(-VAR, 2.1)}, market, stock, level=0.1)


def test_a_test_with_too_few_events_says_so():
    """No CoVaR is breached, so the higher one wins on every day of distress by the same amount."""
    models = {"low": _series(covar=-9, days=400), "high": _series(covar=-8, days=400)}
    with pytest.warns(UserWarning, match="too few joint events"):
        table = js.risk.backtest(models, *Y[:400].T, level=0.1)
    assert table.to_pandas().covar_pvalue["high"] < 1e-4
    assert "<0.0001" not in str(table)
    assert "better CoVaR" not in str(table)
    assert re.search(r"high .* 1\.0000 .* too few +too few events", str(table))


def _three(days=DAYS):
    rng = np.random.default_rng(5)
    return rng.normal(size=(days, 3)) + rng.normal(size=(days, 1))


def test_plain_series_for_several_institutions():
    y, var = _three(), np.sqrt(2) * stats.norm.ppf([0.2, 0.2])
    models = {"fair": _series(var, -2.3), "skewed": _series(var * [1, 1.5], -2.3)}
    table = js.risk.backtest(models, y[:, 0], y[:, 1:], level=0.25, distress=0.2)
    frame, distress = table.to_pandas(), (y[:, 1:] <= var).all(1)
    breaches = int((y[distress, 0] < -2.3).sum())
    assert list(frame.loc["fair", ["distress_days", "breaches"]]) == [distress.sum(), breaches]
    assert frame.coverage_pvalue["fair"] == stats.binomtest(breaches, distress.sum(), 0.25).pvalue
    assert frame.each_var_pvalue["skewed"] < 1e-4 < 0.05 < frame.each_var_pvalue["fair"]
    assert frame.var_coverage_pvalue.isna().all()
    assert "worse VaR" in str(table)
    never = js.risk.backtest(_series([-99, -99]), y[:, 0], y[:, 1:], level=0.25)
    assert "no day of distress" in str(never)


@pytest.mark.release
def test_forecasts_of_several_institutions_are_held_to_their_own_probability_of_distress():
    truth = js.Joint(js.copulas.Clayton(np.full(DAYS, 2.0)), [js.Normal(0.0, 1.0)] * 3)
    y = np.asarray(truth.sample(jax.random.key(1)))
    models = {
        "true": truth,
        "weak": js.Joint(js.copulas.Clayton(np.full(DAYS, 0.3)), truth.margins),
    }
    table = js.risk.backtest(models, y[:, 0], y[:, 1:], level=0.2)
    frame = table.to_pandas()
    np.testing.assert_allclose(frame.coverage_target["true"], 0.2 * (2 / 0.2**2 - 1) ** -0.5)
    assert (frame.filter(like="coverage_pvalue").loc["true"] > 0.05).all()
    assert (frame.filter(like="coverage_pvalue").loc["weak"] < 1e-4).all()
    assert "worse CoVaR" in str(table)
    few, h = jax.tree.map(lambda a: a[:5] if a.ndim else a, truth), js.weights.Uniform(-4, 4)
    frame = js.risk.backtest({"true": few}, y[:5, 0], y[:5, 1:], level=0.2, weight=h).to_pandas()
    scores = js.cdf_level_set_score(few, y[:5], level=0.04, weight=h)
    np.testing.assert_allclose(frame.level_set_score, scores.mean())


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*joint events")
def test_an_ensemble_and_a_mixture_beside_their_own_plain_series():
    days, covariance = 100, np.array([[1, 0.6], [0.6, 1]])
    members = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (days, 400))
    normals = js.MultivariateNormal(np.zeros((days, 2, 2)), [covariance, 3 * covariance])
    models = {"members": js.MultivariateEnsemble(members), "mix": js.Mixture([9, 1], normals)}
    for name, forecast in list(models.items()):
        models[f"{name} series"] = vars(js.risk.measures(forecast, level=0.2))
    frame = js.risk.backtest(models, *Y[:days].T, level=0.2).to_pandas()
    assert frame.level_set_score.notna().tolist() == [True, True, False, False]
    shared = frame[["distress_days", "breaches", "quantile_score", "covar_difference"]].to_numpy()
    np.testing.assert_allclose(shared[:2], shared[2:], atol=1e-12)


@pytest.mark.parametrize(
    ("results", "stock", "message"),
    [
        ({"a": {"VaR": Y[:, 0], "covar": Y[:, 0]}}, Y[:, 1], r"but has \['VaR', 'covar'\]"),
        ({"a": _series() | {"covar": -2.0}}, Y[:, 1], r"must have shape \(T,\)"),
        ({"a": _series([-1, -1])}, Y[:, 1], "one column per institution"),
        ({"a": _model()}, Y, "one column per institution"),
        ({"a": _series(np.nan)}, Y[:, 1], "no day to test"),
        ({"a": Y[:, 0]}, Y[:, 1], "is a ndarray"),
    ],
)
def test_bad_series_are_named(results, stock, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.risk.backtest(results, Y[:, 0], stock, level=0.1)
