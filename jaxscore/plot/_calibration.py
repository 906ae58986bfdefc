"""Plots of calibration: histograms, the reliability diagram, and spread against skill."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes

from jaxscore.calibration._decompositions import Reliability
from jaxscore.calibration._spread import squared_spread_and_error
from jaxscore.comparison.summaries import Name, on_host
from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.forecasts.base import Forecast
from jaxscore.plot._style import BLUE, GUIDE, LegendEntry, get_axes, legend, line_styles

_BAND: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "linewidth": 0}
_PARTS = ("miscalibration", "discrimination", "uncertainty")
_RESAMPLES, _MAX_KNOTS = 400, 1000  # for the band of the reliability diagram


def pit_histogram(pit: Numbers, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw a histogram of probability integral transform (PIT) values.

    Each bar's height is its count divided by the count expected of a calibrated forecast. The band
    holds a calibrated bar with a probability of 95%, if the cases are independent.

    Args:
        pit: The values from `js.calibration.pit`, of any shape. NaN values are left out.
        bins: The number of equal bins between 0 and 1.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one bar per bin.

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
    """Draw a rank histogram, with the same scale and 95% band as `pit_histogram`.

    Args:
        counts: How often each rank occurred, from `js.calibration.rank_histogram`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one bar per rank.

    >>> print(rank_histogram([4, 5, 9]).get_xlabel())
    Rank of the observation
    """
    heights = on_host(counts, "counts")
    require(heights.ndim == 1 and (heights >= 0).all(), "counts must hold one count ≥ 0 per rank")
    ax = _bars(heights, np.arange(len(heights) + 1) + 0.5, ax)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="Rank of the observation", title="Rank histogram")
    return ax


def _bars(counts: np.ndarray, edges: np.ndarray, ax: Axes | None) -> Axes:
    """Draw the counts relative to a flat histogram, with a binomial 95% band."""
    require(counts.sum() > 0, "At least one case must be free of NaN")
    cases, ax = max(round(counts.sum()), 1), get_axes(ax)
    expected, outline = counts.sum() / len(counts), 0.5 * (len(counts) < 80)
    heights, widths = counts / expected, np.diff(edges)
    bars = ax.bar(edges[:-1], heights, widths, align="edge", color=BLUE, ec="white", lw=outline)
    low, high = np.divide(scipy.stats.binom.interval(0.95, cases, 1 / len(counts)), expected)
    band = ax.axhspan(low, high, zorder=2, **_BAND)
    ax.axhline(1, **GUIDE)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.25 * max(high, heights.max())))
    ax.set_ylabel("Frequency over that expected")
    entries: list[LegendEntry] = [(bars, f"{cases:,} cases"), (band, "95% band if calibrated")]
    legend(ax, entries, ncols=2, loc="upper center")
    return ax


def quantile_coverage(ax: Axes, shares: Mapping[Name, tuple[Numbers, np.ndarray]]) -> None:
    """Draw how often the observations fall at or below each forecast quantile.

    `shares` maps each forecast's name to its quantile levels and the observed share at each level.
    """
    entries: list[LegendEntry] = [(ax.plot([0, 1], [0, 1], **GUIDE)[0], "Calibrated")]
    for (name, curve), style in zip(shares.items(), line_styles(), strict=False):
        entries.append((ax.plot(*curve, marker=".", **style)[0], name))
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="Level", ylabel="Share at or below the quantile")
    ax.set_title("Calibration of the quantiles")


def reliability_diagram(result: Reliability, *, ax: Axes | None = None) -> Axes:
    """Draw the observed frequency of an event against its forecast probability.

    A calibrated forecast follows the diagonal. At each probability, the band holds its curve with a
    probability of 95%. The bars along the bottom are a histogram of the forecast probabilities.

    Args:
        result: A result of `js.calibration.reliability`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with the parts of the Brier score in the legend.

    >>> print(reliability_diagram(js.calibration.reliability([0.2, 0.8], [0, 1])).get_xlabel())
    Forecast probability
    """
    if not isinstance(result, Reliability):
        raise TypeError("result must be the result of js.calibration.reliability.")
    p, count, ax = np.asarray(result.forecast, float), np.asarray(result.count), get_axes(ax)
    knots, low, high = _consistency_band(p, count)
    band = ax.fill_between(knots, low, high, **_BAND)
    ax.plot([0, 1], [0, 1], **GUIDE)
    curve = ax.plot(p, result.observed, color=BLUE, marker="." if len(p) < 60 else None)[0]
    shares, edges = np.histogram(p, 20, (0, 1), weights=count)
    bars = ax.stairs(0.15 * shares / shares.max(), edges, fill=True, color=BLUE, alpha=0.25)
    parts = (f"{name.capitalize()} {float(getattr(result, name)):.3g}" for name in _PARTS)
    entries: list[LegendEntry] = [
        (curve, "\n".join(parts)),
        (band, "95% band if calibrated"),
        (bars, "Share of forecasts"),
    ]
    legend(ax, entries, loc="upper left")
    ax.set(xlabel="Forecast probability", ylabel="Observed frequency", title="Reliability diagram")
    return ax


def _consistency_band(p: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return probabilities, and the lower and upper ends of the 95% band at each of them.

    The band comes from refitting the curve to events simulated from the forecast probabilities.
    Nearby probabilities are merged first if there are many.
    """
    if len(p) > _MAX_KNOTS:
        knot = np.unique(np.round(p * _MAX_KNOTS), return_inverse=True)[1]
        p = np.bincount(knot, p * count) / np.bincount(knot, count)
        count = np.bincount(knot, count)
    drawn = np.random.default_rng(0).binomial(count.astype(int), p.clip(0, 1), (_RESAMPLES, len(p)))
    curves = [scipy.optimize.isotonic_regression(row / count, weights=count).x for row in drawn]
    return p, *np.quantile(curves, [0.025, 0.975], axis=0)


