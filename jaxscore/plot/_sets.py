"""Pictures of a bivariate forecast's level sets."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from jaxscore.core.arrays import Numbers, known
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.kernels import Dirac, Gaussian
from jaxscore.level_sets._boundary import one_level
from jaxscore.level_sets._contains import contains
from jaxscore.level_sets._grid import Grid, Surface, chosen_window, padded
from jaxscore.plot._style import (
    BLUE,
    ORANGE,
    RED,
    Axes,
    axes,
    legend,
    name_axes,
    styles,
    surface_name,
)
from jaxscore.scores.convolve import convolve
from jaxscore.scores.inputs import Kernel, as_level, is_cdf, observations_for
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight

_MOST_POINTS = 5000


def level_sets(
    forecast: Forecast,
    y: Numbers | None = None,
    *,
    levels: Numbers,
    kernel: Kernel,
    low: Numbers | None = None,
    high: Numbers | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The sets {g ≥ level} of one bivariate forecast, darker for higher levels, and observations.

    Args:
        forecast: One forecast of two variables.
        y: Observations, `(T, 2)`. At most 5,000 are drawn, evenly spaced.
        levels: One level or several.
        kernel: w, from `js.kernels`.
        low: The window's lower corner; by default it shows the sets and the observations.
        high: Its upper corner.
        labels: The variables' names, with their units; by default the columns of `y`.
        ax: The axes to draw on.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(level_sets(forecast, levels=[0.02, 0.1], kernel=js.kernels.Dirac()).get_title())
    Density level sets
    """
    shape, levels = Surface(forecast, kernel), _levels(levels, kernel)
    points = _points(forecast, y)
    grid, ax = shape.on(_window([shape], levels, points, low, high)), axes(ax)
    shades = _shades(len(levels))
    for level, shade in zip(levels, shades, strict=True):
        _fill(ax, shape, grid, level, colors=[shade])
        for lines in _outline(ax, shape, grid, level, colors="black", linewidths=0.6):
            _label(ax, lines, grid, level, kernel)
    if len(points):
        legend(ax, [_scatter(ax, points)], loc=_corner(kernel, inside=True))
    return _finished(ax, grid, f"{surface_name(kernel)} level sets", labels, y)


