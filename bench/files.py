"""The table reader: time and memory at ten times the size, and at its limits."""

import gzip
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bench.timing import in_a_new_process, main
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
        {"scaling": [text, partial(scaling, ".xlsx", (5000, 10), (50_000, 10))], "limits": [limits]}
    )
