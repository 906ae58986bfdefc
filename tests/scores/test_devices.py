"""Sharded batches and chunks."""

import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxscore as js
import jaxscore.xarray
from tests.helpers import exhaustive

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


def _run(*commands):
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.on_devices", *command],
            cwd=Path(__file__).parents[2],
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


@pytest.mark.release
@pytest.mark.parametrize(
    "command",
    [
        ("eight", "crps", "normal"),
        ("layouts", "energy"),
        ("explicit_mesh",),
        ("fields",),
        exhaustive(("eight", "variogram", "mcrps", "level set", "log")),
        exhaustive(("layouts", "crps")),
        exhaustive(("layouts", "level set")),
    ],
)
def test_eight_devices(command):
    _run(command)


@pytest.mark.release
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
