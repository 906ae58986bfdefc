"""What `verify` accepts and returns, and how it compares models that cover different cases."""

import subprocess
import sys
from inspect import signature

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxscore.cli import main, score
from jaxscore.cli.options import Parser
from jaxscore.verification import verify
from tests.verification.forecasts import CRPS, GRID, LEVELS, LONG, OBSERVED, SEEN, TRUTH, WIS, X

HUB = LONG[["model", "start", "valid", "site", "level", "value"]].rename(
    columns={"level": "quantile"}
)


def _rows(report, name):
    return report.summary[report.summary.score == name]


def _parser():
    parser = Parser()
    score.register(parser.add_subparsers().add_parser)
    return parser


def test_the_parts_of_the_weighted_interval_score():
    cases, alphas = verify(HUB, TRUTH).cases, 2 * LEVELS[:2]
    lower, upper, median = X[..., :2], X[..., :2:-1], X[..., 2:3]
    wanted = {
        "dispersion": (alphas / 2 * (upper - lower)).sum(-1),
        "overprediction": (lower - SEEN).clip(0).sum(-1) + (median - SEEN).clip(0)[..., 0] / 2,
        "underprediction": (SEEN - upper).clip(0).sum(-1) + (SEEN - median).clip(0)[..., 0] / 2,
    }
    for name, total in wanted.items():
        np.testing.assert_allclose(cases[name], total.ravel() / 2.5, atol=1e-12)
    assert list(cases)[:7] == ["model", "start", "valid", "site", "wis", "coverage_50", "skipped"]


@pytest.mark.parametrize("name", ["log1p", "sqrt"])
def test_a_transform_applies_to_both_sides(name):
    x, y = getattr(np, name)(X), getattr(np, name)(SEEN)
    wanted = 2 * (((y < x) - LEVELS) * (x - y)).mean(-1)
    np.testing.assert_allclose(verify(HUB, TRUTH, transform=name).cases.wis, wanted.ravel())
    negative = TRUTH.assign(value=TRUTH.value.mask(TRUTH.index == 2, -5))
    skipped = verify(HUB, negative, transform=name).skipped
    assert skipped.to_numpy().tolist() == [
        [m, f"an observation that has no {name}", 1] for m in ("ash", "birch")
    ]
    with pytest.raises(ValueError, match="row 6: a forecast is too low for --transform"):
        verify(HUB.assign(value=HUB.value.mask(HUB.index == 5, -5)), TRUTH, transform=name)


def test_crossing_quantiles_are_sorted_over_the_levels_that_a_case_has():
    table = pd.DataFrame({"obs": [2, 2], "q0.25": [3, 1], "q0.5": [np.nan, 2], "q0.75": [1, 3]})
    report = verify(table)
    np.testing.assert_allclose(report.cases.wis, [0.5, 1 / 3])
    assert any("1 case(s) lack some levels" in notice for notice in report.notices)
    assert table["q0.25"].tolist() == [3, 1]


@pytest.mark.parametrize("form", ["table", "grid"])
def test_models_that_cover_different_cases(form, monkeypatch, tmp_path):
    monkeypatch.setattr("jaxscore.io.archives.grid_archive._VALUES_PER_PIECE", 60)
    grids = {"ash": GRID[0, :2], "birch": GRID[1, 1:], "cedar": GRID[1].copy()}
    grids["cedar"][0, 0, 0, 0] = np.nan
    models = {name: grid.drop_vars("model") for name, grid in grids.items()}
    if form == "table":
        models = {name: grid.to_dataframe() for name, grid in models.items()}
    report = verify(models, OBSERVED, by="lead", plot=tmp_path / "skill.svg")
    scores = CRPS[[0, 1, 1]]
    scores[0, 2] = scores[1, 0] = scores[2, 0, 0, 0] = np.nan
    for rows, own in ((slice(3), scores[:, :, 0]), (slice(6, 9), scores)):
        found, flat = _rows(report, "crps")[rows], own.reshape(3, -1)
        ratios = [[np.nansum(a + 0 * b) / np.nansum(b + 0 * a) for b in flat] for a in flat]
        np.testing.assert_allclose(found.relative_skill, stats.gmean(ratios, 1))
        np.testing.assert_allclose(found["mean"], np.nanmean(flat, 1))
        np.testing.assert_array_equal(found.cases, (~np.isnan(flat)).sum(1))
        np.testing.assert_allclose(found.shared_mean, own[:, 1].reshape(3, -1).mean(1))
    assert found.standard_error.iloc[0] == pytest.approx(stats.sem(scores[0, :2].mean((1, 2))))
    assert report.cases.model.value_counts().sort_index().tolist() == [8, 8, 12]
    assert "a missing member (see --omit-nan): 1 of cedar." in str(report)
    assert str(report).index("Relative skill") < str(report).index("that the models share")
    assert "crps: relative skill" in (tmp_path / "skill.svg").read_text(encoding="utf-8")


