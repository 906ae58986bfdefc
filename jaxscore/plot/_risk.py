"""Pictures of CoVaR."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from jaxscore.core.arrays import Numbers
from jaxscore.core.text import printable
from jaxscore.plot._series import time_axis
from jaxscore.plot._style import BLUE, GREEN, ORANGE, RED, Axes, axes, legend, plain
from jaxscore.risk._backtest import observed_days
from jaxscore.risk._rolling_covar import Design, RollingCovar

_MOST_BARS = 20


def covar(
    result: RollingCovar | Mapping[Any, RollingCovar],
    market: Numbers,
    stock: Numbers,
    *,
    dates: Sequence[Any] | None = None,
    label: str = "Market return",
    ax: Axes | None = None,
) -> Axes:
    """The market's returns and CoVaR over time, with the days of distress and the breaches.

    Args:
        result: A result of `js.risk.rolling_covar`, or several by name to overlay.
        market: The returns that it was given, or just the days that it forecasts.
        stock: Likewise.
        dates: Their dates; by default the index of `market`.
        label: The vertical axis's name, with its units.
        ax: The axes to draw on.

    >>> import numpy as np
    >>> market, noise = np.random.default_rng(0).normal(size=(2, 305))
    >>> result = js.risk.rolling_covar(market, market + noise, window=300)
    >>> print(covar(result, market, market + noise).get_xlabel())
    Day
    """
    results = result if isinstance(result, Mapping) else {"": result}
    if not results or not all(isinstance(one, RollingCovar) for one in results.values()):
        raise TypeError("result must be one result of js.risk.rolling_covar, or several by name.")
    designs = [one._design for one in results.values()]
    if len({(design.level, design.distress) for design in designs}) > 1:
        raise ValueError("The results must all have the same level and distress.")
    y, ax = observed_days(results, market, stock), axes(ax)
    if dates is None and hasattr(market, "iloc"):
        dates = market.index
    limits = {
        name: tuple(np.asarray(a)[len(a) - len(y) :] for a in (one.covar, one.var))
        for name, one in results.items()
    }
    covar_lines(ax, dates, y, limits, max(designs, key=lambda design: design.window))
    plain(ax.yaxis.label, label)
    fitted = f", with the copula fitted by {designs[0].method.replace('_', ' ')}"
    ax.set_title(f"CoVaR{fitted}" if len(results) == 1 else "CoVaR")
    return ax


def covar_lines(
    ax: Axes, dates: Any, y: np.ndarray, limits: Mapping[Any, Any], design: Design
) -> None:
    """`limits` has each method's CoVaR and VaR. The days of distress are by the first's."""
    days = time_axis(ax, dates, len(y), design.window, "Day")
    target = design.level * design.distress
    entries: list[Any] = [(*ax.plot(days, y[:, 0], color="0.75", linewidth=0.5), "Return")]
    looks = cycle([(BLUE, "X", 7), (RED, "o", 4), (GREEN, "^", 4), ("black", "+", 5)])
    for (name, (limit, var)), (colour, marker, size) in zip(limits.items(), looks, strict=False):
        prefix, distress = f"{name}: " * (name != ""), y[:, 1] < var
        breach = distress & (y[:, 0] < limit)
        line = ax.plot(days, limit, color=colour, linewidth=0.8, alpha=0.85)
        entries.append((*line, f"{prefix}{100 * design.level:g}% CoVaR"))
        if len(entries) == 2:
            dots = ax.plot(days[distress], y[distress, 0], ".", color=ORANGE, markersize=3)
            entries.insert(1, (*dots, "In distress"))
        rate = breach.sum() / max((~np.isnan(limit + y.sum(1))).sum(), 1)
        marks = ax.plot(
            days[breach],
            y[breach, 0],
            marker,
            color=colour,
            ms=size,
            mec="black",
            mew=0.4,
            zorder=3,
        )
        entries.append((*marks, f"Breach: {rate:.2%} of days; target {target:.2%}"))
    # Below the axes, where it can hide no crisis.
    legend(
        ax,
        entries,
        ncols=1 + len(limits),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.18),
        frameon=False,
    )


def ranking(ax: Axes, deltas: Mapping[str, np.ndarray], units: str) -> None:
    """The first stocks' ΔCoVaR: that of the next day, which is the last value, and the mean."""
    names = list(deltas)[:_MOST_BARS]
    places = np.arange(len(names))
    bars = ax.barh(places, [deltas[name][-1] for name in names], 0.6, color=BLUE)
    means = ax.plot(
        [np.nanmean(deltas[name][:-1]) for name in names], places, "D", color=ORANGE, mec="black"
    )
    ax.set_yticks(places, [printable(name) for name in names], parse_math=False, fontsize="small")
    ax.invert_yaxis()
    ax.use_sticky_edges = False
    cut = f": the first {len(names)}" if len(names) < len(deltas) else ""
    ax.set_title(f"Stocks ranked by ΔCoVaR{cut}")
    plain(ax.xaxis.label, f"ΔCoVaR, {units}")
    entries: list[Any] = [(bars, "The next day"), (*means, "Mean over the backtest")]
    legend(ax, entries, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
