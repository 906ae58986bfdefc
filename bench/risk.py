"""Times the rolling GARCH fits against arch, and `jaxscore covar` from start to exit.

Run `python -m bench.risk [SECTION ...]`. Set JAXSCORE_PANEL to a CSV of dates and four price
series, with the market first. Without it, the prices are simulated.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from arch import arch_model

import jaxscore as js
from bench.timing import main, of_a_command, race, report
from jaxscore.io import read_prices

WINDOW, WINDOWS, SAMPLE = 2000, 3000, 30


def _simulated(days: int, stocks: int = 3) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(days, 1 + stocks)) + 1.2 * rng.normal(size=(days, 1))
    shocks = normal / np.sqrt(2.44 * rng.chisquare(6, (days, 1)) / 4)
    h, returns = np.ones(1 + stocks), np.empty(shocks.shape)
    for day in range(days):
        returns[day] = np.sqrt(h) * shocks[day]
        h = 0.02 + 0.08 * returns[day] ** 2 + 0.9 * h
    dates = pd.bdate_range("1900-01-01", periods=days, name="Date")
    return pd.DataFrame(np.exp(returns.cumsum(0) / 100), dates).add_prefix("S")


def _prices() -> pd.DataFrame:
    path = os.environ.get("JAXSCORE_PANEL")
    return read_prices(path) if path else _simulated(WINDOW + WINDOWS + 1)


def _percent_returns(prices: pd.Series) -> np.ndarray:
    return 100 * np.diff(np.log(prices.to_numpy()))[-WINDOW - WINDOWS :]


def _arch_logliks(returns: np.ndarray, volatility: str, errors: str) -> list[float]:
    """Return arch's log-likelihoods on evenly spaced windows, with jaxscore's initial variance."""
    model = partial(arch_model, o=int(volatility == "gjr"), dist=errors.replace("_", ""))
    windows = (returns[i : i + WINDOW] for i in range(0, WINDOWS, WINDOWS // SAMPLE))
    return [model(one).fit(disp="off", backcast=one.var()).loglikelihood for one in windows]


def rolling_garch(volatility: str, errors: str) -> None:
    for name, prices in _prices().items():
        returns, model = _percent_returns(prices), {"volatility": volatility, "errors": errors}
        calls = (
            partial(js.risk.rolling_garch, returns, window=WINDOW, **model),
            partial(_arch_logliks, returns, **model),
        )
        (ours, theirs), (fits, peers) = race(*calls, seconds=2), (call() for call in calls)
        gain = np.asarray(fits.loglik)[:: WINDOWS // SAMPLE] - peers
        note = f"log-likelihood {gain.min():+.3f} at worst; {fits.converged.mean():.0%} converged"
        report(f"{volatility}, {errors}, {name}", ours, [theirs.best * WINDOWS / SAMPLE], note)


def _covar(prices: pd.DataFrame, folder: str, *options: str) -> tuple[float, str]:
    """Return the seconds and peak memory of the command, which keeps compiled code in `folder`."""
    prices.to_csv(path := Path(folder) / "prices.csv")
    options += "--market", prices.columns[0], "--window", str(WINDOW)
    command = "-m", "jaxscore", "covar", str(path), *options
    return of_a_command(*command, cache=Path(folder))


def command() -> None:
    prices = _prices()
    for model in ("tail", "paper"):
        with tempfile.TemporaryDirectory() as folder:
            (first, peak), (again, _) = (_covar(prices, folder, "--model", model) for _ in range(2))
        print(f"jaxscore covar --model {model}: {first:.0f} s, peak {peak}; cached {again:.0f} s")


def scaling() -> None:
    prices = _simulated(WINDOW + 512, 30)
    with tempfile.TemporaryDirectory() as folder:
        for stocks in (1, 3, 30):  # the first run fills the cache
            seconds, peak = _covar(prices.iloc[:, : stocks + 1], folder, "--model=tail")
            print(f"{stocks} stock(s), 511 days: {seconds:.0f} s, peak {peak}", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    models = [partial(rolling_garch, "garch", "t"), partial(rolling_garch, "gjr", "skew_t")]
    main({"garch": models, "command": [command], "scaling": [scaling]})
