"""One set of forecasts, laid out in the ways of various hubs and archives."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxscore.verification import verify
from tests.verification.forecasts import (
    CRPS,
    GRID,
    LEVELS,
    LONG,
    OBSERVED,
    TRUTH,
    WIS,
    hub_of,
    table_of,
    wide_of,
)


def _check(report, score, wanted):
    rows = report.summary[report.summary.score == score].tail(2)
    assert rows.model.tolist() == ["ash", "birch"]
    assert rows.cases.tolist() == rows.shared_cases.tolist() == [wanted[0].size] * 2
    np.testing.assert_allclose(rows["mean"], wanted.reshape(2, -1).mean(1))


def _with_point_rows():
    table = table_of(
        model="model",
        forecast_date="start",
        target=LONG.lead.astype(str) + " wk ahead inc case",
        target_end_date="valid",
        site="site",
        type="quantile",
        quantile="level",
        value="value",
        scenario_id="forecast",
    )
    points = table[table["quantile"] == 0.5].assign(type="point", quantile=np.nan, value=0.0)
    truth = [
        TRUTH.assign(target_variable="inc case"),
        TRUTH.assign(target_variable="inc death", value=0.0),
    ]
    return pd.concat([points, table]), pd.concat(truth), {}


def _with_revisions():
    early = TRUTH.assign(as_of="9 March 2024", value=0.0)
    return hub_of(), pd.concat([TRUTH.assign(as_of="10 April 2024"), early]), {}


def _with_resubmissions():
    table = hub_of().rename(columns={"origin_date": "forecast_date"})
    early = table[:20].assign(
        forecast_date=lambda t: t.forecast_date - pd.Timedelta("1D"), value=0.0
    )
    return pd.concat([table, early]), TRUTH, {"roles": {"forecast_date": "version"}}


def _with_daily_counts():
    days = [
        TRUTH.assign(date=TRUTH.date - pd.Timedelta(days=k), value=TRUTH.value * (k + 1) / 28)
        for k in range(7)
    ]
    return hub_of(), pd.concat(days), {"weekly": "sum"}


def _with_names_for_one_team():
    names = {"01": "Orléans", "02": "Köln"}
    decomposed = TRUTH.site.map(names).map(lambda name: unicodedata.normalize("NFD", name))
    return (
        hub_of(site_name=LONG.site.map(names).where(LONG.model == "ash")),
        TRUTH.assign(site_name=decomposed),
        {},
    )


QUANTILES = {
    "point rows, and the horizon in the target": _with_point_rows,
    "revised observations": _with_revisions,
    "a team that submits twice": _with_resubmissions,
    "daily counts": _with_daily_counts,
    "a description that one team lacks": _with_names_for_one_team,
    "a truth date beside its week": lambda: (
        hub_of(),
        TRUTH.rename(columns={"date": "truth_date"}).assign(
            year_week=TRUTH.date.dt.strftime("%G-W%V")
        ),
        {},
    ),
    "age groups": lambda: (
        hub_of(age_group="00+"),
        pd.concat([TRUTH.assign(age_group="00+"), TRUTH.assign(age_group="60+", value=1.0)]),
        {},
    ),
    "another name for the site": lambda: (
        hub_of(),
        TRUTH.rename(columns={"site": "fips"}),
        {"join": {"fips": "site"}},
    ),
    "no valid date": lambda: (
        hub_of().drop(columns="target_end_date"),
        TRUTH,
        {"lead_unit": "weeks"},
    ),
    "serial dates, and sites as numbers": lambda: (
        hub_of(),
        TRUTH.assign(date=(TRUTH.date - pd.Timestamp("1899-12-30")).dt.days, site=[1, 2] * 6),
        {},
    ),
    "numbered rows in any order": lambda: (
        hub_of(row=np.arange(len(LONG))).sample(frac=1, random_state=0).sort_values("model_id"),
        TRUTH,
        {},
    ),
    "levels under an unknown name": lambda: (
        table_of(
            model="model", issued="start", date="valid", site="site", tau="level", value="value"
        ),
        TRUTH,
        {},
    ),
    "observed and predicted in one table": lambda: (
        table_of(
            model="model",
            forecast_date="start",
            horizon="lead",
            target_end_date="valid",
            location="site",
            quantile_level="level",
            range=(200 * abs(LONG.level - 0.5)).round(),
            predicted="value",
            observed="y",
        ),
        None,
        {},
    ),
    "columns of fractions": lambda: (
        wide_of([f"quantile_{a}" for a in LEVELS]).drop(columns="y"),
        TRUTH,
        {},
    ),
    "columns of percentiles": lambda: (
        wide_of(["p10", "p25", "p50", "p75", "p90"]).iloc[:, ::-1],
        None,
        {"obs": "y"},
    ),
    "columns with other names": lambda: (
        wide_of([f"at{a:.0f}" for a in 100 * LEVELS]),
        None,
        {"obs": "y", "roles": {"at*": "level"}},
    ),
    "a dimension of quantiles": lambda: (
        GRID.rename(member="quantile").assign_coords(quantile=LEVELS)[..., ::-1],
        OBSERVED,
        {},
    ),
}

MEMBERS = {
    "labels that differ by team": lambda: (
        table_of(
            model="model",
            team=LONG.model.str.upper(),
            init="start",
            date="valid",
            site="site",
            name=LONG.site + LONG.model,
            member="k",
            value="value",
            obs="y",
        ),
        None,
        {},
    ),
    "a family and a parameter": lambda: (
        table_of(
            model_id="model",
            reference_datetime="start",
            site_id="site",
            datetime=LONG.valid.dt.strftime("%Y-%m-%d %H:%M:%SZ"),
            family="ensemble",
            parameter="k",
            variable="oxygen",
            prediction="value",
        ),
        TRUTH.set_axis(["datetime", "site_id", "observation"], axis=1).assign(variable="oxygen"),
        {},
    ),
    "samples numbered on": lambda: (
        hub_of(output_type="sample", output_type_id=np.arange(len(LONG))),
        TRUTH,
        {},
    ),
    "samples in one table": lambda: (
        table_of(
            model="model",
            start_date="start",
            date="valid",
            site="site",
            sample_id=np.arange(len(LONG)),
            predicted="value",
            observed="y",
        ),
        None,
        {},
    ),
    "a lead with its unit": lambda: (
        table_of(
            model="model",
            init="start",
            step=(168 * LONG.lead).astype(str) + " hour",
            site="site",
            member="k",
            value="value",
        ),
        TRUTH,
        {},
    ),
    "a dimension of models": lambda: (GRID, OBSERVED, {}),
    "a grid against a table": lambda: (GRID, TRUTH, {}),
    "a table against a grid": lambda: (
        hub_of(output_type="sample", output_type_id="k"),
        OBSERVED,
        {},
    ),
    "converted from GRIB": lambda: (
        GRID.rename(start="time", lead="step", member="number").pipe(
            lambda a: a.assign_coords(valid_time=a.time + a.step)
        ),
        OBSERVED.assign_coords(step=pd.Timedelta(0), number=0, valid_time=OBSERVED.time),
        {},
    ),
    "a pressure level to choose": lambda: (
        GRID,
        xr.concat([0 * OBSERVED, OBSERVED], pd.Index([850, 500], name="plev")),
        {"where": {"plev": 500}},
    ),
}


@pytest.mark.parametrize("name", QUANTILES)
def test_quantiles(name):
    forecasts, observations, options = QUANTILES[name]()
    _check(verify(forecasts, observations, **options), "wis", WIS)


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name):
    forecasts, observations, options = MEMBERS[name]()
    _check(verify(forecasts, observations, **options), "crps", CRPS)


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
    "its date is daily": lambda: _with_daily_counts()[:2],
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
    _check(report, "wis", WIS)
    assert any("is daily" in notice for notice in report.notices)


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
    _check(fast, "wis", WIS)
    path = tmp_path / "birch" / "2024-01-13-birch.csv"
    lines = path.read_text().splitlines()
    path.write_text("\n".join([*lines, lines[1] + "1"]))
    with pytest.raises(ValueError, match=r"2024-01-13-birch\.csv: lines 2 and 22 give one case"):
        verify(tmp_path, TRUTH)
    path.write_text("\n".join([*lines[:5], lines[5] + "x", *lines[6:]]))
    with pytest.raises(ValueError, match=r"2024-01-13-birch\.csv, line 6, column 'value'"):
        verify(tmp_path, TRUTH)
