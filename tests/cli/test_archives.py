"""`jaxscore score` on separate observations, several models, hubs and grids."""

import re
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from jaxscore.cli import main
from jaxscore.io.archives.netcdf import _handle, open_grid
from tests.cli.running import scores_of
from tests.helpers import SHARED, needs_shared

INPUTS, RNG = Path(__file__).parents[1] / "inputs", np.random.default_rng(0)
STARTS = pd.date_range("2024-01-01", periods=6)
TRUTH = xr.DataArray(
    RNG.normal(size=(7, 2)),
    {"time": pd.date_range("2024-01-01", periods=7), "lat": [0.1, 60.1]},
    name="t",
)


def _model(bias):
    coords = {
        "init": STARTS,
        "lead": ("lead", [24, 48], {"units": "hours"}),
        "lat": np.float32([0.1, 60.1]),
    }
    return xr.DataArray(
        RNG.normal(bias, 1, (6, 2, 3, 2)), coords, ["init", "lead", "member", "lat"], "t"
    )


MODELS = {"old": _model(1), "new": _model(0)}
SEEN = np.stack([TRUTH.reindex(time=STARTS + pd.Timedelta(days=k)) for k in (1, 2)], 1)


def _crps(name):
    x = MODELS[name].values
    return (
        np.abs(x - SEEN[:, :, None]).mean(2)
        - np.abs(x[:, :, None] - x[:, :, :, None]).mean((2, 3)) / 2
    )


def _refused(command, message, capsys):
    assert main(["score", *command.split()]) == 1
    assert re.search(f"jaxscore: error: .*{message}", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("command", "name", "wanted"),
    [
        (
            "no_forecast_row.csv --members value --member-dim draw --case day",
            "crps",
            [np.nan, 0.5, 1],
        ),
        (
            "quantile_rows.csv --members value --member-dim output_type_id --case location",
            "wis",
            [2 / 3],
        ),
        ("merged.xlsx --members m? --by site", "crps", [0.5, 0.5, 1, 1]),
        ("unwritten.nc --members fc", "crps", 0.75),
        ("valid_range.nc --members fc", "crps", 0.75),
        ("noleap.nc --members fc", "crps", 0.75),
    ],
)
def test_files_that_are_easily_misread(command, name, wanted):
    scores = scores_of(f"{INPUTS}/{command} --obs obs")
    np.testing.assert_allclose(scores[name] if np.ndim(wanted) else scores[name].mean(), wanted)
    assert "site" not in scores or scores.site.tolist() == ["Oslo", "Oslo", "Rome", "Rome"]


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_packed_data_in_every_format_and_a_file_cut_short(form, capsys):
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.createDimension("time", None), file.createDimension("member", 2)
        time, fc = (
            file.createVariable("time", "f4", "time"),
            file.createVariable("fc", "i2", ("time", "member")),
        )
        time.units, fc.scale_factor, fc.add_offset, fc.valid_max = (
            "months since 1960-01-01",
            0.5,
            270.0,
            np.int16(50),
        )
        time[:], fc[:3] = np.arange(4) + 0.5, [[271, 273], [270, 274], [270, 300]]
        file.createVariable("obs", "f4", "time")[:] = 272
    scores = scores_of("in.nc --obs obs --members fc")
    np.testing.assert_allclose(scores.crps, [0.5, 1, np.nan, np.nan])
    assert scores.time[1] == "1960-02-01"
    Path("cut.nc").write_bytes(Path("in.nc").read_bytes()[:-4])
    _refused("cut.nc --obs obs --members fc", "cannot be read as NetCDF", capsys)


def test_units_that_differ_are_named(capsys):
    _refused(
        f"{INPUTS}/units.nc --obs obs --members fc",
        "is in K, but the observed obs is in degC",
        capsys,
    )


def test_long_labels_with_nulls_a_named_index_and_members_numbered_on():
    ids = pd.array([2**60, 2**60, 2**60 + 1, 2**60 + 1, None, None], "Int64")
    frame = pd.DataFrame({"id": ids, "x": [1.0, 3, 0, 4, 2, 2], "y": 2.0}).rename_axis("draw")
    frame.to_parquet("in.parquet")
    np.testing.assert_allclose(
        scores_of("in.parquet --obs y --members x --member-dim draw --case id").crps, [0.5, 1, 0]
    )


