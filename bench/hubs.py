"""Times `verify` on a forecast hub of 40 models, against the time that pandas takes to read it.

Run `python -m bench.hubs [SECTION ...]`. The section `tenth` has 10⁶ rows and `full` has 10⁷.
"""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

from bench.timing import in_a_new_process, main, of_a_command
from jaxscore.verification import verify

_MODELS, _LOCATIONS, _HORIZONS = 40, 53, 4
_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
_HEADER = (
    "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value\n"
)


def write_hub(folder: Path, rounds: int) -> int:
    """Write one file per model and round, and return the number of rows.

    Each model leaves out a few locations in each round, so the models cover different cases.
    """
    rng, count = np.random.default_rng(0), 0
    dates = [
        f"{day:%F}" for day in pd.date_range("2023-10-14", periods=rounds + _HORIZONS, freq="7D")
    ]
    truth = rng.integers(200, 2000, (len(dates), _LOCATIONS))
    index = pd.MultiIndex.from_product([dates, range(_LOCATIONS)], names=["date", "location"])
    pd.DataFrame({"observation": truth.ravel()}, index).to_csv(folder / "truth.csv")
    spreads = 0.2 * scipy.special.ndtri(_LEVELS)
    for model in (f"team{k:02}-model" for k in range(_MODELS)):
        (own := folder / "model-output" / model).mkdir(parents=True)
        for start in range(rounds):
            places = np.sort(rng.choice(_LOCATIONS, 50 - rng.integers(2), replace=False))
            lines = [_HEADER]
            for lead in range(_HORIZONS):
                head = f"{dates[start]},wk inc flu hosp,{lead},{dates[start + lead]}"
                errors = rng.normal(0, 0.2, (len(places), 1)) + spreads
                values = truth[start + lead, places, None] * np.exp(errors)
                lines += (
                    f"{head},{place:02},quantile,{level},{value:.3f}\n"
                    for place, row in zip(places.tolist(), values.tolist(), strict=True)
                    for level, value in zip(map("{:g}".format, _LEVELS.tolist()), row, strict=True)
                )
            (own / f"{dates[start]}-{model}.csv").write_text("".join(lines))
            count += len(lines) - 1
    return count


def _read(folder: Path) -> int:
    """Read the hub into one table, as a user of pandas would before scoring it."""
    files = sorted(folder.glob("model-output/*/*.csv"))
    return len(pd.concat([pd.read_csv(path, dtype={"location": str}) for path in files]))


def _score(folder: Path) -> int:
    return len(verify(folder / "model-output", folder / "truth.csv").cases)


def measure(folder: Path) -> None:
    """Print the time and the peak memory of each, in a process of its own."""
    print(f"    pandas reads it: {in_a_new_process(_read, folder)}", flush=True)
    print(f"    verify, with compilation: {in_a_new_process(_score, folder)}", flush=True)
    command = "-m", "jaxscore", "score", "model-output", "--obs-file", "truth.csv", "--no-cache"
    seconds, peak = of_a_command(*command, folder=folder, cache=folder)
    print(f"    The command, start to exit: {seconds:.1f} s, peak {peak}", flush=True)


def hub(rounds: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        print(f"A hub of {write_hub(Path(name), rounds):,} rows", flush=True)
        measure(Path(name))


if __name__ == "__main__":
    main({"tenth": [partial(hub, 6)], "full": [partial(hub, 60)]})
