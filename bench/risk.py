"""GARCH and CoVaR against arch.

Set JAXSCORE_PANEL to a CSV of dates and four price series, the market first. Without it the
prices are simulated.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from arch import arch_model

import jaxscore as js
from bench.timing import main, peak_memory, race, report
from jaxscore.io import read_prices

WINDOW, WINDOWS, SAMPLE = 2000, 3000, 30


def _simulated(days: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(days, 4)) + 1.2 * rng.normal(size=(days, 1))
    shocks = normal / np.sqrt(2.44 * rng.chisquare(6, (days, 1)) / 4)
    h, returns = np.ones(4), np.empty((days, 4))
    for day in range(days):
        returns[day] = np.sqrt(h) * shocks[day]
        h = 0.02 + 0.08 * returns[day] ** 2 + 0.9 * h
    dates = pd.bdate_range("1900-01-01", periods=days, name="Date")
    return pd.DataFrame(np.exp(returns.cumsum(0) / 100), dates, ["Market", "A", "B", "C"])


def _prices() -> pd.DataFrame:
    path = os.environ.get("JAXSCORE_PANEL")
    return read_prices(path) if path else _simulated(WINDOW + WINDOWS + 1)


def _percent_returns(prices: pd.Series) -> np.ndarray:
    return 100 * np.diff(np.log(prices.to_numpy()))[-WINDOW - WINDOWS :]


def _arch_logliks(returns: np.ndarray) -> list[float]:
    """An even sample of the windows, each started as here."""
    windows = (returns[i : i + WINDOW] for i in range(0, WINDOWS, WINDOWS // SAMPLE))
    return [
        arch_model(one, dist="t").fit(disp="off", backcast=one.var()).loglikelihood
        for one in windows
    ]


def rolling_garch() -> None:
    for name, prices in _prices().items():
        returns = _percent_returns(prices)
        ours, theirs = race(
            lambda r=returns: js.risk.rolling_garch(r, window=WINDOW),
            lambda r=returns: _arch_logliks(r),
            seconds=10,
        )
        fits = js.risk.rolling_garch(returns, window=WINDOW)
        gain = np.asarray(fits.loglik)[:: WINDOWS // SAMPLE] - _arch_logliks(returns)
        note = f"log-likelihood {gain.min():+.3f} at worst; {fits.converged.mean():.0%} converged"
        report(f"rolling_garch, {name}", ours, [theirs.best * WINDOWS / SAMPLE], note)


def _command_seconds(prices: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        prices.to_csv(path := Path(folder) / "prices.csv")
        options = ["--market", prices.columns[0], "--window", str(WINDOW), "--box", "0.3"]
        start = time.perf_counter()
        command = [sys.executable, "-m", "jaxscore", "covar", str(path), *options]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def _peak() -> str:
    return peak_memory(resource.RUSAGE_CHILDREN)


def command() -> None:
    prices = _prices()

    def arch_seconds() -> float:
        timing = race(lambda: _arch_logliks(_percent_returns(prices.iloc[:, 0])), seconds=4)[0]
        return timing.best * WINDOWS / SAMPLE

    before, ours, after = arch_seconds(), _command_seconds(prices), arch_seconds()
    print(
        f"jaxscore covar, start to exit\n    {ours:.0f} s against {before:.0f} s before it and "
        f"{after:.0f} s after: {min(before, after) / ours:.2f}x; peak {_peak()}"
    )


def scaling() -> None:
    short, long = (
        _command_seconds(_simulated(WINDOW + days + 1).iloc[:, :2]) for days in (3000, 30000)
    )
    print(f"One stock, 3,000 and 30,000 days\n    {short:.0f} s and {long:.0f} s; peak {_peak()}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main({"garch": [rolling_garch], "command": [command], "scaling": [scaling]})
