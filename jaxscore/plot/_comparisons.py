"""Plots that show where one forecast beats another: by level, by group and by point."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from matplotlib.axes import Axes

from jaxscore.comparison.compare import differences_by_level
from jaxscore.comparison.murphy import murphy
from jaxscore.comparison.summaries import (
    Labels,
    Name,
    Sampling,
    aligned_with,
    factorize,
    on_host,
    per_case,
    require_named,
)
from jaxscore.comparison.table import Table
from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.core.labels import require_same_index
from jaxscore.core.text import printable
from jaxscore.engine.inputs import Kernel, check_forecast, observations_for
from jaxscore.forecasts.base import Forecast
from jaxscore.level_sets._grid import chosen_window, window_around
from jaxscore.plot._style import (
    GUIDE,
    LegendEntry,
    get_axes,
    label_axes,
    legend,
    line_styles,
    plain,
)

_CATEGORICAL = "OSUb"  # NumPy's dtype kinds for objects, bytes, strings and booleans


def difference_by_level(table: Table, *, ax: Axes | None = None) -> Axes:
    """Draw each forecast's mean level-set score minus the reference's, against the level.

    The band around each curve extends 1.96 standard errors to either side.

    Args:
        table: A result of `js.compare_levels`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one curve per forecast other than the reference.

    >>> rivals, step = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}, js.kernels.Heaviside()
    >>> table = js.compare_levels(rivals, [1, 1], levels=[0.25, 0.75], kernel=step, reduced=False)
    >>> print(difference_by_level(table).get_xlabel())
    Level
    """
    levels, reference, differences, errors = differences_by_level(table)
    ax = get_axes(ax)
    entries = difference_lines(ax, levels, differences, reference)
    for (name, difference), style in zip(differences.items(), line_styles(), strict=False):
        band = difference - 1.96 * errors[name], difference + 1.96 * errors[name]
        ax.fill_between(levels, *band, color=style["color"], alpha=0.2, linewidth=0)
    legend(ax, entries)
    ax.set_title("Score difference by level, with 95% bands")
    return ax


def difference_lines(
    ax: Axes, levels: Numbers, gaps: Mapping[Name, np.ndarray], reference: object
) -> list[LegendEntry]:
    """Draw each forecast's differences, and return the legend entries, the reference's first."""
    entries: list[LegendEntry] = [(ax.axhline(0, **GUIDE), reference)]
    for (name, gap), style in zip(gaps.items(), line_styles(), strict=False):
        entries.append((ax.plot(levels, gap, marker=".", **style)[0], name))
    ax.set(xlabel="Level", ylabel="Mean score difference; lower is better")
    return entries


def scores_by_group(
    scores: Mapping[Name, Numbers],
    group: Labels,
    *,
    cluster: Labels | None = None,
    case_weights: Numbers | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each forecast's mean score in each group, such as a lead time, with a 95% interval.

    The interval is a t interval from the cluster-robust standard error of the weighted mean.

    Args:
        scores: A dict from the forecasts' names to arrays of scores, all of one shape. A case that
            is NaN for any forecast is left out for all of them.
        group: The label of each case's group. The labels broadcast with the scores.
        cluster: Labels that group the cases that depend on each other, as for `js.compare`. By
            default the cases count as independent.
        case_weights: The cases' weights in the means, which broadcast with the scores.
        label: The name of the horizontal axis. The default is the name of `group`, if it has one.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one point per forecast and group.

    >>> print(scores_by_group({"mine": [[1, 2], [2, 4]]}, [24, 48], label="Lead").get_xlabel())
    Lead
    """
    require_named(scores, "scores", '{"mine": values}')
    require_same_index(**{repr(name): values for name, values in scores.items()})
    inputs = {"group": group, "cluster": cluster, "case_weights": case_weights}
    labels, cluster, case_weights = aligned_with(next(iter(scores.values())), 0, **inputs)
    arrays = [on_host(values, "scores") for values in scores.values()]
    require(len({array.shape for array in arrays}) == 1, "The scores must all have one shape")
    shape, (names, codes) = arrays[0].shape, factorize(labels, "group")
    own_cluster = np.arange(arrays[0].size).reshape(shape)
    sampling = Sampling.of(shape, own_cluster if cluster is None else cluster, case_weights)
    values, codes = np.reshape(arrays, (len(arrays), -1)), per_case(codes, shape, "group")
    counted = ~np.isnan(values).any(0) & (sampling.weights > 0)
    require(~np.isinf(values[:, counted]).any(), "The scores must be finite")
    chosen = [np.flatnonzero(counted & (codes == k)) for k in range(len(names))]
    x, ax, entries = _positions(names), get_axes(ax), list[LegendEntry]()
    # The forecasts' points are shifted a little, so that their intervals do not overlap.
    step = np.diff(x).min() if len(x) > 1 and x.dtype.kind == "f" else 0
    for i, (name, style) in enumerate(zip(scores, line_styles(), strict=False)):
        means, margins = np.transpose([_interval(values[i, k], sampling.subset(k)) for k in chosen])
        shifted = x + step * 0.2 * (i - (len(scores) - 1) / 2) / len(scores) if step else x
        style |= {"linestyle": "none"} if names.dtype.kind in _CATEGORICAL else {}
        entries.append((ax.errorbar(shifted, means, margins, marker="o", ms=4, **style), name))
    if names.dtype.kind in _CATEGORICAL:
        ax.set_xticks(x, [printable(str(name)) for name in names], parse_math=False)
        ax.tick_params("x", labelrotation=90 * (sum(len(str(name)) + 2 for name in names) > 60))
    elif names.dtype.kind in "iu":
        ax.locator_params("x", integer=True)
    hours = " (hours)" * (names.dtype.kind == "m")
    plain(ax.xaxis.label, label or f"{getattr(group, 'name', None) or 'Group'}{hours}")
    ax.set(ylabel="Mean score; lower is better", title="Scores by group, with 95% intervals")
    legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _positions(names: np.ndarray) -> np.ndarray:
    """Return the groups' positions on the horizontal axis, with durations in hours."""
    if names.dtype.kind in _CATEGORICAL:
        return np.arange(len(names), dtype=float)
    if names.dtype.kind == "m":
        return names / np.timedelta64(1, "h")
    return names if names.dtype.kind == "M" else names.astype(float)