def _as_grids():
    Path("old").mkdir()
    for i, start in enumerate(STARTS):
        MODELS["old"].isel(init=i).to_netcdf(f"old/fc_{start:%Y%m%d}.nc")
    MODELS["new"].isel(lat=[1, 0]).to_dataset().chunk(init=2).to_zarr(
        "new.zarr", consolidated=False
    )
    return "old new.zarr"


def _as_tables():
    for name, model in MODELS.items():
        frame = model.to_dataframe().reset_index().rename(columns={"lead": "lead_hours"})
        frame.to_csv("old.csv") if name == "old" else frame[::-1].to_parquet(
            "new.parquet", index=False
        )
    return "old.csv new.parquet --members t --member-dim member"


@pytest.mark.parametrize("observed", ["truth.nc", "truth.csv"])
@pytest.mark.parametrize("written", [_as_grids, _as_tables])
def test_two_models_against_separate_observations(written, observed, capsys, monkeypatch):
    monkeypatch.setattr("jaxscore.io.archives.grid_archive._VALUES_PER_PIECE", 48)
    (
        TRUTH.transpose().to_netcdf("truth.nc"),
        TRUTH.to_dataframe().to_csv("truth.csv", date_format="%d %b %Y"),
    )
    scores = scores_of(
        f"{written()} --obs-file {observed} --area-weights --by lead --threshold 0.5"
    )
    scores = scores.sort_values(["init", scores.filter(like="lead").columns[0], "lat"])
    printed, old, new = capsys.readouterr(), _crps("old"), _crps("new")
    for name, wanted in (("old", old), ("new", new)):
        np.testing.assert_allclose(scores.crps[scores.model == name], wanted.ravel())
    brier = ((MODELS["new"].values > 0.5).mean(2) - (SEEN > 0.5)) ** 2 + 0 * SEEN
    np.testing.assert_allclose(scores.brier[scores.model == "new"], brier.ravel())
    areas = np.cos(np.radians([0.1, 60.1]))
    old, new = (np.average(a[:, 0], 1, areas) for a in (old, new))
    figures = re.search(r"24 +new +(\S+) +(\S+) +(\S+) +(\S+) +12\n", printed.out).groups()
    wanted = (
        new.mean(),
        stats.sem(new),
        1 - new.mean() / old.mean(),
        stats.ttest_rel(new, old).pvalue,
    )
    np.testing.assert_allclose(np.array(figures, float), wanted, rtol=5e-3, atol=5e-4)
    assert "valid_time = time" in printed.err
    assert "found no observation, such as" in printed.err
    assert max(map(len, printed.out.splitlines())) <= 80


@pytest.mark.parametrize("sites", [["a"], ["a", "b"]])
@pytest.mark.parametrize("long", [False, True])
def test_dated_tables_with_no_lead_have_a_case_for_each_date(sites, long):
    cases = pd.MultiIndex.from_product([STARTS, sites], names=["date", "site"])
    cases = cases if sites[1:] else cases.droplevel("site")
    x, y = RNG.normal(size=(2, len(cases), 3)), RNG.normal(size=len(cases))
    Path("forecasts").mkdir()
    for name, members in zip(("new", "old"), x, strict=True):
        frame = pd.DataFrame(members, cases).add_prefix("m").rename_axis(columns="draw")
        (frame.stack().rename("m") if long else frame).to_csv(f"forecasts/{name}.csv")
    pd.DataFrame({"heat": y}, cases)[::-1].to_csv("truth.csv")
    options = "--member-dim draw " * long + "--obs heat" * (len(sites) > 1)
    scores = scores_of(f"forecasts --obs-file truth.csv --members m* {options}")
    apart = np.abs(x[..., None] - x[..., None, :]).mean((2, 3))
    wanted = np.abs(x - y[:, None]).mean(2) - apart / 2
    np.testing.assert_allclose(scores.sort_values(["model", *cases.names]).crps, wanted.ravel())


def _vectors():
    """A table of three sites on four days, and its members and observations as arrays."""
    x, y = RNG.normal(size=(4, 3, 2)), RNG.normal(size=(4, 3))
    rows = pd.MultiIndex.from_product([range(4), [1, 2, 3]], names=["day", "site"])
    frame = pd.DataFrame(x.reshape(-1, 2), rows, ["m1", "m2"]).assign(y=y.ravel())
    return frame.reset_index(), x, y