def test_the_command_prints_the_report_and_writes_its_cases(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    HUB.to_csv("hub.csv"), TRUTH.to_csv("truth.csv")
    report = verify("hub.csv", "truth.csv", transform="sqrt", where={"site": [1]})
    command = (
        "score hub.csv --obs-file truth.csv --transform sqrt --where site=01 --out out.parquet"
    )
    assert main(command.split()) == 0
    printed = capsys.readouterr()
    assert printed.out == f"{report}\n"
    assert printed.err.splitlines() == [f"Notice: {notice}" for notice in report.notices]
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), report.cases, check_dtype=False)
    assert len(report.cases) == WIS.size / 2


def test_every_option_of_the_command_is_a_keyword():
    options = set(vars(_parser().parse_args(["score", "file"])))
    assert options - set(signature(verify).parameters) == {"obs_file", "role", "no_cache", "run"}


def test_released_abbreviations_keep_their_meaning():
    parsed = _parser().parse_args(
        ["score", "file", "--r", "ash", "--t", "3", "--i", "--l", "0", "--c", "day", "--ob", "y"]
    )
    assert (parsed.reference, parsed.threshold, parsed.ignore_units) == ("ash", [3], True)
    assert (parsed.low, parsed.case, parsed.obs) == ([0], ["day"], ["y"])


def test_the_inputs_are_left_as_they_were():
    grid = GRID.copy()
    grid[0, 0, 0, 0, 0] = -999
    assert verify(grid, OBSERVED, missing=-999).skipped.cases.tolist() == [1]
    assert grid[0, 0, 0, 0, 0] == -999


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"forecasts": np.ones(3)}, TypeError, "forecasts must be a path.*not ndarray"),
        ({"forecasts": [HUB, HUB]}, TypeError, "name them in a dict"),
        ({"forecasts": HUB[:0]}, ValueError, "there are no cases"),
        ({"observations": "absent.csv"}, FileNotFoundError, "absent.csv"),
        ({"transform": "log"}, ValueError, "transform must be one of log1p, sqrt"),
        ({"scores": "brier"}, ValueError, "scores must be one of"),
        ({"roles": {"site": "place"}}, ValueError, "site cannot be 'place'. The roles are"),
        ({"roles": {"town": "case"}}, ValueError, "There is no column 'town'"),
        ({"roles": "site=case"}, TypeError, "roles must be a dict"),
        ({"where": {"site": 7}}, ValueError, "no site is 7; the values are 01, 02"),
        ({"reference": "oak"}, ValueError, "There is no model 'oak'"),
        ({"threshold": "high"}, TypeError, "threshold must be a number"),
        ({"observations": None, "weekly": "sum"}, ValueError, "apply to separate observations"),
        ({"forecasts": GRID, "where": {"lead": 7}}, ValueError, "the values are 7 days, 14 days"),
        ({"order": 0}, ValueError, "order must be positive"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        verify(**{"forecasts": HUB, "observations": TRUTH} | arguments)


@pytest.mark.release
def test_pandas_is_imported_only_when_it_is_needed():
    code = "import sys, jaxscore.cli, jaxscore.verification; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_wide_table_of_several_models_keeps_its_released_columns():
    days = {"date": ["2024-01-01", "2024-01-02"]}
    wide = pd.DataFrame({"model": list("aabb"), "date": days["date"] * 2, "m1": 1.0, "m2": 2.0})
    cases = verify(wide, pd.DataFrame(days | {"obs": [1.5, 2.0]}), members="m[12]").cases
    assert list(cases) == ["model", "date", "model_", "crps", "skipped"]
