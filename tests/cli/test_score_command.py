"""`jaxscore score`, on one data set in every layout and format."""

import random
import re

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr

from jaxscore.cli import main
from jaxscore.io.archives import grid_archive
from tests.cli.running import scores_of
from tests.helpers import SHARED, needs_shared
from tests.scores.test_centred_mcrps import by_definition

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(4, 4, 4)).round(4), RNG.normal(size=(4, 4)).round(4)  # day, member, site
SITES, MEMBERS = list("abcd"), ["m1", "m2", "m3", "m4"]
DATA = xr.Dataset(
    {"forecast": (["day", "member", "site"], X), "obs": (["day", "site"], Y)},
    {"site": SITES, "member": MEMBERS, "season": ("day", ["wet", "=dry", "wet", "=dry"])},
)
TIDY = DATA.to_dataframe().reset_index()
LONG = TIDY.pivot(index=["day", "season", "site", "obs"], columns="member", values="forecast")
LONG = LONG.reset_index()
BY_SITE = "--obs obs --members m1:m4 --case day --variable-dim site"


def _energy(y, x):
    return scoringrules.es_ensemble(y, x, backend="numpy")


def _wide(path):
    columns = {f"{site}.obs": Y[:, j] for j, site in enumerate(SITES)}
    for j, site in enumerate(SITES):  # each site lists its members in another order
        columns |= {f"{site}.{MEMBERS[k]}": X[:, k, j] for k in np.roll(range(4), j)}
    pd.DataFrame(columns).to_csv(path)


LAYOUTS = {
    "wide.csv": (_wide, " ".join(f"--obs {s}.obs --members {s}.*" for s in SITES)),
    "long.csv": (LONG.sort_values("site", kind="stable").to_csv, BY_SITE),
    "long.xlsx": (LONG.to_excel, BY_SITE),
    "long.parquet": (LONG.to_parquet, BY_SITE),
    "tidy.csv.gz": (
        TIDY.to_csv,
        "--obs obs --members forecast --case day --variable-dim site --member-dim member",
    ),
    "plain.npz": (lambda path: np.savez(path, x=X, y=Y), "--obs y --members x --member-dim 1"),
    "turned.npz": (
        lambda path: np.savez_compressed(path, x=X.transpose(1, 2, 0), y=Y.T),
        "--obs y --members x --member-dim 0 --variable-dim 1",
    ),
    "grid.nc": (
        DATA.transpose("site", "member", "day").to_netcdf,
        "--obs obs --members forecast --variable-dim site",
    ),
    "classic.nc": (
        lambda path: DATA.to_netcdf(path, engine="scipy"),
        "--obs obs --members forecast --variable-dim site",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_scores(name):
    write, options = LAYOUTS[name]
    write(name)
    scores = scores_of(f"{name} {options}")
    np.testing.assert_allclose(scores.energy, _energy(Y, X), rtol=1e-12)
    variogram = scoringrules.vs_ensemble(Y, X, p=0.5, backend="numpy")
    np.testing.assert_allclose(scores.variogram, variogram, rtol=1e-12)


@pytest.mark.parametrize("seed", range(25))
def test_a_table_in_a_random_ordinary_form(seed):
    pick = random.Random(seed).choice
    separator, decimal = pick([",.", ";,", ";.", "\t.", "\t,"])
    frame = LONG.rename(columns=pick([str, str.upper, " {} ".format]))
    text = frame.to_csv(sep=separator, decimal=decimal, index=pick([True, False]))
    text = pick(["", "Forecasts\n\n"]) + text + pick(["", "\nSource: a model\n"])
    options = {"newline": pick(["\n", "\r\n"]), "encoding": pick(["utf-8-sig", "utf-16", "cp1252"])}
    with open("in.csv", "w", **options) as file:
        file.write(text)
    got = scores_of(f"in.csv {BY_SITE} --scores energy").energy
    np.testing.assert_allclose(got, _energy(Y, X), rtol=1e-12)


@pytest.mark.parametrize("name", ["long.csv", "grid.nc"])
def test_means_by_group(name, capsys):
    LAYOUTS[name][0](name)
    scores = scores_of(f"{name} {LAYOUTS[name][1]} --by season --scores energy")
    assert scores.season.tolist() == ["wet", "'=dry"] * 2
    printed, energy = capsys.readouterr().out, _energy(Y, X)
    for label, own in (("wet", energy[::2]), ("=dry", energy[1::2]), (r"\(all\)", energy)):
        error = own.std(ddof=1) / len(own) ** 0.5
        assert re.search(rf"{label} +energy +{own.mean():#.6g} +{error:#.3g} +{len(own)}", printed)


def test_the_fair_variogram_score():
    LAYOUTS["plain.npz"][0]("plain.npz")
    scores = scores_of("plain.npz --obs y --members x --member-dim 1 --scores fair_variogram")
    misses = (
        np.abs(X[..., None] - X[..., None, :]) ** 0.5
        - np.abs(Y[..., None] - Y[:, None])[:, None] ** 0.5
    )
    pairs = misses.sum(1) ** 2 - (misses**2).sum(1)
    np.testing.assert_allclose(scores.fair_variogram, pairs.sum((1, 2)) / 12)


def test_skipped_cases_are_counted_by_cause(capsys):
    with open("in.csv", "w") as file:
        file.write("y,a,b,c\n2,1,3,NA\n-999,1,2,3\n2,1,3,2\n1,,,\n")
    command = "in.csv --obs y --members a,b,c --missing=-999"
    np.testing.assert_allclose(scores_of(command).crps, [np.nan, np.nan, 2 / 9, np.nan])
    printed = capsys.readouterr().out
    assert "Skipped 2 case(s) with a missing member" in printed
    assert "Skipped 1 case(s) with a missing observation" in printed
    scores = scores_of(f"{command} --omit-nan --low 2")
    np.testing.assert_allclose(scores.crps, [0.25, np.nan, 1 / 9, np.nan])
    assert scores.skipped[3] == "too few members"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("long.csv --obs rain --members m*", "no column 'rain'. The columns are: day, season"),
        ("long.csv --obs obs --members season", "line 2, column 'season'"),
        ("long.csv --obs obs --members m* --variable-dim site", "--case"),
        ("long.csv --obs obs --members m* --variable-dim site --case season", "lines 2 and 4"),
        (f"long.csv {BY_SITE} --select z", "no site 'z'"),
        (f"long.csv {BY_SITE} --scores mcrps", "pass --high"),
        (f"long.csv {BY_SITE} --low 1 2", "each of 4"),
        (f"long.csv {BY_SITE} --out long.csv", "overwrite an input"),
        ("long.parquet --obs obs --members site", "column 'site'"),
        ("plain.npz --obs y --members x", "axis 0 or 1 or 2; pass --member-dim"),
        ("grid.nc --obs forecast --members obs", "dimensions"),
    ],
)
def test_an_error_is_one_line(command, message, capsys):
    LAYOUTS[command.split()[0]][0](command.split()[0])
    assert main(["score", *command.split()]) == 1
    assert re.fullmatch(f"jaxscore: error: .*{message}.*\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    "name", ["long.parquet", "long.xlsx", "plain.npz", "grid.nc", "classic.nc"]
)
def test_a_download_that_was_cut_short(name, tmp_path, capsys):
    LAYOUTS[name][0](name)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: len(whole) * 3 // 4])
    assert main(["score", name, *LAYOUTS[name][1].split()]) == 1
    assert re.fullmatch(f"jaxscore: error: {name}: .*\n", capsys.readouterr().err)


