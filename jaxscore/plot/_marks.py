"""The pieces that plots of level sets are built from: fills, outlines, labels and points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet

from jaxscore.core.text import level_text
from jaxscore.engine.inputs import Kernel, smoother_of
from jaxscore.level_sets._grid import Grid, Surface, window_around
from jaxscore.plot._style import RED, LegendEntry, label_axes
from jaxscore.weights._families import Weight

_MAX_POINTS = 5000  # the most observations that a scatter plot shows


def draw_support(ax: Axes, weight: Weight | None, window: np.ndarray) -> list[LegendEntry]:
    """Outline the support of the weight function h, if the window extends beyond it."""
    ends = None if weight is None else weight._support()
    if ends is not None and max(map(np.ndim, ends)) > 1:
        raise ValueError("A plot takes one weight function, not one per case.")
    if ends is None or ((ends[0] <= window[0]) & (ends[1] >= window[1])).all():
        return []
    beyond = window_around(window)
    (left, bottom), (right, top) = (np.clip(end, *beyond) for end in ends)
    corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    return [(ax.plot(*corners, "--", color="0.2", linewidth=1)[0], "h is zero outside")]


def legend_corner(kernel: Kernel, inside: bool) -> str:
    """Return a place for the legend that no curve runs through.

    For unbounded sets this is the corner deep inside them if `inside` is true, and otherwise the
    opposite corner.
    """
    if smoother_of(kernel).is_integrable:
        return "best"
    return "lower left" if getattr(kernel, "upper", False) == inside else "upper right"


def label_curve(ax: Axes, lines: ContourSet, grid: Grid, level: float, kernel: Kernel) -> None:
    """Write the level on its curve.

    An unbounded set is labelled along one arm, because Matplotlib would choose the window's edge.
    """
    places: Any = False
    if not smoother_of(kernel).is_integrable:
        curve = np.asarray(lines.get_paths()[0].vertices)
        height = np.interp(0.3 if getattr(kernel, "upper", False) else 0.8, [0, 1], grid.y[[0, -1]])
        places = [curve[np.abs(curve[:, 1] - height).argmin()]]
    names = {np.asarray(lines.levels)[0]: level_text(level)}
    for text in ax.clabel(lines, fmt=names, fontsize="small", manual=places, inline=False):
        text.set_bbox({"facecolor": "white", "pad": 1, "linewidth": 0})


def blues(count: int) -> np.ndarray:
    """Return `count` shades of blue from light to dark, as rows of RGBA values."""
    return colormaps["Blues"](np.linspace(0.15, 0.7, count + 1)[int(count == 1) :][:count])


def fill_set(ax: Axes, surface: Surface, grid: Grid, level: float, **style: Any) -> None:
    """Shade the level set."""
    ax.contourf(*grid, levels=[surface.threshold(level), np.inf], **style)


def outline_set(
    ax: Axes, surface: Surface, grid: Grid, level: float, **style: Any
) -> list[ContourSet]:
    """Draw the boundary of the level set and return it, or nothing if it misses the window."""
    inside = surface.inside(grid, level)
    if inside.all() or not inside.any():
        return []
    return [ax.contour(*grid, levels=[surface.threshold(level)], **style)]


def scatter(ax: Axes, points: np.ndarray, colour: str = RED) -> LegendEntry:
    """Draw the observations, thinned evenly if there are many, and return their legend entry."""
    shown = points[:: -(-len(points) // _MAX_POINTS)]
    size = np.clip(1500 / len(shown), 2, 20)
    dots = ax.scatter(shown[:, 0], shown[:, 1], size, color=colour, linewidths=0)
    part = f"{len(shown):,} of {len(points):,} observations"
    return dots, "Observations" if len(shown) == len(points) else part


def finish_axes(ax: Axes, grid: Grid, title: str, labels: Sequence[str] | None, y: object) -> Axes:
    """Fit the axes to the grid, and set their labels and title."""
    label_axes(ax, labels, y)
    ax.set(xlim=grid.x[[0, -1]], ylim=grid.y[[0, -1]], title=title)
    return ax
