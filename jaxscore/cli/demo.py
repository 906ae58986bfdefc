"""`make demo`: rival forecasts of real S&P 500 and NASDAQ returns."""

import sys
from typing import Any

import numpy as np

from jaxscore import weights
from jaxscore.cli import covar
from jaxscore.cli.covar_report import report
from jaxscore.cli.terminal import print_table
from jaxscore.risk._copula_ranges import Family
from jaxscore.risk._rolling_covar import Design
from jaxscore.studies import returns as study

_BOX = 15  # per cent, which holds every return in the data
_YEARS = slice("2010", "2018")
_FIRST_HELD_OUT = "2015-01-01"
_START_DECAY = 0.99
_STEPS = 12
_CRISIS, _COVAR_WINDOW = slice("2003", "2011"), 1000


def _percent_returns() -> Any:
    try:
        import pandas as pd
        from arch.data import nasdaq, sp500
    except ImportError:
        sys.exit('The demo reads prices from the arch package: pip install ".[demo]" in the clone.')
    prices = pd.concat(
        [index.load()["Adj Close"] for index in (sp500, nasdaq)], axis=1, join="inner"
    )
    return 100 * np.log(prices).diff()


def main() -> None:
    history = _percent_returns()
    frame = history.loc[_YEARS]
    returns, dates = frame.to_numpy(), frame.index
    split = int(dates.searchsorted(_FIRST_HELD_OUT))
    weight = weights.Uniform(-_BOX, _BOX)

    def show(title: str, forecasts: dict[str, Any]) -> None:
        means = [study.mean_scores(one, returns, split, weight) for one in forecasts.values()]
        best = np.min(means, axis=0)
        rows = (
            [name, *(f"{'*' * int(a == b)}{a:#.5g}" for a, b in zip(row, best, strict=True))]
            for name, row in zip(forecasts, means, strict=True)
        )
        print_table(title, ["Forecast", *study.SCORE_NAMES], rows)

    print(
        f"Daily S&P 500 and NASDAQ returns in per cent, forecast one day ahead.\n"
        f"Weight: uniform on [-{_BOX}, {_BOX}]^2. Lower is better, and * marks the best.\n",
        flush=True,
    )
    held_out = f"{len(returns) - split:,} days, {dates[split].year} to {dates[-1].year}"
    show(f"Mean scores over {held_out}", study.rivals(returns))
    print(
        f"Fitting the decay on {dates[0].year} to {dates[split - 1].year}: "
        f"{_STEPS} optax steps through MCRPS.\n",
        flush=True,
    )
    decay = study.fit_decay(returns[:split], weight, _START_DECAY, _STEPS)
    show(
        f"Held-out mean scores over {held_out}",
        {
            f"{moment}: decay {value:.3f}": study.weighted_covariance(returns, value)
            for moment, value in (("Before", _START_DECAY), ("After", decay))
        },
    )
    _copula_fits(*study.normal_scores(returns, decay, split), weight)
    _covar_backtest(history.loc[_CRISIS].set_axis(["S&P 500", "NASDAQ"], axis=1))


def _copula_fits(past: Any, future: Any, weight: weights.Uniform) -> None:
    print_table(
        f"Copulas of the returns' ranks, fitted by js.fit on the same years, and their\n"
        f"held-out {study.COPULA_LEVEL:.0%} CDF level-set score",
        ["Copula", "Fitted by", "Parameter", "Converged", "Score"],
        (
            [
                row.family,
                row.fitted_by,
                f"{row.parameter:.3f}",
                "yes" if row.converged else "no",
                f"{row.held_out:#.5g}",
            ]
            for row in study.copula_fits(past, future, weight)
        ),
    )


def _covar_backtest(returns: Any) -> None:
    print("CoVaR from GARCH-t margins and a Gaussian copula, all refitted daily.\n", flush=True)
    design = Design(_COVAR_WINDOW, 0.1, 0.1, "level_set", Family.of(None), True, True)
    report(covar.analyse({"NASDAQ": returns}, design, None), design, False, "per cent")


if __name__ == "__main__":
    main()
