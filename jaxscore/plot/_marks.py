"""The marks that a picture of level sets is made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxscore.core.text import level_text
from jaxscore.level_sets._grid import Grid, Surface, padded
from jaxscore.plot._style import RED, Axes, name_axes
from jaxscore.scores.inputs import Kernel
from jaxscore.weights._families import Weight

_MOST_POINTS = 5000


def draw_support(ax: Axes, weight: Weight | None, window: np.ndarray) -> list[tuple[Any, str]]:
    """A box round the part that the score sees, if the picture shows more."""
    ends = None if weight is None else weight._support()
    if ends is not None and max(map(np.ndim, ends)) > 1:
        raise ValueError("A picture takes one weight, not a weight for each case.")
    if ends is None or ((ends[0] <= window[0]) & (ends[1] >= window[1])).all():
        return []
    beyond = padded(window)
    (left, bottom), (right, top) = (np.clip(end, *beyond) for end in ends)
    corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    return [(ax.plot(*corners, "--", color="0.2", linewidth=1)[0], "h is zero outside")]


def legend_corner(kernel: Kernel, inside: bool) -> str:
    """For a legend: deep inside the unbounded sets, or outside them, where no curve runs."""
    if kernel._is_integrable:
        return "best"
    return "lower left" if getattr(kernel, "upper", False) == inside else "upper right"


def label_curve(ax: Axes, lines: Any, grid: Grid, level: float, kernel: Kernel) -> None:
    """An unbounded set's label goes along one arm, since matplotlib would put it on the edge."""
    places: Any = False
    if not kernel._is_integrable:
        curve = lines.get_paths()[0].vertices
        height = np.interp(0.3 if getattr(kernel, "upper", False) else 0.8, [0, 1], grid.y[[0, -1]])
        places = [curve[np.abs(curve[:, 1] - height).argmin()]]
    words = {lines.levels[0]: level_text(level)}
    for text in ax.clabel(lines, fmt=words, fontsize="small", manual=places, inline=False):
        text.set_bbox({"facecolor": "white", "pad": 1, "linewidth": 0})


def blues(count: int) -> Any:
    from matplotlib import colormaps

    return colormaps["Blues"](np.linspace(0.15, 0.7, count + 1)[int(count == 1) :][:count])


def fill(ax: Axes, shape: Surface, grid: Grid, level: float, **look: Any) -> None:
    ax.contourf(*grid, levels=[shape.threshold(level), np.inf], **look)


def outline(ax: Axes, shape: Surface, grid: Grid, level: float, **look: Any) -> list[Any]:
    inside = shape.inside(grid, level)
    if inside.all() or not inside.any():
        return []
    return [ax.contour(*grid, levels=[shape.threshold(level)], **look)]


def scatter(ax: Axes, points: np.ndarray, colour: str = RED) -> tuple[Any, str]:
    shown = points[:: -(-len(points) // _MOST_POINTS)]
    dots = ax.scatter(*shown.T, s=np.clip(1500 / len(shown), 2, 20), color=colour, linewidths=0)
    part = f"{len(shown):,} of {len(points):,} observations"
    return dots, "Observations" if len(shown) == len(points) else part


def finished(ax: Axes, grid: Grid, title: str, labels: Sequence[str] | None, y: Any) -> Axes:
    name_axes(ax, labels, y)
    ax.set(xlim=grid.x[[0, -1]], ylim=grid.y[[0, -1]], title=title)
    return ax
