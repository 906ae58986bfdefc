"""The ECB survey's files, and `jaxscore study survey`."""

import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from jaxscore.cli import main
from jaxscore.io import read_ecb_spf
from tests.helpers import SHARED, needs_shared

HEADER = "TARGET_PERIOD,FCT_SOURCE,POINT"
ROUND = f"""\
INFLATION EXPECTATIONS; YEAR-ON-YEAR CHANGE IN HICP,,,,,,,,
{HEADER},TN1_0,FN1_0TN0_6,FN0_5TN0_1,F0_0,,
2010,1,0.1,,,50,50,,
2011Dec,1,0.2,,,,100,,
2010Dec,1,-0.5,10,,60,30,,
2010Dec,2,,,,,,,
2010Dec,3,0.3,,,,,,
2010Dec,4,0.3,0,0,0,0,,
2010Dec,5,0.3,,49,49,,,
2010Dec,6,0.3,-0.001,0.001,25,75,,
2014,1,0.2,,,,100,,
,,,,,,,,
CORE INFLATION EXPECTATIONS; YEAR-ON-YEAR CHANGE IN CORE,,,,,,,,
,,,,,,,,
GROWTH EXPECTATIONS; YEAR-ON-YEAR CHANGE IN REAL GDP,,,,,,,,
{HEADER},TN3_0,FN3_0TN1_1,FN1_0TN0_6,FN0_5T1_9,F2_0,
2010Q3,1,0,,20,30,50,,
EXPECTED UNEMPLOYMENT RATE; PERCENTAGE OF LABOUR FORCE,,,,,,,,
{HEADER},T9_0,F9_0T9_4,F9_5,,,
2011Nov,1,9,,,100,,,
2010Nov,1,9,100,,,,,
ASSUMPTIONS,,,,,,,,
TARGET_PERIOD,FCT_SOURCE,OIL,IR,USD,LAB,,,
2010Q1,1,80,1,1.4,,,,
"""
SHIFTED = f"""\
INFLATION EXPECTATIONS; YEAR-ON-YEAR CHANGE IN HICP
{HEADER},TN0_7,FN0_7TN0_3,FN0_2
2011Mar,5,0,25,25,50
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "rounds").mkdir()
    (tmp_path / "rounds" / "2010Q1.csv").write_text(ROUND)
    (tmp_path / "rounds" / "2010Q2.csv").write_text(SHIFTED)
    return tmp_path / "rounds"


@pytest.mark.parametrize(
    ("key", "edges", "probs"),
    [
        (("inflation", "year_ahead", "2010Q1", 1), [-1.5, -1, -0.5, 0, 0.5], [0.1, 0, 0.6, 0.3]),
        (("inflation", "year_ahead", "2010Q1", 5), [-1.5, -1, -0.5, 0, 0.5], [0, 0.5, 0.5, 0]),
        (("inflation", "current_year", "2010Q1", 1), [-1.5, -1, -0.5, 0, 0.5], [0, 0, 0.5, 0.5]),
        (("inflation", "long_term", "2010Q1", 1), [-1.5, -1, -0.5, 0, 0.5], [0, 0, 0, 1]),
        (("gdp", "year_ahead", "2010Q1", 1), [-3.5, -3, -1, -0.5, 2, 2.5], [0, 0.2, 0.3, 0.5, 0]),
        (("unemployment", "year_ahead", "2010Q1", 1), [8.5, 9, 9.5, 10], [1, 0, 0]),
        (("unemployment", "two_years_ahead", "2010Q1", 1), [8.5, 9, 9.5, 10], [0, 0, 1]),
        (("inflation", "year_ahead", "2010Q2", 5), [-1.2, -0.7, -0.2, 0.3], [0.25, 0.25, 0.5]),
    ],
)
def test_bins_horizons_and_blanks(folder, key, edges, probs):
    histogram = read_ecb_spf(folder)[key]
    np.testing.assert_allclose(histogram.edges, edges)
    np.testing.assert_allclose(histogram.probs, probs)


def test_what_is_dropped_or_mended_is_counted(folder):
    survey = read_ecb_spf(folder)
    assert len(survey) == 10
    assert list(survey.counts.values()) == [1] * 5
    for cause in ("no forecast", "point forecast", "all zeros", "renormalised", "negative"):
        assert cause in repr(survey)
    assert survey["inflation", "year_ahead", "2010Q1", 6].probs[0] == 0
    assert ("inflation", "year_ahead", "2010Q1", 4) not in survey
    with pytest.raises(ValueError, match="No round asks for 'core_inflation'"):
        survey.panel("core_inflation")


def test_a_panel_holds_every_layout(folder):
    panel = read_ecb_spf(folder, end_width=2).panel("inflation")
    assert (panel.forecasters, panel.targets) == ([1, 5, 6], ["2010Dec", "2011Mar"])
    np.testing.assert_array_equal(panel.present, [[True] * 3, [False, True, False]])
    cdf = panel.forecast.cdf(-1.7)
    np.testing.assert_allclose(cdf, [[0.065, 0, 0], [np.nan, 0.125, np.nan]])


def test_pickles_name_the_modules_that_the_releases_named(folder):
    survey = read_ecb_spf(folder)
    data = pickle.dumps((survey, survey.panel("inflation")), protocol=2)
    assert set(re.findall(rb"jaxscore\.io\.([\w.]+)\n(\w+)", data)) == {
        (b"_survey", b"Survey"),
        (b"_survey", b"SurveyPanel"),
        (b"_survey_rounds", b"Answers"),
    }
    assert list(pickle.loads(data)[0]) == list(survey)


def test_the_zip_gives_what_the_folder_gives(folder, tmp_path):
    with zipfile.ZipFile(tmp_path / "spf.zip", "w") as archive:
        archive.writestr("notes.pdf", "x")
        for file in folder.iterdir():
            archive.write(file, f"inner/{file.name}")
    packed, plain = read_ecb_spf(tmp_path / "spf.zip"), read_ecb_spf(folder)
    assert list(packed) == list(plain)
    assert "notes.pdf" in packed.notices[-1]
    for key in plain:
        np.testing.assert_array_equal(packed[key].probs, plain[key].probs)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.5,10,", "-0.5,ten,", "line 5, column 'TN1_0': 'ten' is not a number"),
        ("FN0_5TN0_1", "FN0_2TN0_1", "line 2: the bins do not cover"),
        ("2010Dec,5", "2010Dec,1", "lines 5 and 9 give forecaster 1 different"),
        ("2014,1", "2014Foo,1", "line 11.* is not a period"),
    ],
)
def test_a_damaged_round_is_refused(tmp_path, old, new, message):
    (tmp_path / "2010Q1.csv").write_text(ROUND.replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_ecb_spf(tmp_path)


def _table_6(text):
    rows = re.findall(r"(?:DQS|CRPS)' +(-?[\d.]+)[*+ ]+(-?[\d.]+)", text)
    return np.array(rows, float)


@pytest.mark.release
def test_the_pool_finds_the_forecaster_who_is_always_right(tmp_path, capsys):
    y = np.resize([0.25, 0.75], 12)
    for i, outcome in enumerate(y):
        year, quarter = 2000 + i // 4, i % 4 + 1
        answers = ["0,100,0,0", "0,0,100,0"][:: 1 if outcome < 0.5 else -1]
        rows = "".join(f"{year}Q{quarter},{who},,{a}\n" for who, a in enumerate(answers))
        text = f"GROWTH EXPECTATIONS\n{HEADER},T0_0,F0_0T0_4,F0_5T0_9,F1_0\n{rows}"
        (tmp_path / f"{year}Q{quarter}.csv").write_text(text)
    dates = pd.date_range("2000-01-01", periods=12, freq="QS", name="Date")
    pd.Series(y, dates, name="Value").to_csv(tmp_path / "gdp.csv")
    command = ["study", "survey", str(tmp_path), "--outcomes", str(tmp_path / "gdp.csv")]
    assert main([*command, "--window", "4", "--delay", "1", "--plot", str(tmp_path / "a.pdf")]) == 0
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    # h = 2 on [0.25, 0.75]. The densities are 2 and 1, and the mean CRPS 1/24 and 13/48.
    np.testing.assert_allclose(
        _table_6(capsys.readouterr().out), [[-3000, -11000 / 48]] * 2, atol=0.01
    )
    assert main(command) == 1
    assert "Lower --window" in capsys.readouterr().err


@needs_shared
@pytest.mark.exhaustive
def test_the_published_rounds_agree_with_an_independent_cross_check(capsys):
    rounds, outcomes = (str(SHARED / "ecb_spf" / name) for name in ("rounds", "outcomes"))
    assert len(read_ecb_spf(rounds).rounds) == 110
    assert main(["study", "survey", rounds, "--outcomes", outcomes]) == 0
    printed = capsys.readouterr()
    for count in ("17,798 rows", "18 histograms", "14 histograms", "2 histograms"):
        assert f" {count}" in printed.err
    for panel in ("GDP +16 24 37 39 89 95 ", "16 24 37 39 89 93 95 ", "16 24 37 39 95 "):
        assert re.search(panel, printed.out)
    expected = [0.07, 2.77, -0.14, 3.39, -11.11, -6.62, -4.41, -4.86, 0.80, 3.11, 4.23, 4.06]
    np.testing.assert_allclose(_table_6(printed.out).ravel(), expected, atol=0.011)
