"""A plot of a copula's level curves over the data to which it was fitted."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxscore.copulas import Copula
from jaxscore.core.arrays import Numbers, known, require
from jaxscore.engine.inputs import as_level
from jaxscore.kernels import Heaviside
from jaxscore.level_sets._grid import Grid
from jaxscore.plot._marks import finish_axes, label_curve, scatter
from jaxscore.plot._style import BLUE, LegendEntry, get_axes, legend

# The grid's lines crowd towards the edges, where the curves of low and high levels bend.
_LINES = np.sin(np.linspace(0, np.pi / 2, 201)) ** 2


def copula(
    copula: Copula,
    u: Numbers | None = None,
    *,
    levels: Numbers = (0.05, 0.2, 0.4, 0.6, 0.8),
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the level curves C(u) = level of a bivariate copula, over the data and their own curves.

    The data's curves are dashed, and come from their empirical CDF. Where a copula's curve has a
    rounder corner than the data's, the copula has too little dependence at that level.

    Args:
        copula: One copula of two variables, such as the result of a fit.
        u: Data between 0 and 1 of shape `(T, 2)`, such as `js.copulas.pseudo_observations(x)`. Rows
            that hold a NaN are left out, and at most 5,000 are drawn.
        levels: One level or a list of levels, strictly between 0 and 1.
        labels: The variables' names. The default is the column names of `u`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes, which span the unit square.

    >>> print(copula(js.copulas.Clayton(2), [[0.2, 0.3], [0.7, 0.6]]).get_title())
    Level curves of the copula
    """
    if not isinstance(copula, Copula):
        raise TypeError(
            f"copula must be one such as js.copulas.Clayton(2), not {type(copula).__name__}."
        )
    if copula.batch_shape or copula.event_shape != (2,):
        raise ValueError("The plot takes a single copula of two variables.")
    heights, points = np.unique(np.asarray(as_level(levels, True, "levels"))), _points(u)
    require(len(heights) > 0, "levels must hold at least one level")
    values = np.asarray(copula.cdf(np.stack(np.meshgrid(_LINES, _LINES), -1)))
    grid, ax = Grid(_LINES, _LINES, values), get_axes(ax)
    entries: list[LegendEntry] = [(Line2D([], [], color=BLUE), "Copula")]
    if len(points):
        dots = scatter(ax, points, "0.65")
        counts = np.histogram2d(points[:, 1], points[:, 0], [np.append(-1, _LINES)] * 2)[0]
        empirical = counts.cumsum(0).cumsum(1) / len(points)
        ax.contour(
            _LINES, _LINES, empirical, heights, colors="black", linestyles="--", linewidths=1
        )
        entries += [(Line2D([], [], color="black", linestyle="--", linewidth=1), "Data"), dots]
    for level in heights:
        label_curve(ax, ax.contour(*grid, [level], colors=BLUE), grid, level, Heaviside())
    legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=3)
    ax.set_aspect("equal")
    labels = ("u₁", "u₂") if labels is None and not hasattr(u, "columns") else labels
    return finish_axes(ax, grid, "Level curves of the copula", labels, u)


def _points(u: Numbers | None) -> np.ndarray:
    """Return the rows of u that hold no NaN."""
    points = np.zeros((0, 2)) if u is None else known(u, "u")
    if points is None or points.ndim != 2 or points.shape[1] != 2:
        raise ValueError("u must be concrete, and have shape (T, 2).")
    require(
        ~((points < 0) | (points > 1)),
        "u must lie between 0 and 1. Use js.copulas.pseudo_observations(x)",
    )
    return points[~np.isnan(points).any(1)]
