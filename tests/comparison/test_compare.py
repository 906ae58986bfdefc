"""Tables of scores, by level and by point."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxscore as js
from tests.helpers import BOX, COV, assert_slope_matches_differences

RNG = np.random.default_rng(0)
Y = RNG.normal(size=30)
RIVALS = {"true": js.Normal(0, 1), "biased": js.Normal(0.5, 1)}
STEP = js.kernels.Heaviside()


def test_the_table_s_figures():
    scores = {"CRPS": js.crps, "log": js.log_score}
    table = js.compare(RIVALS, np.r_[Y, np.nan], scores=scores, reference="biased")
    true, biased = -stats.norm.logpdf(Y), -stats.norm.logpdf(Y, 0.5)
    expected = [true.mean(), stats.sem(true), (true - biased).mean(), stats.sem(true - biased)]
    expected += [stats.ttest_rel(true, biased).pvalue, 30]
    np.testing.assert_allclose(table.to_pandas().loc["log", "true"], expected, rtol=1e-10)
    assert table.to_pandas().difference["CRPS", "biased"] == 0
    assert "1 period(s)" in str(table)
    assert f"{true.mean():#.5g}" in str(table)
    later = js.compare(RIVALS, np.r_[Y, np.nan], scores=scores, horizon=3, alternative="greater")
    test = js.diebold_mariano(biased, true, horizon=3, alternative="greater")
    assert later.to_pandas().pvalue["log", "biased"] == pytest.approx(float(test.pvalue))


def test_an_infinite_score_has_a_mean_but_no_test():
    rivals = RIVALS | {"bounded": js.Histogram([-1, 1], [1])}
    frame = js.compare(rivals, Y, scores={"log": js.log_score}).to_pandas().loc["log"]
    assert frame["mean"]["bounded"] == np.inf
    assert frame.pvalue.isna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("forecasts", "options", "message"),
    [
        (list(RIVALS.values()), {}, "must name"),
        (RIVALS, {"scores": js.crps}, "must name"),
        (RIVALS, {"reference": "other"}, "one of"),
        (RIVALS, {"scores": {"mean": lambda f, y: np.mean(y)}}, "one score per period"),
    ],
)
def test_bad_input_is_named(forecasts, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.compare(forecasts, Y, **{"scores": {"log": js.log_score}} | options)


def test_differences_by_level_add_up_to_the_difference_in_crps():
    levels = (np.arange(200) + 0.5) / 200
    frame = js.compare_levels(RIVALS, Y, levels=levels, kernel=STEP, reduced=False).to_pandas()
    whole = (js.crps(RIVALS["biased"], Y) - js.crps(RIVALS["true"], Y)).mean()
    by_level = frame.difference.xs("biased", level="forecast")
    np.testing.assert_array_equal(by_level.index, levels)
    assert 2 * by_level.mean() == pytest.approx(float(whole), rel=1e-3)


def test_murphy_is_the_mean_integrand():
    loc, z = RNG.normal(size=(2, 30)), np.linspace(-2, 2, 7)
    g, w = stats.norm.cdf(z, loc[..., None]), (z >= Y[:, None]).astype(float)
    forecast = js.Normal(loc, 1)
    for options, integrand in (
        ({}, (g - w) ** 2),
        ({"level": 0.3}, (g >= 0.3) * (0.3 - w)),
        ({"level": 0.3, "reduced": False}, np.abs(0.3 - w) * ((g >= 0.3) != w)),
    ):
        value = js.murphy(forecast, Y, z, kernel=STEP, **options)
        np.testing.assert_allclose(value, integrand.mean(1), atol=1e-14)
    gappy = np.r_[np.nan, Y[1:]]
    assert np.isnan(js.murphy(forecast, gappy, z, kernel=STEP)).all()
    kept = js.murphy(forecast, gappy, z, kernel=STEP, omit_nan=True)
    np.testing.assert_allclose(kept, ((g - w) ** 2)[:, 1:].mean(1))
    assert_slope_matches_differences(
        lambda f: js.murphy(f, Y, z, kernel=STEP).sum(), js.Normal(loc, 1.0)
    )
    with pytest.raises(TypeError, match="step function"):
        jax.grad(lambda f: js.murphy(f, Y, z, kernel=STEP, level=0.3).sum())(forecast)
    with pytest.raises(ValueError, match=r"kernels\.Gaussian"):
        js.murphy(forecast, Y, z, kernel=js.kernels.Dirac())


def test_murphy_integrates_to_the_score_in_the_plane():
    forecast, y = js.MultivariateNormal([0, 0], COV), RNG.normal(size=(2000, 2))
    side = (np.arange(100) + 0.5) * 0.06 - 3
    z, kernel = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2), js.kernels.Heaviside(True)
    score = js.l2_score(forecast, y, kernel=kernel, weight=BOX).mean()
    np.testing.assert_allclose(js.murphy(forecast, y, z, kernel=kernel).mean(), score, rtol=1e-3)
