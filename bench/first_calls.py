"""Times first calls, which include tracing and compilation, each in a fresh process.

Run `python -m bench.first_calls [NAME ...]`. It uses only the public interface, so it can time
another copy of the package: set PYTHONPATH to the folder that holds that copy.

Set JAXSCORE_SRFT to a CSV of the `srft` data of R's ensembleBMA. Without it, groups with the same
range of lengths are simulated.
"""

import gc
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
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import stats
from jax.scipy.special import betainc, betaln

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
    """Return one array per date, whose columns are eight members and then the observation."""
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


@jax.jit
def _ensemble_crps(x: jax.Array, y: jax.Array) -> jax.Array:
    count = x.shape[1]
    weights = (2 * jnp.arange(count) + 1 - count) / count**2
    return jnp.abs(x - y[:, None]).mean(1) - jnp.sort(x) @ weights


@jax.jit
def _t_crps(df: jax.Array, loc: jax.Array, scale: jax.Array, y: jax.Array) -> jax.Array:
    z = (y - loc) / scale
    central = 1 - betainc(df / 2, 0.5, df / (df + z * z))  # the probability between −z and z
    ratio = jnp.exp(betaln(0.5, df - 0.5) - 2 * betaln(0.5, df / 2))
    rest = stats.t.pdf(z, df) * (df + z * z) - jnp.sqrt(df) * ratio
    return scale * (jnp.abs(z) * central + 2 * rest / (df - 1))


# The same work in hand-written JAX, for the scores that have a short formula.
BY_HAND: dict[str, Callable[[], Any]] = {
    "ensemble CRPS": partial(_ensemble_crps, MEMBERS, Y[:, 0]),
    "t CRPS": partial(_t_crps, 4 + COV[:, 0, 0], LOC[:, 0], COV[:, 1, 1], Y[:, 0]),
    "CRPS by date": lambda: [_ensemble_crps(a[:, :8], a[:, 8]) for a in GROUPS],
}
_CALLS = {"--here": WORK, "--by-hand": BY_HAND}


def _time_here(call: Callable[[], Any]) -> None:
    """Print the seconds that the call takes in this process, once JAX has started."""
    jax.config.update("jax_enable_x64", True)
    jax.devices()
    gc.collect()  # or the imports' garbage adds 0.1 s to whichever call happens to trigger it
    start = time.perf_counter()
    jax.block_until_ready(call())
    print(time.perf_counter() - start)


def _run(cache: Path, *arguments: str | Path) -> str:
    """Return the output of a fresh Python, which looks in PYTHONPATH before this checkout."""
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
    settings = {"PYTHONPATH": path, "XDG_CACHE_HOME": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-P", *arguments]
    return subprocess.check_output(command, env=os.environ | settings, text=True)


def first_call(name: str, folder: Path) -> None:
    """Print the best time of a first call, beside that of its hand-written form if it has one."""
    flags = [flag for flag, calls in _CALLS.items() if name in calls]
    rounds = [[float(_run(folder, __file__, flag, name)) for flag in flags] for _ in range(ROUNDS)]
    ours, *theirs = np.min(rounds, 0)
    rival = f" against {theirs[0]:.2f} s by hand, {theirs[0] / ours:.2f}x" if theirs else ""
    print(f"{name}: {ours:.2f} s{rival}", flush=True)


def command(folder: Path) -> None:
    """Print the time of `jaxscore covar` with an empty cache, and its best time with a full one."""
    market, noise = RNG.standard_t(5, (2, 1500))
    days = pd.bdate_range("2015-01-01", periods=1500, name="Date")
    pd.DataFrame({"M": market, "S": market + noise}, days).to_csv(path := folder / "in.csv")
    times = []
    for _ in range(1 + ROUNDS):
        start = time.perf_counter()
        _run(folder, "-m", "jaxscore", "covar", path, "--market", "M", "--returns")
        times.append(time.perf_counter() - start)
    print(f"jaxscore covar: first run {times[0]:.2f} s, second run {min(times[1:]):.2f} s")


def main(names: list[str]) -> None:
    if unknown := set(names) - {*WORK, "command"}:
        sys.exit(f"No benchmark {min(unknown)}. Choose from: {', '.join(WORK)}, command.")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        print(_run(folder, "-c", "import jaxscore; print('Timing', *jaxscore.__path__)"), end="")
        for name in filter(WORK.__contains__, names):
            first_call(name, folder)
        if "command" in names:
            command(folder)


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] in _CALLS:
        _time_here(_CALLS[sys.argv[1]][sys.argv[2]])
    else:
        main(sys.argv[1:] or [*WORK, "command"])