_OF_VECTORS = "old.csv new.csv --obs y --members m1,m2 --case day --variable-dim site"


def test_each_end_goes_with_one_variable_however_a_model_orders_them():
    frame, x, y = _vectors()
    frame.to_csv("old.csv", index=False)
    frame.sort_values("site", key=lambda site: (site + 1) % 3).to_csv("new.csv", index=False)
    low = np.array([-5, 0, 0.5])
    scores = scores_of(f"{_OF_VECTORS} --scores energy --low -5 0 0.5").sort_values(
        ["model", "day"]
    )
    x, y = np.maximum(x, low[:, None]), np.maximum(y, low)
    wanted = np.linalg.norm(x - y[..., None], axis=1).mean(1)
    wanted -= np.linalg.norm(x[..., 0] - x[..., 1], axis=1) / 4
    np.testing.assert_allclose(scores.energy, np.tile(wanted, 2))


def test_models_with_other_variables_are_refused(capsys):
    frame = _vectors()[0]
    frame.to_csv("old.csv", index=False)
    frame[frame.site < 3].to_csv("new.csv", index=False)
    _refused(_OF_VECTORS, "new has the variables 1 y, 2 y, but another model has 1 y, 2", capsys)
    frame[::-1].astype({"site": float}).to_csv("new.csv", index=False)
    _refused(f"{_OF_VECTORS} --low -5 0 0.5", "new has the variables 3.0 y", capsys)
    scores = scores_of(f"{_OF_VECTORS} --scores energy").sort_values(["model", "day"])
    np.testing.assert_allclose(scores.energy[:4], scores.energy[4:])


def test_thresholds_that_agree_to_six_digits_each_get_a_score():
    Path("in.csv").write_text("y,m1,m2\n101325.2,101325,101326\n")
    scores = scores_of("in.csv --obs y --members m1,m2 --threshold 101324.9 101325.1 2")
    assert scores.filter(like="brier").iloc[0].to_dict() == {
        "brier_101324.9": 0,
        "brier_101325.1": 0.25,
        "brier_2": 0,
    }


def test_a_column_of_members_is_found_unless_it_is_a_group(capsys):
    Path("in.csv").write_text("day,member,x,y\n1,1,0,2\n1,2,4,2\n")
    assert scores_of("in.csv --obs y --members x").crps.tolist() == [1]
    assert re.search("\nmember +member\n", capsys.readouterr().out)
    assert scores_of("in.csv --obs y --members x --by member").crps.tolist() == [2, 2]


def test_a_file_has_one_handle_until_it_changes():
    """The crash that two handles cause comes only now and then, so it cannot be the test."""
    TRUTH.to_netcdf("truth.nc")
    first = _handle("truth.nc")
    assert _handle("./truth.nc") is first
    (TRUTH + 1).to_netcdf("new.nc")
    Path("new.nc").replace("truth.nc")
    np.testing.assert_array_equal(open_grid("truth.nc").t, TRUTH + 1)


def test_observations_that_conflict_or_match_nothing(capsys):
    MODELS["new"].assign_coords(level=500).to_netcdf("new.nc")
    xr.concat([TRUTH, TRUTH[:1] + 1], "time").to_netcdf("twice.nc")
    xr.concat([TRUTH, TRUTH[:1] + 1], "time").to_dataframe().to_csv("twice.csv")
    TRUTH.assign_coords(level=850).to_netcdf("other.nc")
    _refused("new.nc --obs-file twice.nc", "conflicting observations for time 2024-01-01", capsys)
    _refused("new.nc --obs-file twice.csv", "lines 2 and 16 give conflicting", capsys)
    _refused("new.nc --obs-file other.nc", "matches no forecast.*level 500", capsys)