@needs_shared
@pytest.mark.exhaustive
def test_real_ensembles():
    rain = pd.read_csv(path := SHARED / "ensemble" / "RainIbk.csv")
    wanted = _energy(rain[["rain"]].to_numpy(), rain.filter(like="rainfc").to_numpy()[..., None])
    got = scores_of(f"{path} --obs rain --members rainfc.*").crps
    np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-12)

    srft = pd.read_csv(path := SHARED / "ensemble" / "srft.csv")
    pair = [srft[srft.station == name].iloc[:, :9] for name in ("KSEA ", "KPDX ")]
    values = np.stack(pair, -1)
    options = "--members CMCG:UKMO --case date --variable-dim station --select KSEA KPDX"
    got = scores_of(f"{path} --obs observation {options}").energy
    np.testing.assert_allclose(got, _energy(values[:, 8], values[:, :8]), rtol=1e-10)

    three = pd.read_csv(path := SHARED / "ensemble" / "ensBMAtest.csv")
    values = three.iloc[:, 7:].to_numpy().reshape(-1, 3, 9).mT
    options = " ".join(f"--obs {v}.obs --members {v}.*" for v in ("T2", "PCP24", "MAXWSP10"))
    got = scores_of(f"{path} {options}").energy
    np.testing.assert_allclose(got, _energy(values[:, 0], values[:, 1:]), rtol=1e-10)
    assert got.isna().sum() == 4


@pytest.mark.parametrize(("weight", "status"), [(["--uniform"], 0), ([], 1)])
def test_a_score_beyond_float32_is_reported(weight, status, capsys):
    x, y = RNG.normal(size=(3, 4, 130)), RNG.normal(size=(3, 130))
    data = {"forecast": (["day", "member", "site"], x), "obs": (["day", "site"], y)}
    xr.Dataset(data).to_netcdf("wide.nc")
    command = "score wide.nc --obs obs --members forecast --variable-dim site --scores mcrps"
    assert main([*f"{command} --low -9 --high 9 --dtype float32".split(), *weight]) == status
    assert "beyond the range of float32" in " ".join("".join(capsys.readouterr()).split())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid.nc", "long.csv"])
def test_the_centred_mcrps_takes_its_weight_from_all_the_observations(name, capsys, monkeypatch):
    monkeypatch.setattr(grid_archive, "_VALUES_PER_PIECE", 32)  # two days
    write, options = LAYOUTS[name]
    write(name)
    got = scores_of(f"{name} {options} --scores centred_mcrps --interaction 3").centred_mcrps
    weight = {"loc": Y.mean(0), "scale": Y.std(0), "gamma": 3}
    np.testing.assert_allclose(got, [by_definition(X[t], Y[t], **weight) for t in range(4)])
    assert "observed mean and standard deviation" in capsys.readouterr().err


@pytest.mark.release
def test_the_centred_mcrps_of_constant_observations_needs_a_box(capsys):
    np.savez("flat.npz", x=np.full((3, 2, 2), 0.25), y=np.full((3, 2), 0.1))
    command = "flat.npz --obs y --members x --member-dim 1 --scores centred_mcrps"
    assert main(["score", *command.split()]) == 1
    assert "do not vary" in capsys.readouterr().err
    got = scores_of(f"{command} --low 0 --high 1 --interaction 0").centred_mcrps
    np.testing.assert_allclose(got, 2 * 0.15)