def spread_skill(forecast: Forecast, y: Numbers, *, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw the error of the forecast's mean against the forecast's spread.

    The cases are sorted by spread and divided into groups of equal size. Each group's spread and
    root mean squared error are as in `js.calibration.spread_skill`. A point above the diagonal
    means that the forecasts are too narrow. A small ensemble's spread is noisy, which flattens the
    curve even if the ensemble is calibrated.

    Args:
        forecast: A batch of forecasts that have a variance.
        y: The observations.
        bins: The number of groups.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one point and its 95% interval per group.

    >>> print(spread_skill(js.Normal(0, [1, 1, 2, 2]), [1, 0, 3, 1], bins=2).get_xlabel())
    Spread
    """
    squares = on_host(squared_spread_and_error(forecast, y), "y").reshape(-1, 2)
    squares = squares[~np.isnan(squares).any(1)]
    require(len(squares) >= 2 * whole_number(bins, "bins", 1), "Each bin needs two or more cases")
    groups = np.array_split(squares[squares[:, 0].argsort(kind="stable")], bins)
    spread, error = np.transpose([group.mean(0) for group in groups])
    margin = 1.96 * np.array([scipy.stats.sem(group[:, 1]) for group in groups])
    ends, ax = np.sqrt([np.maximum(error - margin, 0), error + margin]), get_axes(ax)
    points = ax.errorbar(
        np.sqrt(spread), np.sqrt(error), np.abs(ends - np.sqrt(error)), fmt="o-", color=BLUE
    )
    diagonal = ax.axline((0, 0), slope=1, **GUIDE)
    ratio = np.sqrt(np.divide(*squares.mean(0)))
    summary = f"With 95% intervals; overall ratio {ratio:.2f}"
    legend(ax, [(points, summary), (diagonal, "Calibrated")], loc="lower right")
    ax.set(xlabel="Spread", ylabel="Root mean squared error of the mean")
    ax.set_title("Spread against skill")
    return ax