def test_a_hub_needs_no_options(capsys):
    header = "location,reference_date,horizon,target_end_date,output_type,output_type_id,value\n"
    for model, shift in (("team-a", 0), ("hub-baseline", 4)):
        Path("hub", model).mkdir(parents=True)
        for day in ("2024-01-06", "2024-01-13"):
            rows = [
                ("quantile", 0.25, 1),
                ("quantile", 0.75, 3),
                ("sample", day[-2:] + "1", 1),
                ("sample", day[-2:] + "2", 3),
                ("mean", "NA", 2),
            ]
            lines = (
                f"01,{day},0,{day},{kind},{label},{value + shift}\n" for kind, label, value in rows
            )
            Path("hub", model, f"{day}-{model}.csv").write_text(header + "".join(lines))
    Path("truth.csv").write_text("date,location,observation\n2024-01-06,1,2\n2024-01-13,1,4\n")
    scores = scores_of("hub --obs-file truth.csv --plot hub.svg").set_index("model").loc["team-a"]
    np.testing.assert_allclose(
        scores[["wis", "coverage_50", "crps"]], [[0.5, 1, 0.5], [1.5, 0, 1.5]]
    )
    printed = capsys.readouterr()
    assert "against hub-baseline" in printed.out
    assert "The other rows: 4 mean" in printed.err
    assert "Ranks: team-a" in Path("hub.svg").read_text(encoding="utf-8")


@needs_shared
@pytest.mark.release
def test_the_published_scores_of_the_example_hub():
    """hubEvals' README."""
    folder = SHARED / "hubs" / "examples"
    command = f"{folder}/forecast_outputs.csv --obs-file {folder}/forecast_oracle_output.csv"
    means = scores_of(command).groupby("model")[["wis", "crps"]].mean()
    np.testing.assert_allclose(
        means.T, [[329.4545, 315.2393, 227.9527], [351.5887, 347.1502, 247.3640]], atol=1e-4
    )
    means = (
        scores_of(f"{command} --variable-dim horizon")
        .groupby("model")[["energy", "variogram"]]
        .mean()
    )
    np.testing.assert_allclose(
        means.T, [[772.7608, 811.4625, 571.0879], [1524.474, 1695.037, 1264.238]], atol=1e-3
    )


@needs_shared
@pytest.mark.release
def test_a_hindcast_of_daily_means():
    hindcast, observed = sorted((SHARED / "gridded").iterdir())
    scores = scores_of(f"{hindcast} --obs-file {observed}")
    x = xr.open_dataset(hindcast, decode_timedelta=False).RMM1.isel(L=3)
    truth = xr.open_dataset(observed).rmm1.to_series()
    y = truth[truth.index.notna()].reindex(x.S.values + np.timedelta64(3, "D")).to_numpy()
    x = x.values.astype(float)
    wanted = np.abs(x - y[:, None]).mean(1) - np.abs(x[:, None] - x[..., None]).mean((1, 2)) / 2
    np.testing.assert_allclose(scores.crps[scores.L == 3.5], wanted, atol=1e-12)


def test_levels_with_decimal_commas_and_labels_with_either_form_of_accent(capsys):
    rows = (f"Orle\u0301ans;quantile;{a};{x}\n" for a, x in (("0,25", 0), ("0,5", 1), ("0,75", 2)))
    Path("hub.csv").write_text("site;output_type;output_type_id;value\n" + "".join(rows), "utf-8")
    Path("seen.csv").write_text("site,observation\nOrl\u00e9ans,3\n", "utf-8")
    assert not main(["score", "hub.csv", "--obs-file", "seen.csv"])
    mean = float(re.search(r"wis +(\S+)", capsys.readouterr().out)[1])
    assert mean == pytest.approx(2 * (0.25 * 3 + 0.5 * 2 + 0.75 * 1) / 3, abs=1e-5)


@pytest.mark.parametrize("fair", [False, True])
def test_a_large_grid_whose_members_lie_one_after_another(fair):
    x, y = RNG.normal(280, 1, (5, 3000)).astype("float32"), RNG.normal(280, 1, 3000)
    xr.Dataset({"fc": (["member", "site"], x), "obs": ("site", y)}).to_netcdf("grid.nc")
    command = ["score", "grid.nc", "--obs", "obs", "--members", "fc", "--out", "out.csv"]
    assert not main([*command, "--fair"] if fair else command)
    apart = np.abs(x[:, None].astype(float) - x).sum((0, 1)) / (20 if fair else 25)
    np.testing.assert_allclose(pd.read_csv("out.csv").crps, np.abs(x - y).mean(0) - apart / 2)
