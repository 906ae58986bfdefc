"""First calls, each in a fresh process, beside the first release. `python -m bench.first_calls`.

It needs a git checkout. Set JAXSCORE_SRFT to the `srft` data of R's ensembleBMA, as a CSV;
without it, groups of the same range of lengths are simulated.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxscore as js

ROOT = Path(__file__).parent.parent
ROUNDS = 3

RNG = np.random.default_rng(0)
MEMBERS, (LOC, Y) = RNG.normal(size=(300, 20)), RNG.normal(size=(2, 300, 2))
COV = np.array([[1, 0.5], [0.5, 1]]) * RNG.uniform(0.5, 2, (300, 1, 1))
BOX = js.weights.Uniform(-3, 3)


def _mcrps(loc: Any, cov: Any) -> jax.Array:
    return js.mcrps(js.MultivariateNormal(loc, cov), Y, weight=BOX)


def _level_set(loc: Any, cov: Any) -> jax.Array:
    return js.cdf_level_set_score(js.MultivariateNormal(loc, cov), Y, level=0.1, weight=BOX)


def _gradient(score: Callable[..., jax.Array]) -> Any:
    return jax.jit(jax.grad(lambda *a: score(*a).mean(), (0, 1)))(LOC, COV)


def _groups() -> list[np.ndarray]:
    """Each date's eight members, and then its observation."""
    if path := os.environ.get("JAXSCORE_SRFT"):
        return [rows.iloc[:, :9].to_numpy() for _, rows in pd.read_csv(path).groupby("date")]
    return [RNG.normal(size=(count, 9)) for count in RNG.integers(470, 770, 52)]


GROUPS = _groups()
WORK: dict[str, Callable[[], Any]] = {
    "ensemble CRPS": lambda: js.crps(js.Ensemble(MEMBERS), Y[:, 0]),
    "t CRPS": lambda: js.crps(js.StudentT(4 + COV[:, 0, 0], LOC[:, 0], COV[:, 1, 1]), Y[:, 0]),
    "MCRPS": partial(_mcrps, LOC, COV),
    "CDF level set": partial(_level_set, LOC, COV),
    "gradient of MCRPS": partial(_gradient, _mcrps),
    "gradient of the level set": partial(_gradient, _level_set),
    "CRPS by date": lambda: [js.crps(js.Ensemble(a[:, :8]), a[:, 8]) for a in GROUPS],
}


def _time_here(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    start = time.perf_counter()
    jax.block_until_ready(WORK[name]())
    print(time.perf_counter() - start)


def _run(source: Path, cache: Path, *arguments: Any) -> str:
    settings = {"PYTHONPATH": source, "XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-P", *map(str, arguments)]
    return subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, check=True
    ).stdout


def _seconds_of_command(source: Path, folder: Path) -> float:
    start = time.perf_counter()
    _run(source, folder, "-m", "jaxscore", "covar", folder / "in.csv", "--market", "M", "--returns")
    return time.perf_counter() - start


def _compare(name: str, seconds: Callable[[Path], float], release: Path) -> None:
    """The two take turns, and each is credited with its best time."""
    ours, theirs = np.min([[seconds(ROOT), seconds(release)] for _ in range(ROUNDS)], 0)
    print(f"{name}: {ours:.2f} s against {theirs:.2f} s, {theirs / ours:.2f}x", flush=True)


def main(names: list[str]) -> None:
    from bench.release import unpack  # which the timed processes cannot see

    with tempfile.TemporaryDirectory() as temporary:
        folder, release = Path(temporary), Path(temporary, "release")
        release.mkdir()
        unpack(release)
        for name in filter(WORK.__contains__, names):
            _compare(
                name, lambda at, n=name: float(_run(at, folder, __file__, "--here", n)), release
            )
        if "command" in names:
            market, noise = RNG.standard_t(5, (2, 1500))
            days = pd.bdate_range("2015-01-01", periods=1500, name="Date")
            pd.DataFrame({"M": market, "S": market + noise}, days).to_csv(folder / "in.csv")
            _seconds_of_command(ROOT, folder)
            _compare(
                "jaxscore covar, second run", partial(_seconds_of_command, folder=folder), release
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        _time_here(sys.argv[2])
    else:
        main(sys.argv[1:] or [*WORK, "command"])
