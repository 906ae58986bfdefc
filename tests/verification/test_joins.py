"""What is refused or reported when forecasts are joined to observations."""

import numpy as np
import pandas as pd
import pytest

from jaxscore.verification import verify
from tests.verification.forecasts import (
    CRPS,
    GRID,
    LONG,
    OBSERVED,
    TRUTH,
    WIS,
    check_means,
    hub_of,
    table_of,
    with_daily_counts,
)


def _two_scenarios(table):
    return pd.concat(
        [table.assign(scenario="low"), table.assign(scenario="high", value=table.value + 1)]
    )


AMBIGUOUS = {
    "birch: its plev differs from that of ash": lambda: (
        {"ash": GRID[0].assign_coords(plev=500), "birch": GRID[1].assign_coords(plev=850)},
        OBSERVED.assign_coords(plev=500),
    ),
    "run has the values 0, 1, 2": lambda: (GRID.rename(member="run"), OBSERVED),
    "scenario has the values low, high": lambda: (_two_scenarios(hub_of()), TRUTH),
    "scenario has the values low, high, but": lambda: (
        _two_scenarios(hub_of(output_type="sample")).assign(output_type_id=range(2 * len(LONG))),
        TRUTH,
    ),
    "target has the values cases, deaths": lambda: (
        hub_of(target=np.where(LONG.lead == 1, "cases", "deaths")),
        TRUTH,
    ),
    "They differ in scenario.*--where": lambda: (hub_of(), _two_scenarios(TRUTH)),
    "several values of target_end_date.*--join week=": lambda: (
        hub_of(),
        TRUTH[:2].drop(columns="date").assign(week="2024-W02"),
    ),
    "site has the values 01, 02": lambda: (GRID, OBSERVED.isel(site=0, drop=True)),
    "no label for its plev": lambda: (GRID, OBSERVED.expand_dims(plev=[500, 850])),
    "path has the values 0, 1, 2": lambda: (
        table_of(
            model="model", init="start", date="valid", site="site", path="k", value="value", obs="y"
        ),
        None,
    ),
    "its date is daily": lambda: with_daily_counts()[:2],
    "its time is daily": lambda: (
        GRID.assign_coords(lead=("lead", [1, 2], {"units": "weeks"})),
        OBSERVED.resample(time="D").bfill(),
    ),
    "ash and birch have conflicting observations": lambda: (
        hub_of(observed=LONG.y + (LONG.model == "ash")),
        None,
    ),
    "the observations, row 3, column 'date'": lambda: (
        hub_of(),
        TRUTH.assign(date=TRUTH.date.astype(str).replace("2024-01-13", "2024-01-33")),
    ),
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_a_label_that_could_change_the_result_is_named(message):
    with pytest.raises(ValueError, match=message):
        verify(*AMBIGUOUS[message]())


def test_a_scenario_can_be_scored_against_the_same_observations():
    report = verify(_two_scenarios(hub_of()), TRUTH, by="scenario")
    low = report.summary.query("scenario == 'low' and score == 'wis'")
    np.testing.assert_allclose(low["mean"], WIS.mean((1, 2, 3)))
    assert "Every value of scenario is scored against the same observation." in report.notices


def test_a_running_total_is_scored_against_its_last_day():
    daily = pd.concat(
        [
            TRUTH.assign(date=TRUTH.date - pd.Timedelta(days=k), value=TRUTH.value - k)
            for k in range(7)
        ]
    )
    report = verify(hub_of(target="wk cum death"), daily)
    check_means(report, "wis", WIS)
    assert any("is daily" in notice for notice in report.notices)


def test_a_grid_by_valid_time_and_lead_gets_a_notice():
    report = verify(GRID.rename(start="valid_date"), OBSERVED)
    assert any("--role valid_date=start" in notice for notice in report.notices)
    check_means(verify(GRID.rename(start="valid_date"), OBSERVED, start="valid_date"), "crps", CRPS)


def test_names_that_only_look_like_members_or_models_identify_cases():
    table = pd.DataFrame(
        {
            "sample_id": [7, 8, 9],
            "model": ["golf", "polo", "golf"],
            "obs": [1, 2, 4],
            "prediction": 2.0,
        }
    )
    report = verify(table)
    assert report.cases.crps.tolist() == [1, 0, 2]
    assert any("--by model" in notice for notice in report.notices)


def test_a_date_and_a_time_of_day_keep_their_own_columns():
    labels = {"date": ["13/01/2024"] * 2, "time": ["6:00 AM", "6:00 PM"]}
    truth = pd.Series([2.0, 5], pd.to_datetime(["2024-01-13 18:00", "2024-01-13 06:00"]))
    cases = verify(pd.DataFrame(labels | {"value": [1, 1]}), truth).cases
    assert cases[["date", "time", "crps"]].to_dict("list") == labels | {"crps": [4, 1]}


def test_the_same_instant_in_two_time_zones_is_one_key():
    instants = pd.date_range("2024-03-30 12:00", periods=3, freq="D", tz="UTC")
    forecasts = pd.DataFrame({"time": instants.tz_convert("Europe/Paris"), "value": [1, 2, 3]})
    hours = pd.date_range("2024-03-30", periods=72, freq="h", tz="UTC")
    truth = pd.Series(np.arange(72) / 24 + 0.5, hours.tz_convert("Asia/Kolkata"))
    assert verify(forecasts, truth).cases.crps.tolist() == [0, 0, 0]


def test_a_folder_that_is_named_after_a_target_is_not_a_model(tmp_path):
    for target in ("cases", "deaths"):
        (tmp_path / f"target={target}").mkdir()
        hub_of()[:60].drop(columns="model_id").to_parquet(
            tmp_path / f"target={target}" / "0.parquet"
        )
    cases = verify(
        tmp_path, pd.concat([TRUTH.assign(target="deaths"), TRUTH.assign(target="cases")])
    ).cases
    assert "model" not in cases
    np.testing.assert_allclose(cases.wis, np.tile(WIS[0].ravel(), 2))


def test_a_model_with_no_scored_case_leaves_the_others_comparable():
    report = verify(
        pd.concat([hub_of()[:5].assign(model_id="baseline", site="99"), hub_of()]), TRUTH
    )
    check_means(report, "wis", WIS)
    assert report.skipped.to_numpy().tolist() == [["baseline", "a missing observation", 1]]


def test_many_files_give_the_same_result_through_the_fast_reader(tmp_path, monkeypatch):
    for (model, start), own in hub_of().groupby(["model_id", "origin_date"]):
        (tmp_path / model).mkdir(exist_ok=True)
        own.drop(columns="model_id").to_csv(
            tmp_path / model / f"{start:%F}-{model}.csv", index=False
        )
    usual = verify(tmp_path, TRUTH)
    assert set(usual.cases.site) == {"01", "02"}
    monkeypatch.setattr("jaxscore.io.tables.batches._LEAST_BYTES", 0)
    with monkeypatch.context() as patch:
        patch.delattr("jaxscore.io.tables.batches.read_columns")
        fast = verify(tmp_path, TRUTH)
    pd.testing.assert_frame_equal(fast.cases, usual.cases)
    check_means(fast, "wis", WIS)
    path = tmp_path / "birch" / "2024-01-13-birch.csv"
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines, lines[1] + "1"]))
    with pytest.raises(ValueError, match=r"2024-01-13-birch\.csv: lines 2 and 22 give one case"):
        verify(tmp_path, TRUTH)
    path.write_text("\n".join([*lines[:5], lines[5] + "x", *lines[6:]]))
    with pytest.raises(ValueError, match=r"2024-01-13-birch\.csv, line 6, column 'value'"):
        verify(tmp_path, TRUTH)
