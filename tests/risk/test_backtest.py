"""The backtest of any forecasts, and the size of its tests."""

from itertools import combinations

import numpy as np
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
