"""What the pictures show, read back from their artists."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxscore as js
from jaxscore import plot
from tests.helpers import BOX, COV, running_example

pytestmark = pytest.mark.slow

DENSITY, CDF = js.kernels.Dirac(), js.kernels.Heaviside()
Y = np.random.default_rng(0).multivariate_normal([0, 0], COV, 40)
MARKUP = r"_$\oops$"
RIVALS = {"truth": running_example(), MARKUP: js.MultivariateNormal([1.0, 0.0], COV)}


def _legend(ax):
    ax.figure.canvas.draw()  # which raises if a name is taken for markup
    return [text.get_text() for text in ax.get_legend().get_texts()]


def _covers(artist, points):
    return artist.get_paths()[0].contains_points(points).tolist()


def test_level_sets_lie_at_their_levels():
    given = pyplot.subplots()[1]
    y = pd.DataFrame(Y, columns=[MARKUP, "Surge (m)"])
    ax = plot.level_sets(running_example(), y, levels=[0.1, 0.02], kernel=DENSITY, ax=given)
    assert ax is given
    assert (_legend(ax), ax.get_xlabel()) == (["Observations"], MARKUP)
    for fill, level in zip(ax.collections[:4:2], [0.02, 0.1], strict=True):
        vertices = fill.get_paths()[0].vertices
        np.testing.assert_allclose(
            stats.multivariate_normal(cov=COV).pdf(vertices), level, rtol=2e-3
        )
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), Y)
    assert ax.get_xlim()[0] < Y[:, 0].min()


def test_a_set_that_is_empty_or_fills_the_window_draws_no_line():
    ax = plot.level_sets(running_example(), levels=[1e-9, 9], kernel=DENSITY, low=-1, high=1)
    assert [len(fill.get_paths()[0].vertices) > 0 for fill in ax.collections] == [True, False]


def test_an_overlay_gives_the_mean_scores():
    y = Y[:37]  # so that no share is half way between two printed values
    ax = plot.overlay(RIVALS, y, level=0.05, kernel=DENSITY)
    area = -2 * np.pi * 0.75**0.5 * np.log(0.05 * 2 * np.pi * 0.75**0.5)
    a, b = (
        0.05 * area - (stats.multivariate_normal(one.loc, COV).pdf(y) >= 0.05).mean()
        for one in RIVALS.values()
    )
    assert _legend(ax) == [f"truth: {a:.4g}", f"{MARKUP}: {b:.4g} ({b - a:+.2g})"]


def test_the_geometry_of_a_cdf_score():
    ax = plot.score_geometry(running_example(), [0.3, -0.8], level=0.01, kernel=CDF, weight=BOX)
    points = [[-3.5, 0], [0.29, 0], [0.31, -0.81], [0.31, -0.79]]
    assert _covers(ax.collections[0], points) == [False, True, True, True]
    assert _covers(ax.collections[1], points) == [False, False, False, True]
    assert _legend(ax) == ["Adds 0.01 × h", "Subtracts 0.99 × h", "h is zero outside"]
    assert ax.get_title().endswith("-0.2774")


def test_the_murphy_map_has_x_across():
    rivals = {"a": js.MultivariateEnsemble([[0, 0]]), MARKUP: js.MultivariateEnsemble([[2, 0]])}
    ax = plot.murphy_map(rivals, [[0, 0]], kernel=CDF, low=-1.5, high=2.5, size=5)
    ax.figure.canvas.draw()
    wanted = np.outer([0, 0, 1, 1, 1], [0, 0, 1, 1, 0])
    np.testing.assert_array_equal(ax.collections[0].get_array(), wanted)


def test_differences_by_level():
    rivals = {MARKUP: js.Ensemble([0]), "high": js.Ensemble([2])}
    table = js.compare_levels(
        rivals, [1, 1], levels=[0.75, 0.25], kernel=CDF, reduced=False, reference="high"
    )
    ax = plot.difference_by_level(table)
    assert _legend(ax) == ["high", MARKUP]
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), [[0.25, -0.5], [0.75, 0.5]])


def test_pool_weights_stand_at_their_own_dates():
    experts = {MARKUP: js.Ensemble([0]), "b": js.Ensemble([1])}
    result = js.rolling_combine(experts, [0, 0, 1, 1], window=2, kernel=CDF)
    ax = plot.pool_weights(result, dates=[10, 20, 30, 40])
    assert _legend(ax) == ["b", MARKUP]
    assert _covers(ax.collections[0], [[31, 0.9], [39, 0.4], [39, 0.6]]) == [True, True, False]
    with pytest.raises(ValueError, match="4 or 2 entries"):
        plot.pool_weights(result, dates=[1, 2, 3])


@pytest.mark.release
def test_a_breach_is_marked_on_its_day():
    market, noise = np.random.default_rng(0).normal(size=(2, 305))
    market[303] = -9
    market = pd.Series(market, pd.date_range("2020-01-01", periods=305, tz="Asia/Tokyo"))
    result = js.risk.rolling_covar(market, market + noise, window=300)
    ax = plot.covar(result, market, market + noise, label=MARKUP)
    assert _legend(ax)[-1] == "Breach: 20.00% of days; target 1.00%"
    assert ax.lines[-1].get_xdata() == [np.datetime64("2020-10-30")]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), result.covar)
    both = plot.covar({"a": result, "b": result}, market, market + noise)
    assert _legend(both)[2::2] == ["a: 10% CoVaR", "b: 10% CoVaR"]
    both.figure.draw_without_rendering()
    assert not both.get_legend().get_window_extent().overlaps(both.get_window_extent())


def test_the_covar_of_an_ensemble_and_of_plain_series_for_several_institutions():
    members = np.arange(200.0)[None, :, None] * np.ones((4, 1, 3))  # The VaR is 99, the CoVaR 49.
    market, stocks = [40, 60, 10, 70], [[99, 0], [0, 0], [0, 100], [5, 5]]
    series = {"var": np.full((4, 2), 99), "covar": np.full(4, 65)}
    models = {"members": js.MultivariateEnsemble(members), "desk": series}
    ax = plot.covar(models, market, stocks, level=0.5)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), 49)
    assert _legend(ax)[3::2] == [
        "Breach: 33.33% of distress; target 50.00%",
        "Breach: 66.67% of distress; target 50.00%",
    ]
    assert _legend(plot.covar(series, market, stocks, level=0.5))[2] == "50% CoVaR"


def test_the_wrong_axes():
    with pytest.raises(TypeError, match='projection="3d"'):
        plot.surface(running_example(), levels=0.1, kernel=DENSITY, ax=pyplot.subplots()[1])


@pytest.mark.parametrize(("module", "needed"), [("plot", "matplotlib"), ("xarray", "xarray")])
def test_a_missing_extra_says_what_to_install(module, needed):
    code = f"import sys; sys.modules[{needed!r}] = None; import jaxscore.{module}"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert f'pip install ".[{module}]"' in run.stderr
