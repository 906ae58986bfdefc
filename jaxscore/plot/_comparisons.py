"""Pictures of where one forecast beats another."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from jaxscore.comparison.murphy import murphy
from jaxscore.comparison.summaries import Sampling, aligned_with, by_case, on_host, places_of
from jaxscore.comparison.table import Table
from jaxscore.core.arrays import Numbers, require, whole_number
from jaxscore.core.labels import require_same_index
from jaxscore.core.text import printable
from jaxscore.forecasts.base import Forecast
from jaxscore.level_sets._grid import chosen_window, padded
from jaxscore.plot._style import Axes, axes, legend, name_axes, plain, styles
from jaxscore.scores.inputs import Kernel, check_forecast, observations_for


def difference_by_level(table: Table, *, ax: Axes | None = None) -> Axes:
    """The result of `js.compare_levels`: each difference from the reference, ± 1.96 s.e.

    Args:
        table: What `compare_levels` returned.
        ax: The axes to draw on.

    >>> rivals, step = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}, js.kernels.Heaviside()
    >>> table = js.compare_levels(rivals, [1, 1], levels=[0.25, 0.75], kernel=step, reduced=False)
    >>> print(difference_by_level(table).get_xlabel())
    Level
    """
    if not isinstance(table, Table) or table._index[0] != "level":
        raise TypeError("table must be the result of js.compare_levels.")
    levels = sorted({level for level, _ in table._rows})
    names = [name for level, name in table._rows if level == levels[0] and name != table._reference]
    gaps, errors = (
        np.array([[table._rows[level, name][column] for level in levels] for name in names])
        for column in ("difference", "difference_error")
    )
    ax = axes(ax)
    entries = difference_lines(ax, levels, dict(zip(names, gaps, strict=True)), table._reference)
    for (line, _), gap, error in zip(entries[1:], gaps, errors, strict=True):
        band = gap - 1.96 * error, gap + 1.96 * error
        ax.fill_between(levels, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    legend(ax, entries)
    ax.set_title("Score difference by level, with 95% bands")
    return ax


def difference_lines(
    ax: Axes, levels: Numbers, gaps: Mapping[Any, Any], reference: Any
) -> list[tuple[Any, Any]]:
    """The entries for a legend, with the reference first."""
    entries = [(ax.axhline(0, color="black", linewidth=1, linestyle=":"), reference)]
    for (name, gap), look in zip(gaps.items(), styles(), strict=False):
        entries.append((ax.plot(levels, gap, marker=".", **look)[0], name))
    ax.set(xlabel="Level", ylabel="Mean score difference; lower is better")
    return entries


def scores_by_group(
    scores: Mapping[Any, Numbers],
    group: Any,
    *,
    cluster: Any = None,
    case_weights: Numbers | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each forecast's mean score in each group, such as a lead time, with its 95% interval.

    Args:
        scores: Arrays of one shape, by forecast. A case that is NaN in any is left out of all.
        group: Each case's label. It broadcasts with the scores.
        cluster: As for `js.compare`. Without it the cases count as independent.
        case_weights: Likewise.
        label: The groups' name; by default that of `group`.
        ax: The axes to draw on.

    >>> print(scores_by_group({"mine": [[1, 2], [2, 4]]}, [24, 48], label="Lead").get_xlabel())
    Lead
    """
    if not isinstance(scores, Mapping) or not scores:
        raise TypeError('scores must name arrays of scores, as in {"mine": values}.')
    require_same_index(**{repr(name): one for name, one in scores.items()})
    inputs = {"group": group, "cluster": cluster, "case_weights": case_weights}
    labels, cluster, case_weights = aligned_with(next(iter(scores.values())), 0, **inputs)
    arrays = [on_host(one, "scores") for one in scores.values()]
    require(len({one.shape for one in arrays}) == 1, "The scores must all have one shape")
    shape, (names, places) = arrays[0].shape, places_of(labels, "group")
    alone = np.arange(arrays[0].size).reshape(shape)
    sampling = Sampling.of(shape, alone if cluster is None else cluster, case_weights)
    values, places = np.reshape(arrays, (len(arrays), -1)), by_case(places, shape, "group")
    counted = ~np.isnan(values).any(0) & (sampling.weights > 0)
    require(~np.isinf(values[:, counted]).any(), "The scores must be finite")
    chosen = [np.flatnonzero(counted & (places == k)) for k in range(len(names))]
    x, ax, entries = _positions(names), axes(ax), []
    step = np.diff(x).min() if len(x) > 1 and x.dtype.kind == "f" else 0
    for i, (name, look) in enumerate(zip(scores, styles(), strict=False)):
        means, margins = np.transpose([_interval(values[i, k], sampling.subset(k)) for k in chosen])
        shifted = x + step * 0.2 * (i - (len(scores) - 1) / 2) / len(scores) if step else x
        look |= {"linestyle": "none"} if names.dtype.kind in "OSUb" else {}
        entries.append((ax.errorbar(shifted, means, margins, marker="o", ms=4, **look), name))
    if names.dtype.kind in "OSUb":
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
    if names.dtype.kind in "OSUb":
        return np.arange(len(names), dtype=float)
    if names.dtype.kind == "m":
        return names / np.timedelta64(1, "h")
    return names if names.dtype.kind == "M" else names.astype(float)


