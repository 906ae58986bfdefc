"""The program behind `make demo`: training, a comparison and a backtest on real returns.

The data are the daily prices of the S&P 500, the NASDAQ and crude oil that come with the `arch`
package. The models are in `studies/returns.py`. Every verdict is derived from the numbers that are
printed or drawn.
"""

import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from jaxscore.cli.terminal import print_table
from jaxscore.comparison.compare import compare
from jaxscore.comparison.diebold_mariano import diebold_mariano
from jaxscore.core.text import pvalue_text, wrapped
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.scores.named import cdf_level_set_score, mcrps
from jaxscore.scores.pointwise import quantile_score
from jaxscore.studies import returns as study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_HELD_OUT = "2009-01-01"
_SIZE = 0.05  # the significance level of every test
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14), "frameon": False}


def main(picture: Path = Path("demo.png")) -> None:
    """Print the four parts of the demo, and save their picture."""
    try:
        from arch.data import nasdaq, sp500, wti
        from matplotlib.figure import Figure
    except ImportError:
        sys.exit('The demo needs arch and matplotlib: pip install ".[demo]" in the clone.')
    market = sp500.load()["Adj Close"]
    frame, split = _returns(market, nasdaq.load()["Adj Close"])
    figure = Figure((11, 10), layout="constrained")
    axes = figure.subplot_mosaic("ab;cc", height_ratios=[4, 3])

    _say(
        "This demo forecasts the daily returns of the S&P 500 and the NASDAQ, one day ahead. The "
        f"models are trained on {_years(frame[:split])}, and judged on the {len(frame) - split:,} "
        f"days of {_years(frame[split:])}."
    )
    _say(
        "1. TRAIN. A small network turns noise and recent volatility into an ensemble of pairs of "
        f"returns. It takes {study.STEPS:,} optax steps on the paper's multivariate continuous "
        f"ranked probability score (MCRPS). It has two rivals: {study.RISKMETRICS}, a normal with "
        f"a moving covariance, and {study.HISTORY}, which draws days from the training years."
    )
    returns = frame.to_numpy()
    forecasts = study.ensembles(returns, split)
    _compare(forecasts, returns, split)
    _draw_sets(forecasts, returns, split, [axes["a"], axes["b"]])
    # The two indexes move so nearly as one that the copula's fit would hardly affect their CoVaR.
    _backtest(*_returns(market, wti.load()["DCOILWTICO"]), axes["c"])
    figure.savefig(picture, dpi=110)
    print(f"The level sets and the CoVaR are drawn in {picture.resolve()}")


def verdict(first: str, second: str, difference: float, pvalue: float) -> str:
    """Say which of two forecasts wins, given the first's mean score minus the second's."""
    if difference == 0:
        return f"{first} and {second} tie"
    winner, loser = (first, second) if difference < 0 else (second, first)
    if pvalue < _SIZE:
        return f"{winner} beats {loser}"
    return f"{winner} leads {loser}, but not significantly"


def frequency(count: int, days: int, target: float) -> tuple[float, str]:
    """Return the binomial test's p-value for an event's count, and the same finding in words."""
    pvalue = scipy.stats.binomtest(count, days, target).pvalue
    wrong = "too many" if count > days * target else "too few"
    return pvalue, wrong if pvalue < _SIZE else "plausible"


def _say(paragraph: str) -> None:
    print(wrapped(paragraph), end="\n\n", flush=True)


def _returns(*prices: pd.Series) -> tuple[pd.DataFrame, int]:
    """Return log returns in per cent on the shared days, and the first held-out day's position."""
    frame = 100 * np.log(pd.concat(prices, axis=1, join="inner").dropna()).diff().dropna()
    return frame, int(frame.index.searchsorted(_FIRST_HELD_OUT))


def _years(frame: pd.DataFrame) -> str:
    return f"{frame.index[0].year} to {frame.index[-1].year}"


def _compare(forecasts: dict[str, MultivariateEnsemble], returns: np.ndarray, split: int) -> None:
    """Print the ensembles' mean scores, and whether the network beats each rival."""
    weight = study.weight_for(returns[:split])
    by_set = partial(cdf_level_set_score, level=study.SET_LEVEL, weight=weight, reduced=False)
    scores = {"MCRPS": partial(mcrps, weight=weight, fair=True), "Level-set score": by_set}
    table = compare(forecasts, returns[split:], scores=scores, reference=study.NETWORK).to_pandas()
    rows, findings = {name: [name] for name in forecasts}, dict.fromkeys(scores, "")
    for (score, name), row in table.iterrows():
        rows[name] += [f"{row['mean']:.5f}", pvalue_text(row.pvalue)]
        if name != study.NETWORK:
            findings[score] += f" {verdict(name, study.NETWORK, row.difference, row.pvalue)}."
    print_table(
        "2. COMPARE. The MCRPS judges the whole forecast. The level-set score judges only its "
        "joint lower tail, through the set of points at which its cumulative distribution "
        f"function (CDF) is at least {study.SET_LEVEL:.0%}. Lower is better, and p tests the "
        "difference from the network.",
        ["Forecast", *(heading for score in scores for heading in (score, "p"))],
        rows.values(),
    )
    for score, finding in findings.items():
        _say(f"{score}:{finding}")


