"""Plots of conditional value at risk (CoVaR) over time, and of stocks ranked by ΔCoVaR."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from jaxscore.comparison.summaries import Name
from jaxscore.core.arrays import Numbers
from jaxscore.core.text import printable
from jaxscore.plot._series import time_axis
from jaxscore.plot._style import BLUE, GREEN, ORANGE, RED, LegendEntry, get_axes, legend, plain
from jaxscore.risk._backtest import observed_returns
from jaxscore.risk._rolling_covar import Design, RollingCovar

_MAX_BARS = 20
# The legend goes below the axes, where it cannot hide the returns of a crisis.
_BELOW = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.18), "frameon": False}


def covar(
    result: RollingCovar | Mapping[Name, RollingCovar],
    market: Numbers,
    stock: Numbers,
    *,
    dates: Sequence[object] | None = None,
    label: str = "Market return",
    ax: Axes | None = None,
) -> Axes:
    """Draw the market's returns and its conditional value at risk (CoVaR) over time.

    The stock is in distress on a day when its return is below its value at risk (VaR). A breach is
    a day of distress on which the market's return is also below the CoVaR. Both kinds of day are
    marked, and the legend compares the rate of breaches with its target, level × distress.

    Args:
        result: A result of `js.risk.rolling_covar`, or a dict of results by name to overlay.
        market: The market's returns, either all that were fitted or only the days that are
            forecast.
        stock: The stock's returns on the same days.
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
    results = result if isinstance(result, Mapping) else {"": result}
    if not results or not all(isinstance(fit, RollingCovar) for fit in results.values()):
        raise TypeError("result must be one result of js.risk.rolling_covar, or several by name.")
    designs = [fit._design for fit in results.values()]
    if len({(design.level, design.distress) for design in designs}) > 1:
        raise ValueError("The results must all have the same level and distress.")
    y, ax = observed_returns(results, market, stock), get_axes(ax)
    if dates is None and hasattr(market, "iloc"):
        dates = getattr(market, "index", None)
    limits = {
        name: tuple(np.asarray(a)[len(a) - len(y) :] for a in (fit.covar, fit.var))
        for name, fit in results.items()
    }
    covar_lines(ax, dates, y, limits, max(designs, key=lambda design: design.window))
    plain(ax.yaxis.label, label)
    fitted = f", with the copula fitted by {designs[0].method.replace('_', ' ')}"
    ax.set_title(f"CoVaR{fitted}" if len(results) == 1 else "CoVaR")
    return ax


def covar_lines(
    ax: Axes, dates: object, y: np.ndarray, limits: Mapping[Name, Sequence[Numbers]], design: Design
) -> None:
    """Draw the market's returns, and each method's CoVaR and breaches.

    `y` has the market's and the stock's returns as its columns, and `limits` maps each method to
    its CoVaR and VaR. The days that are marked as distress are those of the first method.
    """
    days = time_axis(ax, dates, len(y), design.window, "Day")
    target = design.level * design.distress
    (returns,) = ax.plot(days, y[:, 0], color="0.75", linewidth=0.5)
    entries: list[LegendEntry] = [(returns, "Return")]
    styles = cycle([(BLUE, "X", 7), (RED, "o", 4), (GREEN, "^", 4), ("black", "+", 5)])
    for (name, (limit, var)), (colour, marker, size) in zip(limits.items(), styles, strict=False):
        prefix, distress = f"{name}: " * (name != ""), y[:, 1] < var
        breach = distress & (y[:, 0] < limit)
        (line,) = ax.plot(days, limit, color=colour, linewidth=0.8, alpha=0.85)
        entries.append((line, f"{prefix}{100 * design.level:g}% CoVaR"))
        if len(entries) == 2:
            (dots,) = ax.plot(days[distress], y[distress, 0], ".", color=ORANGE, markersize=3)
            entries.insert(1, (dots, "In distress"))
        rate = breach.sum() / max((~np.isnan(limit + y.sum(1))).sum(), 1)
        (marks,) = ax.plot(
            days[breach], y[breach, 0], marker, c=colour, ms=size, mec="black", mew=0.4, zorder=3
        )
        entries.append((marks, f"Breach: {rate:.2%} of days; target {target:.2%}"))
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
