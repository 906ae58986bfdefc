"""Spread against skill, and the decompositions."""

import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from jaxscore import plot
from jaxscore.calibration import crps_decomposition, reliability, spread_skill

RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(0, 2, 20_000)
Y, NOISE = SIGNAL + RNG.normal(size=20_000), RNG.normal(size=(20_000, 4))


def test_a_small_calibrated_ensemble_has_a_ratio_of_one():
    y = np.r_[np.nan, Y[1:]]
    true, narrow = (spread_skill(js.Ensemble(SIGNAL[:, None] + k * NOISE), y) for k in (1, 0.5))
    assert true.spread == pytest.approx(np.sqrt(1.25 * NOISE[1:].var(1, ddof=1).mean()))
    assert true.rmse == pytest.approx(np.sqrt(np.mean((SIGNAL + NOISE.mean(1) - Y)[1:] ** 2)))
    assert true.ratio == pytest.approx(1, abs=0.02)
    assert narrow.ratio < 0.6


def test_the_brier_score_s_parts_with_tied_probabilities():
    from scores.continuous import isotonic_fit

    p, event = stats.norm.cdf(-SIGNAL).round(2), np.r_[np.nan, Y[1:] <= 0]
    result, bold = reliability(p, event), reliability(p.round(), event)
    parts = result.miscalibration - result.discrimination + result.uncertainty
    assert parts == pytest.approx(np.nanmean((p - event) ** 2), rel=1e-12)
    assert result.uncertainty == pytest.approx(np.nanvar(event))
    np.testing.assert_allclose(
        result.observed, isotonic_fit(p, event)["regression_values"], atol=1e-10
    )
    assert 0 < 10 * result.miscalibration < bold.miscalibration
    with pytest.raises(ValueError, match="1 or 0"):
        reliability(p, Y)


@pytest.mark.parametrize("digits", [0, 9])
def test_the_crps_s_parts(digits):
    members, y = (SIGNAL[:, None] + NOISE).round(digits), np.r_[np.nan, Y[1:].round(digits)]
    true, biased = (crps_decomposition(js.Ensemble(members + shift), y) for shift in (0, 2))
    for parts, x in ((true, members), (biased, members + 2)):
        crps = np.abs(x - y[:, None]).mean(1) - np.abs(x[:, None] - x[..., None]).mean((1, 2)) / 2
        total = parts.reliability - parts.resolution + parts.uncertainty
        assert total == pytest.approx(np.nanmean(crps), rel=1e-12)
    assert biased.reliability > 10 * true.reliability > 0
    some = y[1:300]
    climate = crps_decomposition(js.Ensemble(some), some)
    assert climate.uncertainty == pytest.approx(np.abs(some[:, None] - some).mean() / 2)
    assert climate.reliability == pytest.approx(0, abs=1e-12)


def test_the_pictures_draw_their_numbers():
    ax = plot.rank_histogram([10, 20, 30])
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], [0.5, 1, 1.5])
    ax = plot.pit_histogram([0.1, np.nan, 0.2, 0.9], bins=2)
    np.testing.assert_allclose([bar.get_height() for bar in ax.containers[0]], [4 / 3, 2 / 3])
    result = reliability(stats.norm.cdf(-SIGNAL), Y <= 0)
    np.testing.assert_array_equal(
        plot.reliability_diagram(result).lines[1].get_ydata(), result.observed
    )
    scores = np.array([[1.0, 2], [3, 8], [np.nan, 5]])
    bars = plot.scores_by_group({"a": scores}, ["x", "y"]).containers[0]
    np.testing.assert_allclose(bars.lines[0].get_ydata().astype(float), [2, 5])
    ends = bars.lines[2][0].get_segments()[1][:, 1]
    np.testing.assert_allclose(ends, stats.ttest_1samp(scores[:, 1], 0).confidence_interval())


def test_a_small_calibrated_ensemble_has_some_reliability():
    draws = np.random.default_rng(0).normal(size=(200_000, 5))
    parts = js.calibration.crps_decomposition(js.Ensemble(draws[:, 1:]), draws[:, 0])
    assert parts.reliability == pytest.approx(0.054, abs=0.002)
