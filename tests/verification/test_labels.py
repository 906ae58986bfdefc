"""Small archives whose labels are easily misread. Every figure was worked out from the files."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from jaxscore.cli import main
from jaxscore.verification import verify

OLDER = "--members value --member-dim quantile"
TEAMS = {"ash-m": (1.333, 2), "birch-m": (4, 2)}


def _hub(name, folder="model-output", truth="truth.csv"):
    return f"{name}/{folder} --obs-file {name}/{truth}"


def _grid(name, forecast="forecast.nc"):
    return f"{name}/{forecast} --obs-file {name}/observed.nc"


def _join(name):
    return f"{name}/forecast.csv --members m* --obs-file {name}/truth.csv"


@pytest.fixture(autouse=True)
def _among_the_files(monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1] / "inputs" / "labels")


@pytest.mark.parametrize(
    ("command", "wanted"),
    [
        (
            _hub("no_common_case"),
            {"ash-m": (1.333, 2), "birch-m": (2.667, 2), "cedar-m": (5.167, 2)},
        ),
        (_hub("week_ending"), (1.333, 1)),
        (_hub("week_ending", truth="truth_all_weeks.csv"), (1.222, 3)),
        ("quantile_columns.csv --obs obs --members q*", (3.433, 2)),
        (
            _hub("two_targets", "data-processed") + " --where 'target_variable=inc death'",
            (1.333, 1),
        ),
        (_hub("two_targets") + " --where target_variable=*death", (1.333, 1)),
        (_grid("unknown_lead"), (0.333, 4)),
        (_hub("weekly_against_daily") + " --weekly sum", (3.667, 2)),
        (_hub("crossing_quantiles"), {"ash-m": (10.167, 3), "birch-m": (1.667, 3)}),
        (_grid("unknown_members") + " --role draw=member", (0.333, 3)),
        (f"{_hub('older_hub_extra_column', 'data-processed')} {OLDER}", TEAMS),
        (f"{_hub('older_hub_weekdays', 'data-processed')} {OLDER}", TEAMS),
        (_hub("older_hub_weekdays", "data-processed"), TEAMS),
        (
            "model_column.csv --obs obs --members m1:m3 --case date",
            {"ash": (0.333, 2), "birch": (5.111, 2)},
        ),
        ("model_column.csv --members m1:m3", {"ash": (0.333, 2), "birch": (5.111, 2)}),
        (_grid("leads_in_years"), (0.333, 4)),
        (_grid("leads_in_years", "forecast_lead_year.nc"), (0.333, 4)),
        (
            "{0}/analysis.nc {0}/ash.nc {0}/birch.nc --obs-file {0}/analysis.nc".format(
                "observations_among_forecasts"
            ),
            {"ash": (0.333, 5), "birch": (2.667, 5)},
        ),
        (_hub("levels_0_and_1"), (2.6, 2)),
        (_grid("observed_by_lead"), (0.333, 6)),
        (_hub("years_in_model_names"), {"ash-m_2023": (1.333, 2), "ash-m_2024": (4, 2)}),
        (_hub("two_start_dates"), TEAMS),
        (_hub("two_start_dates") + " --start origin_date", TEAMS),
        (_hub("partitioned_truth", truth="time-series"), (7.333, 2)),
        (_grid("realization_coordinate"), (0.333, 3)),
        (_join("date_and_time"), (0, 4)),
        (_join("lead_in_a_table") + " --role date=start", (0, 4)),
        (_join("slashes_and_offset"), (0, 4)),
        (_join("fractional_keys"), (0, 2)),
        (_join("text_keys"), (0, 2)),
        (_join("repeated_row"), (2.333, 3)),
        (_join("local_midnight"), (0, 3)),
    ],
)
def test_each_model_s_mean_and_count(command, wanted, tmp_path):
    assert main(["score", *shlex.split(command), "--out", str(tmp_path / "out.csv")]) == 0
    cases = pd.read_csv(tmp_path / "out.csv")
    scores = cases["wis" if "wis" in cases else "crps"]
    if isinstance(wanted, dict):
        found = {m: (round(a.mean(), 3), a.count()) for m, a in scores.groupby(cases.model)}
    else:
        found = round(scores.mean(), 3), scores.count()
    assert found == wanted


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            f"{_hub('two_targets', 'data-processed')} {OLDER}",
            "part of target, has the values inc death, inc case.*--where",
        ),
        (_hub("two_targets"), "target_variable has the values inc death, inc case.*--where"),
        (_hub("weekly_against_daily"), "truth.csv: its date is daily.*--weekly sum"),
        (_grid("unknown_members"), "forecast.nc: draw has the values 1, 2, 3.*--role draw=member"),
        ("fraction_and_percent.nc --obs obs --members fc", "is in 1, but the observed obs is in %"),
        (_join("lead_in_a_table"), "date may be the start or the valid date.*--role date=start"),
    ],
)
def test_an_ambiguous_label_is_named(command, message, capsys):
    assert main(["score", *command.split()]) == 1
    assert re.fullmatch(f"jaxscore: error: .*{message}.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("command", "notice"),
    [
        (_join("repeated_row"), "Merged 1 row(s) that repeat another"),
        (
            _hub("crossing_quantiles"),
            "Sorted the quantiles of 1 case(s), which crossed: 1 of ash-m",
        ),
    ],
)
def test_what_was_changed_gets_a_notice(command, notice, capsys):
    assert main(["score", *command.split()]) == 0
    assert notice in capsys.readouterr().err


def test_relative_skill_is_the_headline_when_no_case_is_common():
    report = verify("no_common_case/model-output", "no_common_case/truth.csv", reference="birch-m")
    wis = report.summary[report.summary.score == "wis"]
    assert wis.relative_skill.round(3).tolist() == [0.5, 1.022, 1.957]
    assert wis.scaled_relative_skill.tolist() == pytest.approx(wis.relative_skill / 1.0217, 1e-3)
    assert (wis.cases.tolist(), wis.shared_cases.tolist()) == ([2, 2, 2], [0, 0, 0])
    assert re.search(r"cedar-m +5\.16667 +\S+ +1\.957 +1\.916 +2\n", str(report))
    assert "that the models share" not in str(report)


def test_the_roles_are_printed_before_the_scores(capsys):
    assert main(["score", *_hub("two_start_dates").split()]) == 0
    table = capsys.readouterr().out.partition("\n\n")[0].splitlines()
    assert [re.split(" {2,}", line) for line in table[2:]] == [
        ["case", "location", "location"],
        ["start", "origin_date"],
        ["lead", "horizon"],
        ["valid", "target_end_date", "date"],
        ["level", "output_type_id"],
        ["type", "output_type"],
        ["value", "value"],
        ["observation", "observation"],
        ["description", "forecast_date, target"],
    ]