def _draw_sets(
    forecasts: dict[str, MultivariateEnsemble], returns: np.ndarray, split: int, axes: list["Axes"]
) -> None:
    """Draw the level sets over the outcomes of calm and turbulent days, and count those outside."""
    from jaxscore.plot._style import line_styles

    y, order, rows = returns[split:], np.argsort(study.volatility(returns)[split:, 0]), []
    third, reach = len(y) // 3, 1.05 * np.abs(y).max()
    groups = {"Calm": order[:third], "Turbulent": order[-third:]}
    for (group, days), ax in zip(groups.items(), axes, strict=True):
        ax.scatter(y[days, 0], y[days, 1], 6, color="0.55", linewidths=0, label="Outcomes")
        for (name, forecast), style in zip(forecasts.items(), line_styles(), strict=False):
            pooled = study.pooled_set(np.asarray(forecast.members)[days], y[days])
            expected, outside = f"{pooled.expected * third:.0f}", str(pooled.outside)
            label = f"{name}: {outside} outside, {expected} expected"
            ax.plot(*pooled.curve.T, **style, label=label)
            _, finding = frequency(pooled.outside, third, pooled.expected)
            rows.append([group, name, expected, outside, finding])
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach))
        ax.set(xlabel="S&P 500 return, %", ylabel="NASDAQ return, %")
        ax.set_title(f"{group} days: the CDF level set at {study.SET_LEVEL:.0%}")
        ax.legend(title="A set lies above and to the right of its curve", **_BELOW)
    print_table(
        f"3. DRAW THE LEVEL SET. The picture pools each model's forecasts over the {third} days "
        f"that followed the lowest volatility, and over the {third} that followed the highest. An "
        "outcome outside a set is an unusually bad day, and each model says how many to expect.",
        ["Days", "Forecast", "Expected", "Outside", "That is"],
        rows,
        labels=2,
    )


def _backtest(frame: pd.DataFrame, split: int, ax: "Axes") -> None:
    """Print and draw the breaches of the CoVaR that each fit of the copula gives."""
    from jaxscore.plot._style import BLUE, RED

    models, level = study.covar_forecasts(frame.to_numpy(), split), study.RISK_LEVEL
    dates, market = frame.index[split:], frame.to_numpy()[split:, 0]
    ax.plot(dates, market, ".", color="0.75", markersize=2, label="S&P 500")
    rows, scores = [], {}
    for (name, model), colour, mark in zip(models.items(), (BLUE, RED), "o+", strict=True):
        breach = model.distress & (market < model.covar)
        scores[name] = np.asarray(quantile_score(model.covar, market, level=level))[model.distress]
        count = int(breach.sum())
        pvalue, finding = frequency(count, len(market), level**2)
        figures = f"{model.rho.mean():.2f}", str(count), pvalue_text(pvalue), finding
        rows.append([name, *figures, f"{scores[name].mean():.4f}"])
        ax.plot(dates, model.covar, color=colour, linewidth=0.7, label=f"CoVaR: {name.lower()} fit")
        label = f"{count} breaches"
        ax.plot(dates[breach], market[breach], mark, color=colour, fillstyle="none", label=label)
    ax.set(title="The S&P 500's CoVaR, given that crude oil is in distress", ylabel="Return, %")
    ax.legend(ncols=5, **_BELOW)
    print_table(
        f"4. BACKTEST. Crude oil is in distress when its return is below its {level:.0%} quantile. "
        f"The conditional value at risk (CoVaR) is the S&P 500's {level:.0%} quantile on such a "
        f"day. A breach is a day when both are below their limits, and {level**2:.0%} of days, or "
        f"about {len(market) * level**2:.0f}, should be breaches. The paper's method fits the "
        f"correlation of a Gaussian copula by the score of the {level**2:.0%} level set, and its "
        f"rival is maximum likelihood. Each refits the copula every {study.REFIT_EVERY} days, on "
        f"the last {study.WINDOW:,} days. They share the same GARCH margins.",
        ["Fit", "Mean correlation", "Breaches", "p", "That is", "Quantile score"],
        rows,
    )
    test = diebold_mariano(scores[study.LEVEL_SET], scores[study.LIKELIHOOD])
    names, pvalue = ("the paper's fit", "the likelihood fit"), float(test.pvalue)
    _say(
        f"By the quantile score on the {len(scores[study.LEVEL_SET])} days of distress, "
        f"{verdict(*names, float(test.difference), pvalue)} (p: {pvalue_text(pvalue)}). This is "
        "one pair of assets. The manual's page on studies has others on which the paper's fit does "
        "no better than its rival."
    )


if __name__ == "__main__":
    main()
