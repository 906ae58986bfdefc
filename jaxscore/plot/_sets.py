"""Plots of the level sets of bivariate forecasts, and of the level-set score."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxscore.comparison.summaries import Name, require_named
from jaxscore.core.arrays import Numbers, known
from jaxscore.core.text import level_text
from jaxscore.engine.inputs import Kernel, as_level, observations_for, smoother_of
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.level_sets._boundary import as_one_level
from jaxscore.level_sets._contains import contains
from jaxscore.level_sets._grid import Surface, chosen_window, window_around
from jaxscore.plot._marks import (
    blues,
    draw_support,
    fill_set,
    finish_axes,
    label_curve,
    legend_corner,
    outline_set,
    scatter,
)
from jaxscore.plot._style import (
    BLUE,
    ORANGE,
    RED,
    LegendEntry,
    get_axes,
    legend,
    line_styles,
    surface_name,
)
from jaxscore.scores.convolve import convolve
from jaxscore.scores.level_set import level_set_score
from jaxscore.weights._families import Weight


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
    """Draw the level sets of one bivariate forecast, darker for higher levels, with observations.

    A level set is {z : g(z) ≥ level}, where g = f ∗ w is the forecast's density convolved with the
    kernel.

    Args:
        forecast: One forecast of two variables.
        y: Observations of shape `(T, 2)`. At most 5,000 are drawn, at evenly spaced indices.
        levels: One level, or a list of levels.
        kernel: The kernel w, from `js.kernels`.
        low: The lower corner of the plotted window. By default it shows all that is drawn.
        high: The upper corner of the window.
        labels: The variables' names, with their units. The default is the column names of `y`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one shaded and labelled set per level.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(level_sets(forecast, levels=[0.02, 0.1], kernel=js.kernels.Dirac()).get_title())
    Density level sets
    """
    g, levels = Surface(forecast, kernel), _levels(levels, kernel)
    points = _points(forecast, y)
    grid, ax = g.grid(_window([g], levels, points, low, high)), get_axes(ax)
    for level, shade in zip(levels, blues(len(levels)), strict=True):
        fill_set(ax, g, grid, level, colors=[shade])
        for lines in outline_set(ax, g, grid, level, colors="black", linewidths=0.6):
            label_curve(ax, lines, grid, level, kernel)
    if len(points):
        legend(ax, [scatter(ax, points)], loc=legend_corner(kernel, inside=True))
    return finish_axes(ax, grid, f"{surface_name(kernel)} level sets", labels, y)


def overlay(
    forecasts: Mapping[Name, Forecast],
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
    """Draw several forecasts' level sets at one level, with their mean scores in the legend.

    Each set is {z : g(z) ≥ level} with g = f ∗ w, and is scored by `js.level_set_score`.

    Args:
        forecasts: A dict from names to bivariate forecasts. The first is the reference. Its outline
            is dotted, and the legend gives each other score's difference from the reference's.
        y: The observations, of shape `(T, 2)`.
        level: One level.
        kernel: The kernel w, from `js.kernels`.
        weight: The score's weight function h, from `js.weights`. The default is h = 1.
        observations: Whether to draw `y`.
        low: The lower corner of the plotted window. By default it shows all that is drawn.
        high: The upper corner of the window.
        labels: The variables' names, with their units. The default is the column names of `y`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with one outline per forecast.

    >>> rivals = {n: js.MultivariateNormal([n, 0], [[1, 0], [0, 1]]) for n in (0, 1)}
    >>> ax = overlay(rivals, [[0, 0], [-1, 0]], level=0.05, kernel=js.kernels.Dirac())
    >>> print(ax.get_legend().get_texts()[1].get_text())
    1: -0.1362 (+0.5)
    """
    require_named(forecasts, "forecasts", '{"mine": forecast}')
    surfaces = [Surface(forecast, kernel) for forecast in forecasts.values()]
    level = as_one_level(level, kernel)
    points = _points(surfaces[0].forecast, y)
    if not len(points):
        raise ValueError("y must have at least one observation that is not NaN.")
    score = partial(level_set_score, level=level, kernel=kernel, weight=weight)
    means = [np.nanmean(np.asarray(score(forecast, y), float)) for forecast in forecasts.values()]
    window, ax = _window(surfaces, np.array([level]), points, low, high), get_axes(ax)
    entries: list[LegendEntry] = []
    styles = chain([{"color": "black", "linestyle": ":"}], line_styles())
    for name, g, mean, style in zip(forecasts, surfaces, means, styles, strict=False):
        grid, difference = g.grid(window), f" ({mean - means[0]:+.2g})" if entries else ""
        if entries:
            fill_set(ax, g, grid, level, colors=[style["color"]], alpha=0.15)
        line = {"colors": style["color"], "linestyles": [style["linestyle"]], "linewidths": 1.8}
        outline_set(ax, g, grid, level, **line, zorder=3)
        entries.append((Line2D([], [], **style), f"{name}: {mean:.4g}{difference}"))
    if observations:
        scatter(ax, points, "0.6")
    corner = legend_corner(kernel, inside=True)
    legend(ax, entries, title="Mean score; lower is better", title_fontsize="small", loc=corner)
    title = f"{surface_name(kernel)} level set at {level_text(level)}"
    return finish_axes(ax, grid, title, labels, y)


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
    """Draw a bivariate forecast's surface g in three dimensions, with a curve at each level.

    Here g = f ∗ w is the forecast's density convolved with the kernel.

    Args:
        forecast: One forecast of two variables.
        levels: One level, or a list of levels.
        kernel: The kernel w, from `js.kernels`.
        low: The lower corner of the plotted window. By default it shows all that is drawn.
        high: The upper corner of the window.
        labels: The variables' names, with their units.
        ax: The axes to draw on, which must have `projection="3d"`. By default a new figure is made.

    Returns:
        The three-dimensional axes.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(surface(forecast, levels=[0.02, 0.1], kernel=js.kernels.Dirac()).get_zlabel())
    Density
    """
    g, levels = Surface(forecast, kernel), _levels(levels, kernel)
    grid = g.grid(_window([g], levels, np.empty((0, 2)), low, high))
    mesh = *np.meshgrid(grid.x, grid.y), grid.g
    ax3d: Any = get_axes(ax, "3d")  # Matplotlib publishes no types for its 3D axes.
    ax3d.computed_zorder = False
    ax3d.plot_surface(*mesh, rcount=80, ccount=80, color="#9ecae1", alpha=0.6, linewidth=0)
    if (shown := levels[(levels > grid.g.min()) & (levels < grid.g.max())]).size:
        ax3d.contour(*mesh, levels=shown, colors=RED, linewidths=1.2)
    ax3d.view_init(25, 30 if getattr(kernel, "upper", False) else -120)
    ax3d.set_box_aspect(None, zoom=0.85)
    ax3d.zaxis.set_rotate_label(False)
    ax3d.set_zlabel(surface_name(kernel), rotation=90, labelpad=6)
    listed = ", ".join(map(level_text, levels)) if len(levels) <= 4 else f"{len(levels)} levels"
    return finish_axes(ax3d, grid, f"{surface_name(kernel)}, cut at {listed}", labels, None)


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
    """Draw the areas that add to and subtract from one observation's level-set score.

    The score is ∫ (level − w(z − y)) h(z) dz over the set where g = f ∗ w ≥ level. The part of the
    set where w(z − y) exceeds the level lowers the score, and is hatched.

    Args:
        forecast: One forecast of two variables.
        y: The observation, of shape `(2,)`.
        level: One level.
        kernel: The kernel w, from `js.kernels`.
        weight: The score's weight function h, from `js.weights`. The default is h = 1.
        low: The lower corner of the plotted window. By default it shows all that is drawn.
        high: The upper corner of the window.
        labels: The variables' names, with their units.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, with the score in the title.

    >>> forecast = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]])
    >>> print(score_geometry(forecast, [0, 1], level=0.05, kernel=js.kernels.Dirac()).get_title())
    Density level-set score: -0.6362
    """
    g, level = Surface(forecast, kernel), as_one_level(level, kernel)
    point = _points(forecast, y)
    if len(point) != 1:
        raise ValueError("y must be one observation of shape (2,), without a NaN.")
    score = level_set_score(forecast, point[0], level=level, kernel=kernel, weight=weight)
    window, ax = _window([g], np.array([level]), point, low, high), get_axes(ax)
    grid = g.grid(window, through=point[0])
    fill_set(ax, g, grid, level, colors=[BLUE], alpha=0.35)
    entries: list[LegendEntry] = [(Patch(color=BLUE, alpha=0.35), f"Adds {level_text(level)} × h")]
    if smoother_of(kernel).is_pointwise:
        inside = contains(forecast, point[0], level=level, kernel=kernel)
        remark = "Inside, y subtracts h(y)" if inside else "Outside, y has no effect"
        entries.append((Patch(visible=False), remark))
    else:
        z = np.stack(np.meshgrid(grid.x, grid.y), -1).reshape(-1, 2)
        w = np.reshape(convolve(MultivariateEnsemble(point), z, kernel=kernel), grid.g.shape)
        gaining = (g.inside(grid, level) & (w > level)).astype(float)
        ax.contourf(grid.x, grid.y, gaining, levels=[0.5, 2], colors=[ORANGE], hatches=["//"])
        gain = f"Subtracts {1 - level:.3g} × h"
        if not smoother_of(kernel).is_step:
            entries[0] = entries[0][0], f"Adds ({level_text(level)} − w) × h"
            gain = f"Subtracts (w − {level_text(level)}) × h"
        entries.append((Patch(facecolor=ORANGE, hatch="//"), gain))
    outline_set(ax, g, grid, level, colors="black", linewidths=1.2)
    ax.plot(*point.T, "o", color="black", markeredgecolor="white")
    ax.annotate("y", point[0], (-9, -9), textcoords="offset points")
    entries += draw_support(ax, weight, window)
    legend(ax, entries, loc=legend_corner(kernel, inside=False))
    return finish_axes(ax, grid, f"{surface_name(kernel)} level-set score: {score:.4g}", labels, y)


def _levels(levels: Numbers, kernel: Kernel) -> np.ndarray:
    """Return the distinct levels in increasing order, after checking them."""
    as_level(levels, smoother_of(kernel).is_step, "levels")
    host = known(levels, "levels")
    if host is None or host.ndim > 1 or not host.size:
        raise ValueError("levels must be one number, or a list of one or more.")
    return np.unique(host.astype(float))


def _points(forecast: Forecast, y: Numbers | None) -> np.ndarray:
    """Return the observations that have no NaN, as an array of shape `(T, 2)`."""
    points = np.reshape([] if y is None else np.asarray(observations_for(forecast, y)), (-1, 2))
    return points[~np.isnan(points).any(1)]


def _window(
    surfaces: list[Surface],
    levels: np.ndarray,
    points: np.ndarray,
    low: Numbers | None,
    high: Numbers | None,
) -> np.ndarray:
    """Return the user's window, which by default covers the level sets and the points."""

    def default() -> np.ndarray:
        windows = [g.window(levels) for g in surfaces]
        if len(points):
            windows.append(window_around(points, windows[0]))
        return np.stack([np.min(windows, (0, 1)), np.max(windows, (0, 1))])

    return chosen_window(low, high, default)
