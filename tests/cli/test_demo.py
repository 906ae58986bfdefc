"""The demo's forecasts use no later data, and its words agree with its numbers and its picture."""

import re

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon
from scipy import stats

from jaxscore.cli import demo
from jaxscore.studies import returns


def test_the_volatility_is_of_earlier_days():
    history = np.random.default_rng(0).normal(size=(25, 2))
    variances = returns.volatility(history, 0.9) ** 2
    np.testing.assert_allclose(variances[1:], 0.9 * variances[:-1] + 0.1 * history[:-1] ** 2)


@pytest.mark.parametrize(
    ("difference", "pvalue", "words"),
    [
        (-1, 0.01, "ours beats theirs"),
        (1, 0.01, "theirs beats ours"),
        (-1, 0.2, "ours leads theirs, but not significantly"),
        (1, 0.2, "theirs leads ours, but not significantly"),
        (0, 1, "ours and theirs tie"),
    ],
)
def test_the_verdict_names_whichever_forecast_wins(difference, pvalue, words):
    assert demo.verdict("ours", "theirs", difference, pvalue) == words


def test_a_count_is_judged_by_its_binomial_test():
    findings = [demo.frequency(count, 1000, 0.01)[1] for count in (2, 6, 15, 20)]
    assert findings == ["too few", "plausible", "plausible", "too many"]


@pytest.fixture
def float32():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):  # which optax needs
        yield


@pytest.mark.release
@pytest.mark.usefixtures("float32")
def test_no_forecast_sees_its_own_day_and_the_covar_is_right_for_normal_returns():
    history = np.random.default_rng(0).normal(size=(2005, 2)) @ np.array([[1, 0.6], [0, 0.8]])
    changed = history.copy()
    changed[2002:] -= 9

    def forecasts(days):
        members = {name: one.members for name, one in returns.ensembles(days, 2000).items()}
        return members | {k: one.covar for k, one in returns.covar_forecasts(days, 2000).items()}

    before, after = forecasts(history), forecasts(changed)
    for name in before:
        np.testing.assert_array_equal(before[name][:3], after[name][:3])
        assert np.array_equal(before[name][3], after[name][3]) == (name == returns.HISTORY)
    truth = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    for name in (returns.LEVEL_SET, returns.LIKELIHOOD):
        assert 0.006 < truth.cdf([before[name][0], stats.norm.ppf(0.1)]) < 0.016


@pytest.mark.release
@pytest.mark.usefixtures("float32")
def test_the_demo_s_words_agree_with_its_picture(capsys, tmp_path, monkeypatch):
    figures, save = [], Figure.savefig

    def keep_and_save(figure, *arguments, **options):
        figures.append(figure)
        save(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", keep_and_save)
    demo.main(picture := tmp_path / "demo.png")
    text, (calm, turbulent, series) = capsys.readouterr().out, figures[0].axes
    prose = " ".join(text.split())
    assert str(picture) in text
    assert picture.read_bytes().startswith(b"\x89PNG")

    rows = re.findall(r"^(\w+) +(0\.\d{5}) +\S+ +(0\.\d{5})", text, re.MULTILINE)
    means = {name: np.array(figures, float) for name, *figures in rows}
    assert (means["Network"] < means["History"]).all()
    for column, finding in enumerate(re.findall(r"(?:MCRPS|score): (.*?History\.)", prose)):
        pairs = re.findall(r"(\w+) (?:beats|leads) (\w+)", finding)
        assert [means[a][column] < means[b][column] for a, b in pairs] == [True, True]
    assert column == 1

    for group, ax in (("Calm", calm), ("Turbulent", turbulent)):
        printed = re.findall(rf"^{group} +\w+ +\d+ +(\d+)", text, re.MULTILINE)
        sets = [Polygon([*line.get_xydata(), (1e3, 1e3)]) for line in ax.lines]
        drawn = [np.sum(~one.contains_points(ax.collections[0].get_offsets())) for one in sets]
        np.testing.assert_allclose(drawn, np.array(printed, int), atol=1)  # curves are on a grid

    fits = re.findall(r"^(?:Level set|Likelihood) +\S+ +(\d+) .* (\S+)$", text, re.MULTILINE)
    assert [len(line.get_xdata()) for line in series.lines[2::2]] == [int(n) for n, _ in fits]
    winner = "the paper's fit" if float(fits[0][1]) < float(fits[1][1]) else "the likelihood fit"
    assert f"days of distress, {winner} " in prose
