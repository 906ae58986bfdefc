"""Pictures of a bivariate forecast's level sets."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from jaxscore.core.arrays import Numbers, known
from jaxscore.core.text import level_text
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import MultivariateEnsemble
from jaxscore.level_sets._boundary import one_level
from jaxscore.level_sets._contains import contains
from jaxscore.level_sets._grid import Surface, chosen_window, padded
from jaxscore.plot._marks import (
    blues,
    draw_support,
    fill,
    finished,
    label_curve,
    legend_corner,
    outline,
    scatter,
)
from jaxscore.plot._style import BLUE, ORANGE, RED, Axes, axes, legend, styles, surface_name
from jaxscore.scores.convolve import convolve
from jaxscore.scores.inputs import Kernel, as_level, observations_for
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
    shades = blues(len(levels))
    for level, shade in zip(levels, shades, strict=True):
        fill(ax, shape, grid, level, colors=[shade])
        for lines in outline(ax, shape, grid, level, colors="black", linewidths=0.6):
            label_curve(ax, lines, grid, level, kernel)
    if len(points):
        legend(ax, [scatter(ax, points)], loc=legend_corner(kernel, inside=True))
    return finished(ax, grid, f"{surface_name(kernel)} level sets", labels, y)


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

    Args:
        forecasts: Bivariate forecasts, by name. The first is the reference: its outline is dotted,
            and the others show their difference from it.
        y: Observations, `(T, 2)`.
        level: One level.
        kernel: w, from `js.kernels`.
        weight: The score's h.
        observations: Whether to draw `y`.
        low: The window's lower corner; by default it shows all that is drawn.
        high: Its upper corner.
        labels: The variables' names, with their units.
        ax: The axes to draw on.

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
            fill(ax, shape, grid, level, colors=[look["color"]], alpha=0.15)
        line = {"colors": look["color"], "linestyles": [look["linestyle"]], "linewidths": 1.8}
        outline(ax, shape, grid, level, **line, zorder=3)
        entries.append((Line2D([], [], **look), f"{name}: {mean:.4g}{gap}"))
    if observations:
        scatter(ax, points, "0.6")
    legend(
        ax,
        entries,
        title="Mean score; lower is better",
        title_fontsize="small",
        loc=legend_corner(kernel, inside=True),
    )
    return finished(ax, grid, f"{surface_name(kernel)} level set at {level_text(level)}", labels, y)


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
    """g in three dimensions, with a curve at each level.

    Args:
        forecast: One forecast of two variables.
        levels: One level or several.
        kernel: w, from `js.kernels`.
        low: The window's lower corner; by default it shows all that is drawn.
        high: Its upper corner.
        labels: The variables' names, with their units.
        ax: The axes to draw on, which must have `projection="3d"`.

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
    listed = ", ".join(level_text(level) for level in levels)
    listed = listed if len(levels) <= 4 else f"{len(levels)} levels"
    return finished(ax, grid, f"{surface_name(kernel)}, cut at {listed}", labels, None)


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

    Args:
        forecast: One forecast of two variables.
        y: The observation, `(2,)`.
        level: One level.
        kernel: w, from `js.kernels`.
        weight: The score's h.
        low: The window's lower corner; by default it shows all that is drawn.
        high: Its upper corner.
        labels: The variables' names, with their units.
        ax: The axes to draw on.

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
    fill(ax, shape, grid, level, colors=[BLUE], alpha=0.35)
    entries = [(Patch(color=BLUE, alpha=0.35), f"Adds {level_text(level)} × h")]
    if kernel._is_pointwise:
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
        if not kernel._is_step:
            entries[0] = entries[0][0], f"Adds ({level_text(level)} − w) × h"
            gain = f"Subtracts (w − {level_text(level)}) × h"
        entries.append((Patch(facecolor=ORANGE, hatch="//"), gain))
    outline(ax, shape, grid, level, colors="black", linewidths=1.2)
    ax.plot(*point.T, "o", color="black", markeredgecolor="white")
    ax.annotate("y", point[0], (-9, -9), textcoords="offset points")
    legend(
        ax, [*entries, *draw_support(ax, weight, window)], loc=legend_corner(kernel, inside=False)
    )
    return finished(ax, grid, f"{surface_name(kernel)} level-set score: {score:.4g}", labels, y)


def _levels(levels: Numbers, kernel: Kernel) -> np.ndarray:
    as_level(levels, kernel._is_step, "levels")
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
