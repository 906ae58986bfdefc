"""Plots of conditional value at risk (CoVaR) over time, and of stocks ranked by ΔCoVaR."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxscore.comparison.summaries import Name
from jaxscore.core.arrays import Numbers
from jaxscore.core.text import printable
from jaxscore.plot._series import time_axis
from jaxscore.plot._style import BLUE, GREEN, ORANGE, RED, LegendEntry, get_axes, legend, plain
from jaxscore.risk._backtest_inputs import (
    Given,
    Limits,
    checked_inputs,
    is_one_table,
    limits_of,
    rolling_results,
)
from jaxscore.risk._rolling_covar import Design
from jaxscore.runtime.precision import widest

_MAX_BARS = 20
# The legend goes below the axes, where it cannot hide the returns of a crisis.
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "frameon": False}


def covar(
    result: Given | Mapping[Name, Given],
    market: Numbers,
    stock: Numbers,
    *,
    level: float | None = None,
    distress: float | None = None,
    dates: Sequence[object] | None = None,
    label: str = "Market return",
    ax: Axes | None = None,
) -> Axes:
    """Draw the market's returns and its conditional value at risk (CoVaR) over time.

    The stock is in distress on a day when its return is below its value at risk (VaR). A breach is
    a day of distress on which the market's return is also below the CoVaR. Both kinds of day are
    marked, and the legend compares the rate of breaches with its target, level × distress. With
    several institutions, all must be in distress, and the rate is a share of the days of distress.

    Args:
        result: Any model that `js.risk.backtest` takes, or a dict of them by name to overlay. That
            is a result of `js.risk.rolling_covar`, a forecast with batch shape `(T,)`, or a dict or
            DataFrame of the series "var" and "covar".
        market: The market's returns, either all that were fitted or only the days that are
            forecast.
        stock: The stock's returns on the same days, with shape `(T, k)` for k institutions.
        level: The CoVaR's probability level. Results of `rolling_covar` supply their own.
        distress: The VaR's probability level. The default is that of the `rolling_covar` results,
            or `level` if there are none.
        dates: The dates of the returns. The default is the index of `market`, if it has one.
        label: The name of the vertical axis, with its units.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one CoVaR line per result.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 305))
    >>> result = js.risk.rolling_covar(market, market + noise, window=300)
    >>> print(covar(result, market, market + noise).get_xlabel())
    Day
    """
    is_named = isinstance(result, Mapping) and not is_one_table(result)
    given: Any = result if is_named else {"": result}
    results, y, level, distress = checked_inputs(given, market, stock, level, distress)
    with widest(()) as dtype:
        limits = {
            name: limits_of(one, y.astype(dtype), level, distress) for name, one in results.items()
        }
    if dates is None and hasattr(market, "iloc"):
        dates = getattr(market, "index", None)
    is_new, ax = ax is None, get_axes(ax)
    if is_new:
        ax.figure.set(figwidth=4 + 3.5 * min(len(results), 4))  # The legend has a column per model.
    designs = [fit._design for fit in rolling_results(results).values()]
    first = max((design.window for design in designs), default=0)
    _draw(ax, time_axis(ax, dates, len(y), first, "Day"), y, limits, level, distress)
    plain(ax.yaxis.label, label)
    ax.set_title("CoVaR")
    if len(results) == len(designs) == 1:
        ax.set_title(f"CoVaR, with the copula fitted by {designs[0].method.replace('_', ' ')}")
    return ax


def covar_lines(
    ax: Axes, dates: object, y: np.ndarray, limits: Mapping[Name, Sequence[Numbers]], design: Design
) -> None:
    """Draw the picture of `covar` for rolling fits. `limits` maps each to its CoVaR and VaR."""
    series = {
        name: Limits(np.asarray(a), np.asarray(b)[:, None]) for name, (a, b) in limits.items()
    }
    days = time_axis(ax, dates, len(y), design.window, "Day")
    _draw(ax, days, y, series, design.level, design.distress)


def _draw(
    ax: Axes,
    days: np.ndarray,
    y: np.ndarray,
    limits: Mapping[Name, Limits],
    level: float,
    distress: float,
) -> None:
    """Draw the market's returns, which are column 0 of `y`, and each model's CoVaR and breaches.

    The days that are marked as distress are those of the first model.
    """
    (returns,) = ax.plot(days, y[:, 0], color="0.75", linewidth=0.5)
    entries: list[LegendEntry] = [(returns, "Return")]
    styles = cycle([(BLUE, "X", 7), (RED, "o", 4), (GREEN, "^", 4), ("black", "+", 5)])
    for (name, own), (colour, marker, size) in zip(limits.items(), styles, strict=False):
        prefix, (in_distress, below) = f"{name}: " * (name != ""), own.events(y)
        breach = in_distress & below
        (line,) = ax.plot(days, own.covar, color=colour, linewidth=0.8, alpha=0.85)
        entries.append((line, f"{prefix}{100 * level:g}% CoVaR"))
        if len(entries) == 2:
            (dots,) = ax.plot(days[in_distress], y[in_distress, 0], ".", color=ORANGE, markersize=3)
            entries.insert(1, (dots, "In distress"))
        (marks,) = ax.plot(
            days[breach], y[breach, 0], marker, c=colour, ms=size, mec="black", mew=0.4, zorder=3
        )
        counted, unit, target = ~np.isnan(own.covar + own.var.sum(1) + y.sum(1)), "days", distress
        if y.shape[1] > 2:
            counted, unit, target = counted & in_distress, "distress", 1.0
        rate = breach.sum() / max(counted.sum(), 1)
        entries.append((marks, f"Breach: {rate:.2%} of {unit}; target {level * target:.2%}"))
    legend(ax, entries, ncols=1 + len(limits), **_BELOW)


def ranking(ax: Axes, deltas: Mapping[str, np.ndarray], units: str) -> None:
    """Draw the ΔCoVaR of the first stocks: a bar for the next day, and a marker for the mean.

    The last value of each series is the next day's, and the mean is over the other values.
    """
    names = list(deltas)[:_MAX_BARS]
    positions = np.arange(len(names))
    bars = ax.barh(positions, [deltas[name][-1] for name in names], 0.6, color=BLUE)
    means = [np.nanmean(deltas[name][:-1]) for name in names]
    (diamonds,) = ax.plot(means, positions, "D", color=ORANGE, mec="black")
    ax.set_yticks(positions, [*map(printable, names)], parse_math=False, fontsize="small")
    ax.invert_yaxis()
    ax.use_sticky_edges = False
    cut = f": the first {len(names)}" if len(names) < len(deltas) else ""
    ax.set_title(f"Stocks ranked by ΔCoVaR{cut}")
    plain(ax.xaxis.label, f"ΔCoVaR, {units}")
    legend(ax, [(bars, "The next day"), (diamonds, "Mean over the backtest")], ncols=2, **_BELOW)
