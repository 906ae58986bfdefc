"""The program behind `make demo`: training, verification and a backtest on real returns.

The data are the daily S&P 500 and NASDAQ prices that come with the `arch` package.
"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxscore import calibration
from jaxscore.cli.terminal import print_table
from jaxscore.comparison.compare import compare
from jaxscore.core.text import pvalue_text, wrapped
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.forecasts.marginal import marginal
from jaxscore.scores.distances import energy_score
from jaxscore.studies import returns as study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_HELD_OUT = "2009-01-01"
_MEMBERS = 99
_COVAR_WINDOW = 1000
_MODELS = {
    "RiskMetrics, Gaussian copula": study.normal_model,
    "GJR, empirical errors, 180° Gumbel": study.tail_model,
}


def main(picture: Path = Path("demo.png")) -> None:
    """Print the three parts of the demo, and save their picture."""
    try:
        from arch.data import nasdaq, sp500
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit('The demo needs arch and matplotlib: pip install ".[demo]" in the clone.')
    prices = pd.concat([index.load()["Adj Close"] for index in (sp500, nasdaq)], axis=1)
    frame = (100 * np.log(prices).diff()).dropna()
    figure = Figure((12, 7), layout="constrained")
    axes = figure.subplot_mosaic("abc;ddd")

    print("Daily S&P 500 and NASDAQ returns in per cent, forecast one day ahead.\n", flush=True)
    split = int(frame.index.searchsorted(_FIRST_HELD_OUT))
    forecasts = _train(frame, split)
    _verify(forecasts, frame.iloc[split:], [axes[name] for name in "abc"])
    _backtest(frame, axes["d"])
    figure.savefig(picture, dpi=110)
    print(f"The rank histograms and the CoVaR are drawn in {picture.resolve()}")


def _years(frame: pd.DataFrame) -> str:
    return f"{frame.index[0].year} to {frame.index[-1].year}"


def _train(frame: pd.DataFrame, split: int) -> dict[str, MultivariateEnsemble]:
    """Train on the days before `split`, and return three forecasts of the remaining days."""
    heading = (
        "1. TRAIN. A network turns noise and recent volatility into an ensemble. Its loss is "
        f"the fair energy score, for {study.STEPS:,} optax steps on {_years(frame[:split])}."
    )
    print(wrapped(heading), end="\n\n", flush=True)
    returns, rng = frame.to_numpy(), np.random.default_rng(0)
    features, start = study.features_of(returns), study.untrained(rng)
    trained = study.train(start, features[:split], returns[:split], rng)
    noise = study.noise_for(rng, _MEMBERS, len(returns) - split)
    drawn = returns[rng.integers(split, size=(len(returns) - split, _MEMBERS))]
    return {
        "Days drawn from the past": MultivariateEnsemble(drawn),
        "Untrained network": study.generate(start, features[split:], noise),
        "Trained network": study.generate(trained, features[split:], noise),
    }


def _verify(
    forecasts: dict[str, MultivariateEnsemble], held_out: pd.DataFrame, axes: list["Axes"]
) -> None:
    """Print each forecast's energy score and spread, and draw its rank histogram."""
    from jaxscore.plot import rank_histogram

    y, rows = held_out.to_numpy(), []
    table = compare(forecasts, y, scores={"energy": energy_score}).to_pandas().loc["energy"]
    for (name, forecast), ax in zip(forecasts.items(), axes, strict=True):
        market, row = marginal(forecast, 0), table.loc[name]
        counts = np.asarray(calibration.rank_histogram(market, y[:, 0]))
        ratio = float(calibration.spread_skill(market, y[:, 0]).ratio)
        rank_histogram(counts.reshape(10, -1).sum(1), ax=ax)
        ax.set(title=name, xlabel="Tenth of the ensemble that the S&P 500 fell in")
        verdict = "too narrow" if ratio < 0.9 else "too wide" if ratio > 1.1 else "about right"
        rows.append([name, f"{row['mean']:.4f}", pvalue_text(row.pvalue), f"{ratio:.2f}", verdict])
    print_table(
        f"2. SCORE AND DIAGNOSE {len(y):,} held-out days, {_years(held_out)}. A lower score is "
        "better, and p is against the first row. The S&P 500's spread should equal its error.",
        ["Forecast", "Energy score", "p", "Spread / error", "The spread is"],
        rows,
    )


def _backtest(frame: pd.DataFrame, ax: "Axes") -> None:
    """Print and draw how often each model's conditional value at risk (CoVaR) is breached."""
    tested, rows = frame.iloc[_COVAR_WINDOW:], []
    market = tested.iloc[:, 0]
    ax.plot(market, ".", color="0.75", markersize=2, label="S&P 500")
    for name, build in _MODELS.items():
        model = build(frame.to_numpy(), _COVAR_WINDOW)
        limit, breached, pvalue = study.coverage_of(model, tested.to_numpy())
        rate = f"{breached.mean():.2%}"
        ax.plot(tested.index, limit, linewidth=0.7, label=f"{name}: {rate} breached")
        verdict = "rejected" if pvalue < 0.05 else "not rejected"
        rows.append([name, str(breached.sum()), rate, pvalue_text(pvalue), verdict])
    ax.set(title="The S&P 500's CoVaR, given the NASDAQ's distress", ylabel="Return, %")
    ax.legend(loc="lower right")
    print_table(
        f"3. BACKTEST A COVAR over {len(tested):,} days, {_years(tested)}: the S&P 500's "
        f"{study.LEVEL:.0%} quantile, given that the NASDAQ is below its own. Both should be "
        f"breached together on {study.LEVEL**2:.0%} of days.",
        ["Model", "Breaches", "Of days", "p", "Coverage"],
        rows,
    )


if __name__ == "__main__":
    main()
