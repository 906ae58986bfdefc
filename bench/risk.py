"""Times the rolling fits and `jaxscore covar`, and measures the far tails of the GARCH errors.

Run `python -m bench.risk [SECTION ...]`. Set JAXSCORE_PANEL to a CSV of dates and four price
series, with the market first, for the sections `garch` and `command`. Without it, and in the other
sections, the prices are simulated.
"""

import os
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from arch import arch_model
from scipy import stats

import jaxscore as js
from bench.timing import main, of_a_command, race, report
from jaxscore.io import read_prices

WINDOW, WINDOWS, SAMPLE = 2000, 3000, 30


def _garch(days: int, stocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Return GARCH series with t errors of 6 degrees of freedom, and each day's scale of the t."""
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(days, 1 + stocks)) + 1.2 * rng.normal(size=(days, 1))
    shocks = normal / np.sqrt(2.44 * rng.chisquare(6, (days, 1)) / 4)
    h = np.ones((days + 1, 1 + stocks))
    for day in range(days):
        h[day + 1] = 0.02 + (0.08 * shocks[day] ** 2 + 0.9) * h[day]
    return np.sqrt(h[:-1]) * shocks, np.sqrt(h * 4 / 6)


def _simulated(days: int, stocks: int = 3) -> pd.DataFrame:
    returns = _garch(days, stocks)[0]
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


def _covar(
    prices: pd.DataFrame, folder: str, *options: str, window: int = WINDOW
) -> tuple[float, str]:
    """Return the seconds and peak memory of the command, which keeps compiled code in `folder`."""
    prices.to_csv(path := Path(folder) / "prices.csv")
    options += "--market", prices.columns[0], "--window", str(window)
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


def daily() -> None:
    """Time the last day against the full run, for 20 stocks over 20 years, with a warm cache."""
    prices = _simulated(5040, 20)
    with tempfile.TemporaryDirectory() as folder:
        for options in ([], ["--last=1"]):  # One stock fills the cache.
            _covar(prices.iloc[:, :2], folder, "--model=evt", *options, window=1000)
        full, last = (
            _covar(prices, folder, "--model=evt", *options, window=1000)[0]
            for options in ([], ["--last=1"])
        )
    print(f"20 stocks over 20 years: {full:.0f} s; --last 1 {last:.1f} s, {last / full:.0%} of it")


def own_margins(method: str) -> None:
    returns, scales = _garch(WINDOW + 511, 1)
    built_in = partial(js.risk.rolling_covar, *returns.T, window=WINDOW, method=method)
    margins = [js.StudentT(6.0, 0.0, scale) for scale in scales.T]
    own, usual = race(partial(built_in, margins=margins), built_in, seconds=4)
    report(f"512 windows by {method}: own margins against GARCH", own, [usual.best], "t margins")


def tails() -> None:
    """Print the true probability of falling below the fitted 1e-4 quantile, over 200 series."""
    returns, scales = (a[..., 0] for a in _garch(200_000, 0))
    for errors in ("empirical", "pareto"):
        fits = (js.risk.fit_garch(series, errors=errors) for series in returns.reshape(200, 1000))
        quantiles = np.array([fit.forecast.quantile(1e-4) for fit in fits])
        rate = stats.t.cdf(quantiles / scales[1000::1000], 6).mean()
        print(f"{errors} errors: the 1e-4 quantile is breached {rate / 1e-4:.1f} times too often")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    models = [partial(rolling_garch, "garch", "t"), partial(rolling_garch, "gjr", "skew_t")]
    margins = [partial(own_margins, method) for method in ("level_set", "likelihood")]
    sections = {"garch": models, "command": [command], "scaling": [scaling], "daily": [daily]}
    main(sections | {"margins": margins, "tails": [tails]})
