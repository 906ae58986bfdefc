"""Times the file readers, and measures how their time and memory grow and where they stop.

Run `python -m bench.files [SECTION ...]`.
"""

import gzip
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bench.timing import in_a_new_process, main, of_a_command, race, report
from jaxscore.io import read_prices

_MEMORY_CAP, _SECONDS_CAP = 2**30, 60


def _write(path: Path, rows: int, columns: int) -> None:
    values = np.random.default_rng(0).uniform(100, 110, (rows, columns)).round(4)
    days = np.datetime64("1700-01-01") + np.arange(rows)
    frame = pd.DataFrame(values, pd.Index(days, name="Date")).add_prefix("S")
    frame.to_excel(path) if path.suffix == ".xlsx" else frame.to_csv(path)


def scaling(suffix: str, *shapes: tuple[int, int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for rows, columns in shapes:
            _write(path := Path(folder) / f"prices{suffix}", rows, columns)
            cost = in_a_new_process(read_prices, path)
            print(f"{suffix}, {rows:,} x {columns:,}: {cost}", flush=True)


def against_pandas() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _write(path := Path(folder) / "prices.csv", 100_000, 100)
        ours, theirs = race(partial(read_prices, path), partial(pd.read_csv, path), seconds=8)
        report("A clean CSV of 10⁷ cells", ours, [theirs.best], "against pandas.read_csv")


_WITH_SCORES = """
import xarray as xr
from scores.probability import crps_for_ensemble
x, y = xr.open_zarr("forecasts.zarr").t, xr.open_zarr("truth.zarr").t
y = y.sel(time=x.init + x.lead).drop_vars("time")
print(crps_for_ensemble(x, y, "member", preserve_dims=["lead"]).compute().values)
"""


def _write_archive(folder: Path, starts: int) -> None:
    """Write an archive of 128 MiB per start time: 8 leads of 32 members on a 256 by 512 grid."""
    days, rng = pd.date_range("2024-01-01", periods=starts + 8), da.random.default_rng(0)
    grid = {"lat": np.linspace(-90, 90, 256), "lon": np.arange(512) * 360 / 512}
    coords = {"init": days[:starts], "lead": pd.to_timedelta(range(8), "D"), "member": range(32)}
    for name, labels in (("forecasts", coords | grid), ("truth", {"time": days} | grid)):
        shape = [len(own) for own in labels.values()]
        chunks = [1 if dim in ("init", "lead", "time") else -1 for dim in labels]
        values = xr.DataArray(rng.random(shape, np.float32, chunks=chunks), labels)
        values.to_dataset(name="t").to_zarr(folder / f"{name}.zarr", consolidated=False)


def archive() -> None:
    with tempfile.TemporaryDirectory() as name:
        _write_archive(folder := Path(name), 32)
        os.sync()
        run = partial(of_a_command, folder=folder, cache=folder)
        ours, peak = run("-m", "jaxscore", "score", "forecasts.zarr", "--obs-file", "truth.zarr")
        print(f"A Zarr archive of 4 GiB, start to exit: {ours:.0f} s, peak {peak}", flush=True)
        theirs, peak = run("-c", _WITH_SCORES)
        print(f"With scores: {theirs:.0f} s, peak {peak}; {theirs / ours:.1f}x")


def _past_the_limits(folder: Path) -> None:
    with open(folder / "large.csv", "wb") as file:
        file.truncate(2**33)
    (folder / "bomb.csv.gz").write_bytes(gzip.compress(b"1,1\n" * 2**22) * 512)
    (folder / "wide.csv").write_text("a," * 20_000_000)
    with (
        zipfile.ZipFile(folder / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("sheet.xml", "w") as sheet,
    ):
        for _ in range(65):
            sheet.write(b" " * 2**24)


def limits() -> None:
    capped = ["sh", "-c", f'ulimit -d {_MEMORY_CAP // 1024} && exec "$@"', "sh", sys.executable]
    with tempfile.TemporaryDirectory() as folder:
        _past_the_limits(Path(folder))
        for path in sorted(Path(folder).iterdir()):
            start = time.perf_counter()
            run = subprocess.run(
                [*capped, "-m", "jaxscore", "score", path.name, "--obs=y", "--members=x"],
                cwd=folder,
                timeout=_SECONDS_CAP,
                capture_output=True,
                text=True,
                check=False,
            )
            print(f"{time.perf_counter() - start:.1f} s: {run.stderr.strip()}")


if __name__ == "__main__":
    text = partial(scaling, ".csv", (10_000, 100), (100_000, 100), (10_000, 1000))
    main(
        {
            "pandas": [against_pandas],
            "archive": [archive],
            "scaling": [text, partial(scaling, ".xlsx", (5000, 10), (50_000, 10))],
            "limits": [limits],
        }
    )
