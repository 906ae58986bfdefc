"""Sharded batches, chunks and labelled arrays."""

import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import distributed
import numpy as np
import pytest
import xarray as xr

import jaxscore as js
import jaxscore.xarray
from tests.helpers import exhaustive

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(3, 3, 3, 3)), RNG.normal(size=(3, 3, 3))
DAYS = {"day": ("day", [1, 2, 3], {"units": "d"}), "kind": list("abc")}
MEMBERS = xr.DataArray(X, dims=["day", "site", "member", "kind"], coords=DAYS)
OBSERVED = xr.DataArray(Y, dims=["day", "site", "kind"], coords=DAYS)
ENERGY = partial(jaxscore.xarray.score, js.energy_score, member_dim="member", variable_dim="kind")


def _run(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.on_devices", *command],
            cwd=Path(__file__).parent.parent,
            stderr=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=600)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ("eight", "crps", "normal"),
        ("layouts", "energy"),
        exhaustive(("eight", "variogram", "mcrps", "level set", "log")),
        exhaustive(("layouts", "crps")),
        exhaustive(("layouts", "level set")),
    ],
)
def test_eight_devices(command):
    _run(command)


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    _run(*(("one_of_two", address, process) for process in "01"))


def test_chunks_of_a_memory_mapped_file_compile_once(tmp_path, capsys):
    traces = []

    def make(loc, scale):
        traces.append(loc.shape)
        return js.Normal(loc, scale)

    np.save(tmp_path / "a.npy", RNG.uniform(1, 2, (3, 103)).astype(">f8"))
    loc, scale, y = np.load(tmp_path / "a.npy", mmap_mode="r")
    y = np.ma.masked_where(np.arange(103) == 50, y)
    wanted = js.crps(js.Normal(loc, scale), y)
    run = partial(js.score_in_chunks, js.crps, make, y=y, chunk=10)
    np.testing.assert_allclose(run((loc, scale)), wanted, rtol=1e-13)
    assert np.isnan(run((loc, scale), mean=True))
    assert capsys.readouterr().err == ""
    mean = run((loc, scale), mean=True, omit_nan=True, progress=True)
    np.testing.assert_allclose(mean, np.nanmean(wanted), rtol=1e-13)
    assert "100%" in capsys.readouterr().err
    assert traces == [(10,)]
    np.testing.assert_allclose(run({"scale": scale, "loc": loc}), wanted, rtol=1e-13)
    assert run((loc[:0], scale[:0]), y=y[:0]).shape == (0,)
    with pytest.raises(ValueError, match="first axis"):
        run((loc, scale[1:]))
    with pytest.raises(ValueError, match="mean=True"):
        js.score_in_chunks(lambda f, y: js.crps(f, y).mean(), make, (loc, scale), y)


def test_dimensions_are_found_by_name():
    got = ENERGY(MEMBERS.transpose("kind", "member", "day", "site"), OBSERVED.T)
    assert got.dims == ("day", "site")
    assert got.day.identical(MEMBERS.day)
    np.testing.assert_allclose(got, js.energy_score(js.MultivariateEnsemble(X), Y))
    both = ENERGY(xr.Dataset({"a": MEMBERS}), xr.Dataset({"a": OBSERVED}))
    np.testing.assert_allclose(both.a, got)


def test_weights_and_added_axes():
    score = partial(js.cdf_level_set_score, levels=[0.3, 0.6], reduced=False)
    run = partial(jaxscore.xarray.score, score, MEMBERS, OBSERVED, member_dim="member")
    got = run(weights=xr.DataArray([0, 0, 1], dims="member"), score_dims=["level"])
    np.testing.assert_allclose(got[..., 1], js.quantile_score(X[:, :, 2], Y, level=0.6))
    with pytest.raises(ValueError, match="score_dims"):
        run()


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (OBSERVED.assign_coords(day=[2, 3, 4]), "'day' is misaligned"),
        (OBSERVED.isel(kind=[1, 0, 2]), "'kind' is misaligned"),
        (OBSERVED.assign_coords(height=("site", [5, 7, 6])), "'height' is misaligned"),
        (OBSERVED.rename(day="date"), "Rename one"),
        (OBSERVED.isel(kind=0), "must have the dimension 'kind'"),
        (MEMBERS, "must not have the dimension 'member'"),
    ],
)
def test_misaligned_arrays_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        ENERGY(MEMBERS.assign_coords(height=("site", [5, 6, 7])), y)


@pytest.mark.slow
def test_a_dask_cluster():
    lazy = ENERGY(MEMBERS.chunk(day=1, member=2), OBSERVED.chunk(day=2))
    assert lazy.chunks
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster):
        np.testing.assert_allclose(lazy.compute(), ENERGY(MEMBERS, OBSERVED), rtol=1e-13)
