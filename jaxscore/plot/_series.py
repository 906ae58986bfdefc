"""Plots of a pool's weights over time, and the time axis that rolling results share."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from jaxscore.fitting.combine import RollingCombination
from jaxscore.plot._style import COLOURS, get_axes, legend

_HATCHES = ("", "//", "..", "xx")  # tell the layers apart once the colours repeat


def pool_weights(
    result: RollingCombination,
    *,
    names: Sequence[object] | None = None,
    dates: Sequence[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the experts' weights in a rolling pool over time, stacked so that they sum to 1.

    Args:
        result: A result of `js.rolling_combine`.
        names: The experts' names. The default is the keys under which the experts were given.
        dates: The dates of all the periods, or only of the periods that the result forecasts.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one layer per expert.

    >>> experts, step = {"a": js.Ensemble([0]), "b": js.Ensemble([1])}, js.kernels.Heaviside()
    >>> result = js.rolling_combine(experts, [0, 0, 1, 1], window=2, kernel=step)
    >>> print(pool_weights(result).get_ylabel())
    Weight in the pool
    """
    if not isinstance(result, RollingCombination):
        raise TypeError("result must be the result of js.rolling_combine.")
    weights, ax = np.asarray(result.weights), get_axes(ax)
    if names is None:
        names = result._names or [f"Expert {i}" for i in range(weights.shape[1])]
    times = time_axis(ax, dates, len(weights), result._first, "Period")
    return stacked_weights(ax, times, weights, names)


def stacked_weights(
    ax: Axes, times: np.ndarray, weights: np.ndarray, names: Sequence[object]
) -> Axes:
    """Draw weights of shape `(periods, experts)` as stacked layers, and return the axes."""
    if len(names) != weights.shape[1]:
        raise ValueError(f"There are {weights.shape[1]} experts, but {len(names)} names.")
    layers = ax.stackplot(times, weights.T, step="mid", edgecolor="white", linewidth=0.3)
    for i, (layer, colour) in enumerate(zip(layers, cycle(COLOURS), strict=False)):
        layer.set(facecolor=colour, hatch=_HATCHES[i // len(COLOURS) % len(_HATCHES)])
    entries = list(zip(layers, names, strict=True))[::-1]
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1), ncols=-(-len(names) // 16))
    ax.set(ylim=(0, 1), xmargin=0, ylabel="Weight in the pool", title="Pool weights")
    return ax


def time_axis(ax: Axes, dates: Any, count: int, first: int, unit: str) -> np.ndarray:
    """Label the horizontal axis with time, and return the positions of `count` periods on it.

    The positions are the last `count` dates. Without dates they are the numbers from `first` on,
    and the axis is labelled with `unit`.
    """
    if dates is None:
        dates = np.arange(first + count)
    if len(dates) not in (count, first + count):
        raise ValueError(f"dates must have {first + count} or {count} entries, not {len(dates)}.")
    # A pandas index may hold periods or a time zone, and NumPy's dates can hold neither.
    dates = dates.to_timestamp() if hasattr(dates, "to_timestamp") else dates
    dates = dates.tz_localize(None) if getattr(dates, "tz", None) else dates
    times = np.asarray(dates)[len(dates) - count :]
    if times.dtype.kind in "OSU":
        try:
            times = times.astype("datetime64[s]")
        except (TypeError, ValueError):
            raise TypeError("dates must be numbers or dates. Try pandas.to_datetime.") from None
    if times.dtype.kind == "M":
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set_xlabel("Date" if times.dtype.kind == "M" else unit)
    return times