def overlay(
    forecasts: Mapping[Any, Forecast],
    y: Numbers,
    *,
    level: Numbers,
    kernel: Kernel,
    weight: Weight | None = None,
    observations: bool = True,
    low: Numbers | None = None,
    high: Numbers | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Named forecasts' sets at one level, with their mean level-set scores in the legend.

    The first is the reference: its outline is dotted, and the others show their difference from
    it. `weight` is the score's h, and `observations` says whether to draw `y`. The other options
    are those of `level_sets`.

    >>> rivals = {n: js.MultivariateNormal([n, 0], [[1, 0], [0, 1]]) for n in (0, 1)}
    >>> ax = overlay(rivals, [[0, 0], [-1, 0]], level=0.05, kernel=js.kernels.Dirac())
    >>> print(ax.get_legend().get_texts()[1].get_text())
    1: -0.1362 (+0.5)
    """
    from matplotlib.lines import Line2D

    if not isinstance(forecasts, Mapping) or not forecasts:
        raise TypeError('forecasts must name one or more forecasts, as in {"mine": forecast}.')
    shapes, level = [Surface(one, kernel) for one in forecasts.values()], one_level(level, kernel)
    points = _points(shapes[0].forecast, y)
    if not len(points):
        raise ValueError("y has no observation to score.")
    means = [
        np.nanmean(
            np.asarray(level_set_score(one, y, level=level, kernel=kernel, weight=weight), float)
        )
        for one in forecasts.values()
    ]
    window, ax = _window(shapes, np.array([level]), points, low, high), axes(ax)
    entries, looks = list[Any](), chain([{"color": "black", "linestyle": ":"}], styles())
    for name, shape, mean, look in zip(forecasts, shapes, means, looks, strict=False):
        grid, gap = shape.on(window), f" ({mean - means[0]:+.2g})" if entries else ""
        if entries:
            _fill(ax, shape, grid, level, colors=[look["color"]], alpha=0.15)
        line = {"colors": look["color"], "linestyles": [look["linestyle"]], "linewidths": 1.8}
        _outline(ax, shape, grid, level, **line, zorder=3)
        entries.append((Line2D([], [], **look), f"{name}: {mean:.4g}{gap}"))
    if observations:
        _scatter(ax, points, "0.6")
    legend(
        ax,
        entries,
        title="Mean score; lower is better",
        title_fontsize="small",
        loc=_corner(kernel, inside=True),
    )
    return _finished(ax, grid, f"{surface_name(kernel)} level set at {level:.3g}", labels, y)


def surface(
    forecast: Forecast,
    *,
    levels: Numbers,
    kernel: Kernel,
    low: Numbers | None = None,
    high: Numbers | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """g in three dimensions, with a curve at each level. The options are those of `level_sets`.

    `ax` must have `projection="3d"`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(surface(forecast, levels=[0.02, 0.1], kernel=js.kernels.Dirac()).get_zlabel())
    Density
    """
    shape, levels = Surface(forecast, kernel), _levels(levels, kernel)
    grid, ax = shape.on(_window([shape], levels, np.empty((0, 2)), low, high)), axes(ax, "3d")
    mesh = *np.meshgrid(grid.x, grid.y), grid.g
    ax.computed_zorder = False
    ax.plot_surface(*mesh, rcount=80, ccount=80, color="#9ecae1", alpha=0.6, linewidth=0)
    if (shown := levels[(levels > grid.g.min()) & (levels < grid.g.max())]).size:
        ax.contour(*mesh, levels=shown, colors=RED, linewidths=1.2)
    ax.view_init(25, 30 if getattr(kernel, "upper", False) else -120)
    ax.set_box_aspect(None, zoom=0.85)
    ax.zaxis.set_rotate_label(False)
    ax.set_zlabel(surface_name(kernel), rotation=90, labelpad=6)
    listed = ", ".join(f"{level:.3g}" for level in levels)
    listed = listed if len(levels) <= 4 else f"{len(levels)} levels"
    return _finished(ax, grid, f"{surface_name(kernel)}, cut at {listed}", labels, None)


def score_geometry(
    forecast: Forecast,
    y: Numbers,
    *,
    level: Numbers,
    kernel: Kernel,
    weight: Weight | None = None,
    low: Numbers | None = None,
    high: Numbers | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One observation's level-set score as areas: the integrand level − w(z − y) over the set.

    `y` is `(2,)`, and `weight` is the score's h. The other options are those of `level_sets`.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]])
    >>> print(score_geometry(forecast, [0, 1], level=0.05, kernel=js.kernels.Dirac()).get_title())
    Density level-set score: -0.6362
    """
    from matplotlib.patches import Patch

    shape, level = Surface(forecast, kernel), one_level(level, kernel)
    point = _points(forecast, y)
    if len(point) != 1:
        raise ValueError("y must be one observation of shape (2,), without a NaN.")
    score = level_set_score(forecast, point[0], level=level, kernel=kernel, weight=weight)
    window, ax = _window([shape], np.array([level]), point, low, high), axes(ax)
    grid = shape.on(window, through=point[0])
    _fill(ax, shape, grid, level, colors=[BLUE], alpha=0.35)
    entries = [(Patch(color=BLUE, alpha=0.35), f"Adds {level:.3g} × h")]
    if isinstance(kernel, Dirac):
        inside = contains(forecast, point[0], level=level, kernel=kernel)
        remark = "Inside, y subtracts h(y)" if inside else "Outside, y has no effect"
        entries.append((Patch(visible=False), remark))
    else:
        z = np.stack(np.meshgrid(grid.x, grid.y), -1).reshape(-1, 2)
        w = np.reshape(convolve(MultivariateEnsemble(point), z, kernel=kernel), grid.g.shape)
        gaining = shape.inside(grid, level) & (w > level)
        look = {"levels": [0.5, 2], "colors": [ORANGE], "hatches": ["//"]}
        ax.contourf(grid.x, grid.y, gaining.astype(float), **look)
        gain = f"Subtracts {1 - level:.3g} × h"
        if not is_cdf(kernel):
            entries[0] = entries[0][0], f"Adds ({level:.3g} − w) × h"
            gain = f"Subtracts (w − {level:.3g}) × h"
        entries.append((Patch(facecolor=ORANGE, hatch="//"), gain))
    _outline(ax, shape, grid, level, colors="black", linewidths=1.2)
    ax.plot(*point.T, "o", color="black", markeredgecolor="white")
    ax.annotate("y", point[0], (-9, -9), textcoords="offset points")
    legend(ax, [*entries, *_support(ax, weight, window)], loc=_corner(kernel, inside=False))
    return _finished(ax, grid, f"{surface_name(kernel)} level-set score: {score:.4g}", labels, y)


def _support(ax: Axes, weight: Weight | None, window: np.ndarray) -> list[tuple[Any, str]]:
    """A box round the part that the score sees, if the picture shows more."""
    ends = None if weight is None else weight._support()
    if ends is None or ((ends[0] <= window[0]) & (ends[1] >= window[1])).all():
        return []
    beyond = padded(window)
    (left, bottom), (right, top) = (np.clip(end, *beyond) for end in ends)
    corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    return [(ax.plot(*corners, "--", color="0.2", linewidth=1)[0], "h is zero outside")]


def _corner(kernel: Kernel, inside: bool) -> str:
    """For a legend: deep inside the unbounded sets, or outside them, where no curve runs."""
    if isinstance(kernel, Dirac | Gaussian):
        return "best"
    return "lower left" if getattr(kernel, "upper", False) == inside else "upper right"


def _label(ax: Axes, lines: Any, grid: Grid, level: float, kernel: Kernel) -> None:
    """An unbounded set's label goes along one arm, since matplotlib would put it on the edge."""
    places: Any = False
    if not isinstance(kernel, Dirac | Gaussian):
        curve = lines.get_paths()[0].vertices
        height = np.interp(0.3 if getattr(kernel, "upper", False) else 0.8, [0, 1], grid.y[[0, -1]])
        places = [curve[np.abs(curve[:, 1] - height).argmin()]]
    words = {lines.levels[0]: f"{level:.3g}"}
    for text in ax.clabel(lines, fmt=words, fontsize="small", manual=places, inline=False):
        text.set_bbox({"facecolor": "white", "pad": 1, "linewidth": 0})


def _levels(levels: Numbers, kernel: Kernel) -> np.ndarray:
    as_level(levels, is_cdf(kernel), "levels")
    host = known(levels, "levels")
    if host is None or host.ndim > 1 or not host.size:
        raise ValueError("levels must be one number, or a list of one or more.")
    return np.unique(host.astype(float))


def _points(forecast: Forecast, y: Numbers | None) -> np.ndarray:
    points = np.reshape([] if y is None else np.asarray(observations_for(forecast, y)), (-1, 2))
    return points[~np.isnan(points).any(1)]


def _window(
    shapes: list[Surface], levels: np.ndarray, points: np.ndarray, low: Any, high: Any
) -> np.ndarray:
    def default() -> np.ndarray:
        windows = [shape.window(levels) for shape in shapes]
        if len(points):
            windows.append(padded(np.stack([points.min(0), points.max(0)]), windows[0]))
        return np.stack([np.min(windows, (0, 1)), np.max(windows, (0, 1))])

    return chosen_window(low, high, default)


def _shades(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["Blues"](np.linspace(0.15, 0.7, count + 1)[int(count == 1) :][:count])


def _fill(ax: Axes, shape: Surface, grid: Grid, level: float, **look: Any) -> None:
    ax.contourf(*grid, levels=[shape.threshold(level), np.inf], **look)


def _outline(ax: Axes, shape: Surface, grid: Grid, level: float, **look: Any) -> list[Any]:
    inside = shape.inside(grid, level)
    if inside.all() or not inside.any():
        return []
    return [ax.contour(*grid, levels=[shape.threshold(level)], **look)]


def _scatter(ax: Axes, points: np.ndarray, colour: str = RED) -> tuple[Any, str]:
    shown = points[:: -(-len(points) // _MOST_POINTS)]
    dots = ax.scatter(*shown.T, s=np.clip(1500 / len(shown), 2, 20), color=colour, linewidths=0)
    part = f"{len(shown):,} of {len(points):,} observations"
    return dots, "Observations" if len(shown) == len(points) else part


def _finished(ax: Axes, grid: Grid, title: str, labels: Sequence[str] | None, y: Any) -> Axes:
    name_axes(ax, labels, y)
    ax.set(xlim=grid.x[[0, -1]], ylim=grid.y[[0, -1]], title=title)
    return ax