def _interval(scores: np.ndarray, sampling: Sampling) -> tuple[float, float]:
    """The mean, and half the width of its 95% interval."""
    mean, error, df = sampling.mean_and_error(scores)
    return mean, scipy.special.stdtrit(df, 0.975) * error


def murphy_map(
    forecasts: Mapping[Any, Forecast],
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
    """The second forecast's `js.murphy` less the first's, over the plane.

    For one variable it draws the curve of each forecast, and takes any number of them.

    Args:
        forecasts: Two forecasts of the same periods, by name.
        y: The observations.
        kernel: w; any but `Dirac`.
        level: One level, for the level-set score in place of the L² score.
        low: The window's lower corner; by default it spans the observations.
        high: Its upper corner.
        size: The points an axis; four times as many for one variable.
        omit_nan: Leave out the periods whose observation is NaN.
        labels: The variables' names, with their units; by default the columns of `y`.
        ax: The axes to draw on.

    >>> rivals = {"low": js.Ensemble([0]), "high": js.Ensemble([2])}
    >>> print(len(murphy_map(rivals, [0.5, 3], kernel=js.kernels.Heaviside()).lines))
    2
    """
    if not isinstance(forecasts, Mapping) or not forecasts:
        raise TypeError('forecasts must name the forecasts, as in {"mine": a, "theirs": b}.')
    check_forecast(first := next(iter(forecasts.values())))
    if (dim := math.prod(first.event_shape)) > 2 or (dim == 2 and len(forecasts) != 2):
        raise ValueError("A Murphy map takes two forecasts of two variables, or any of one.")
    points = np.reshape(observations_for(first, y), (-1, dim))
    points = points[~np.isnan(points).any(1)]
    require(len(points) > 0, "y has no observation to score")
    low, high = chosen_window(
        low, high, lambda: padded(np.stack([points.min(0), points.max(0)])), dim
    )
    lines = np.linspace(low, high, whole_number(size, "size", 2) * (4 if dim == 1 else 1)).T
    z = np.stack(np.meshgrid(*lines), -1).reshape(-1, *first.event_shape)
    means = {
        name: np.asarray(murphy(one, y, z, kernel=kernel, level=level, omit_nan=omit_nan))
        for name, one in forecasts.items()
    }
    for name, mean in means.items():
        require(mean.ndim == 1, f"{name!r} and y must have one batch axis, of periods")
        require(~np.isnan(mean).any(), f"{name!r} or y has a NaN; pass omit_nan=True")
    ax = axes(ax)
    if dim == 1:
        drawn = zip(means.items(), styles(), strict=False)
        legend(ax, [(ax.plot(z, mean, **look)[0], name) for (name, mean), look in drawn])
        ax.set(ylabel="Mean score at z; lower is better", title="Murphy diagram")
    else:
        _difference_map(ax, lines, means)
    name_axes(ax, labels, y, dim)
    return ax


def _difference_map(ax: Axes, lines: np.ndarray, means: Mapping[Any, np.ndarray]) -> None:
    (first, a), (second, b) = means.items()
    gap = (b - a).reshape(lines.shape[1], -1)
    most = np.abs(gap).max() or 1.0
    image = ax.pcolormesh(*lines, gap, cmap="PuOr_r", vmin=-most, vmax=most, rasterized=True)
    bar = ax.figure.colorbar(image, ax=ax)
    plain(bar.ax.yaxis.label, f"Mean score at z: {second} less {first}")
    plain(ax.title, f"Murphy map\nOrange: {first} wins. Purple: {second} wins")
