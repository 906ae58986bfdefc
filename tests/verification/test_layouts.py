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
    check_means,
    hub_of,
    table_of,
    wide_of,
    with_daily_counts,
)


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
    "daily counts": with_daily_counts,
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
    check_means(verify(forecasts, observations, **options), "wis", WIS)


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name):
    forecasts, observations, options = MEMBERS[name]()
    check_means(verify(forecasts, observations, **options), "crps", CRPS)