def _interval(scores: np.ndarray, sampling: Sampling) -> tuple[float, float]:
    """Return the mean score, and half the width of its 95% interval."""
    mean, error, df = sampling.mean_and_error(scores)
    return mean, scipy.special.stdtrit(df, 0.975) * error


def murphy_map(
    forecasts: Mapping[Name, Forecast],
    y: Numbers,
    *,
    kernel: Kernel,
    level: Numbers | None = None,
    low: Numbers | None = None,
    high: Numbers | None = None,
    size: int = 64,
    omit_nan: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the Murphy diagram, which shows at which points z each forecast scores better.

    For two variables, the plane is coloured by the second forecast's `js.murphy` minus the first's.
    For one variable, each forecast's `js.murphy` is drawn as a curve.

    Args:
        forecasts: A dict from names to forecasts of the same periods. It holds exactly two
            bivariate forecasts, or any number of univariate forecasts.
        y: The observations, of shape `(T, 2)`, or `(T,)` in one variable.
        kernel: The kernel w, from `js.kernels`. It cannot be `Dirac`.
        level: One level, which selects the level-set score. By default the L² score is used.
        low: The lower corner of the plotted window. By default it spans the observations.
        high: The upper corner of the window.
        size: The number of points per axis. One variable gets four times as many.
        omit_nan: Whether to leave out the periods whose observation or forecast is NaN.
        labels: The variables' names, with their units. The default is the column names of `y`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with the map or the curves.

    >>> rivals = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}
    >>> print(len(murphy_map(rivals, [0.5, 3], kernel=js.kernels.Heaviside()).lines))
    2
    """
    require_named(forecasts, "forecasts", '{"mine": a, "theirs": b}')
    check_forecast(first := next(iter(forecasts.values())))
    if (dim := math.prod(first.event_shape)) > 2 or (dim == 2 and len(forecasts) != 2):
        raise ValueError("A Murphy map takes two bivariate forecasts, or any univariate forecasts.")
    points = np.reshape(observations_for(first, y), (-1, dim))
    points = points[~np.isnan(points).any(1)]
    require(len(points) > 0, "y must have at least one observation that is not NaN")
    low, high = chosen_window(low, high, lambda: window_around(points), dim)
    lines = np.linspace(low, high, whole_number(size, "size", 2) * (4 if dim == 1 else 1)).T
    z = np.stack(np.meshgrid(*lines), -1).reshape(-1, *first.event_shape)
    means = {
        name: np.asarray(murphy(forecast, y, z, kernel=kernel, level=level, omit_nan=omit_nan))
        for name, forecast in forecasts.items()
    }
    for name, mean in means.items():
        require(mean.ndim == 1, f"{name!r} and y must have one batch axis, for the periods")
        require(~np.isnan(mean).any(), f"{name!r} or y has a NaN; pass omit_nan=True")
    ax = get_axes(ax)
    if dim == 1:
        drawn = zip(means.items(), line_styles(), strict=False)
        legend(ax, [(ax.plot(z, mean, **style)[0], name) for (name, mean), style in drawn])
        ax.set(ylabel="Mean score at z; lower is better", title="Murphy diagram")
    else:
        _difference_map(ax, lines, means)
    label_axes(ax, labels, y, dim)
    return ax


def _difference_map(ax: Axes, lines: np.ndarray, means: Mapping[Name, np.ndarray]) -> None:
    """Colour the grid by the second forecast's mean integrand minus the first's."""
    (first, a), (second, b) = means.items()
    gap = (b - a).reshape(lines.shape[1], -1)
    limit = np.abs(gap).max() or 1.0
    image = ax.pcolormesh(*lines, gap, cmap="PuOr_r", vmin=-limit, vmax=limit, rasterized=True)
    bar = ax.figure.colorbar(image, ax=ax)
    plain(bar.ax.yaxis.label, f"Mean score at z: {second} less {first}")
    plain(ax.title, f"Murphy map\nOrange: {first} wins. Purple: {second} wins")
