"""Pictures of calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from jaxscore.calibration._decompositions import Reliability
from jaxscore.calibration._spread import squared_spread_and_error
from jaxscore.comparison.summaries import on_host
from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.forecasts.base import Forecast
from jaxscore.plot._style import BLUE, Axes, axes, legend, styles

_BAND = {"color": "0.5", "alpha": 0.3, "linewidth": 0}
_PARTS = ("miscalibration", "discrimination", "uncertainty")
_RESAMPLES, _MOST_KNOTS = 400, 1000  # of the reliability diagram's band


def pit_histogram(pit: Numbers, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """The values of `js.calibration.pit`, with the band that holds 95% of a calibrated bar.

    The band takes the cases to be independent. NaN cases are left out.

    Args:
        pit: The values, of any shape.
        bins: How many equal bins divide 0 to 1.
        ax: The axes to draw on.

    >>> print(pit_histogram([0.1, 0.5, 0.7], bins=2).get_xlabel())
    PIT
    """
    values = on_host(pit, "pit").ravel()
    require(~((values < 0) | (values > 1)), "pit must lie between 0 and 1")
    counts, edges = np.histogram(values[~np.isnan(values)], whole_number(bins, "bins", 2), (0, 1))
    ax = _bars(counts, edges, ax)
    ax.set(xlabel="PIT", title="PIT histogram")
    return ax


def rank_histogram(counts: Numbers, *, ax: Axes | None = None) -> Axes:
    """The result of `js.calibration.rank_histogram`, with the band of `pit_histogram`.

    Args:
        counts: How often each rank occurred.
        ax: The axes to draw on.

    >>> print(rank_histogram([4, 5, 9]).get_xlabel())
    Rank of the observation
    """
    heights = on_host(counts, "counts")
    require(heights.ndim == 1 and (heights >= 0).all(), "counts must be one row of counts, by rank")
    ax = _bars(heights, np.arange(len(heights) + 1) + 0.5, ax)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="Rank of the observation", title="Rank histogram")
    return ax


def _bars(counts: np.ndarray, edges: np.ndarray, ax: Axes | None) -> Axes:
    require(counts.sum() > 0, "There is no case without a NaN")
    cases, ax = max(round(counts.sum()), 1), axes(ax)
    expected, outline = counts.sum() / len(counts), 0.5 * (len(counts) < 80)
    bars = ax.bar(
        edges[:-1],
        counts / expected,
        np.diff(edges),
        align="edge",
        color=BLUE,
        ec="white",
        lw=outline,
    )
    low, high = np.divide(scipy.stats.binom.interval(0.95, cases, 1 / len(counts)), expected)
    band = ax.axhspan(low, high, zorder=2, **_BAND)
    ax.axhline(1, color="black", linewidth=1, linestyle=":")
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.25 * max(high, counts.max() / expected)))
    ax.set_ylabel("Frequency over that expected")
    entries = [(bars, f"{cases:,} cases"), (band, "95% band if calibrated")]
    legend(ax, entries, ncols=2, loc="upper center")
    return ax


def quantile_coverage(ax: Axes, shares: Mapping[Any, tuple[Any, np.ndarray]]) -> None:
    """By forecast: its levels, and the share of observations at or below each quantile."""
    entries: list[Any] = [
        (*ax.plot([0, 1], [0, 1], color="black", linewidth=1, linestyle=":"), "Calibrated")
    ]
    for (name, curve), look in zip(shares.items(), styles(), strict=False):
        entries.append((*ax.plot(*curve, marker=".", **look), name))
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(
        xlabel="Level",
        ylabel="Share at or below the quantile",
        title="Calibration of the quantiles",
    )


def reliability_diagram(result: Reliability, *, ax: Axes | None = None) -> Axes:
    """The curve of `js.calibration.reliability`, with the 95% band of a calibrated forecast's.

    The bars along the bottom show where the forecasts lie.

    Args:
        result: What `reliability` returned.
        ax: The axes to draw on.

    >>> print(reliability_diagram(js.calibration.reliability([0.2, 0.8], [0, 1])).get_xlabel())
    Forecast probability
    """
    if not isinstance(result, Reliability):
        raise TypeError("result must be the result of js.calibration.reliability.")
    p, count, ax = np.asarray(result.forecast, float), np.asarray(result.count), axes(ax)
    band = ax.fill_between(*_consistency_band(p, count), **_BAND)
    ax.plot([0, 1], [0, 1], color="black", linewidth=1, linestyle=":")
    curve = ax.plot(p, result.observed, color=BLUE, marker="." if len(p) < 60 else None)[0]
    shares, edges = np.histogram(p, 20, (0, 1), weights=count)
    bars = ax.stairs(0.15 * shares / shares.max(), edges, fill=True, color=BLUE, alpha=0.25)
    parts = (f"{name.capitalize()} {float(getattr(result, name)):.3g}" for name in _PARTS)
    entries = [
        (curve, "\n".join(parts)),
        (band, "95% band if calibrated"),
        (bars, "Share of forecasts"),
    ]
    legend(ax, entries, loc="upper left")
    ax.set(xlabel="Forecast probability", ylabel="Observed frequency", title="Reliability diagram")
    return ax


def _consistency_band(p: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, ...]:
    """The curves of events drawn with the forecast probabilities."""
    if len(p) > _MOST_KNOTS:
        place = np.unique(np.round(p * _MOST_KNOTS), return_inverse=True)[1]
        p = np.bincount(place, p * count) / np.bincount(place, count)
        count = np.bincount(place, count)
    drawn = np.random.default_rng(0).binomial(count.astype(int), p.clip(0, 1), (_RESAMPLES, len(p)))
    curves = [scipy.optimize.isotonic_regression(row / count, weights=count).x for row in drawn]
    return p, *np.quantile(curves, [0.025, 0.975], axis=0)


def spread_skill(forecast: Forecast, y: Numbers, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """The error of the mean against the spread, for equal groups of cases in order of spread.

    Both are as in `js.calibration.spread_skill`. Points above the diagonal are too narrow. A small
    ensemble's spread is noisy, which flattens the curve even if it is calibrated.

    Args:
        forecast: A batch of forecasts that have a variance.
        y: Their observations.
        bins: How many groups to draw.
        ax: The axes to draw on.

    >>> print(spread_skill(js.Normal(0, [1, 1, 2, 2]), [1, 0, 3, 1], bins=2).get_xlabel())
    Spread
    """
    squares = on_host(squared_spread_and_error(forecast, y), "y").reshape(-1, 2)
    squares = squares[~np.isnan(squares).any(1)]
    require(len(squares) >= 2 * whole_number(bins, "bins", 1), "Each bin needs two or more cases")
    groups = np.array_split(squares[squares[:, 0].argsort(kind="stable")], bins)
    spread, error = np.transpose([group.mean(0) for group in groups])
    margin = 1.96 * np.array([scipy.stats.sem(group[:, 1]) for group in groups])
    ends, ax = np.sqrt([np.maximum(error - margin, 0), error + margin]), axes(ax)
    points = ax.errorbar(
        np.sqrt(spread), np.sqrt(error), np.abs(ends - np.sqrt(error)), fmt="o-", color=BLUE
    )
    diagonal = ax.axline((0, 0), slope=1, color="black", linewidth=1, linestyle=":")
    ratio = np.sqrt(np.divide(*squares.mean(0)))
    legend(
        ax,
        [(points, f"With 95% intervals; overall ratio {ratio:.2f}"), (diagonal, "Calibrated")],
        loc="lower right",
    )
    ax.set(
        xlabel="Spread", ylabel="Root mean squared error of the mean", title="Spread against skill"
    )
    return ax
