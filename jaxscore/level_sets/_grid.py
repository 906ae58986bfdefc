"""A bivariate forecast's surface g = f ∗ w on a grid, for outlines and plots of its level sets.

A window is a rectangle, stored as the array `[[x_low, y_low], [x_high, y_high]]`. This module finds
a window that shows the level sets, and places grid lines in it that resolve the peaks and jumps of
g. It works on concrete values with NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, as_setting, float_types, require
from jaxscore.engine.inputs import Kernel, check_forecast, smoother_of
from jaxscore.engine.quadrature.surface import law_of
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Landmarks
from jaxscore.runtime.precision import is_traced
from jaxscore.scores.convolve import convolve

SIZE = 256  # the default number of grid lines per axis
_MAX_BREAKS = 256  # the most peaks, and the most jumps, that get their own lines on an axis
_MAX_WIDENINGS = 60


class Grid(NamedTuple):
    """The values of g on a grid. `g[i, j]` is at `(x[j], y[i])`, as contouring libraries expect."""

    x: np.ndarray
    y: np.ndarray
    g: np.ndarray


class Surface:
    """The surface g of one bivariate forecast, evaluated on grids of `size` lines per axis."""

    def __init__(self, forecast: Forecast, kernel: Kernel, size: int = SIZE) -> None:
        check_forecast(forecast)
        self.smoother = smoother_of(kernel)
        if is_traced((forecast, kernel)):
            raise TypeError("An outline needs concrete values, so call this outside jit and grad.")
        if forecast.event_shape != (2,) or forecast.batch_shape:
            raise ValueError(
                "An outline needs one forecast of two variables, but the batch shape is "
                f"{forecast.batch_shape} and the event shape {forecast.event_shape}. Build the "
                "forecast from one case's parameters."
            )
        self.forecast, self.kernel, self.size = forecast, kernel, size
        self.dtype = float_types(forecast)[1]
        self.marks, self.threshold_ratio = jax.device_get(_landmarks(forecast, kernel))

    def grid(self, window: np.ndarray, through: np.ndarray | None = None) -> Grid:
        """Return g on a grid over the window.

        `through` is a point that also gets grid lines, because something else that is drawn jumps
        there.
        """
        marks = self.marks
        if through is not None:
            marks = [
                own._replace(breaks=np.append(own.breaks, place.astype(self.dtype)))
                for own, place in zip(marks, through, strict=True)
            ]
        x, y = (
            _grid_lines(own, low, high, self.size).astype(self.dtype)
            for own, (low, high) in zip(marks, window.T, strict=True)
        )
        z = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
        g = np.asarray(convolve(self.forecast, z, kernel=self.kernel)).reshape(len(y), len(x))
        require(~np.isnan(g).any(), "The forecast is NaN, or g cannot be computed for this kernel")
        # Repeated lines were kept so that every window shares one compiled shape. Drop them here.
        (x, columns), (y, rows) = (np.unique(line, return_index=True) for line in (x, y))
        return Grid(x, y, g[np.ix_(rows, columns)])

    def threshold(self, level: float) -> float:
        """Return the value to compare g with, which keeps a plateau at the level in the set."""
        return float(self.dtype.type(level) * self.threshold_ratio)

    def inside(self, grid: Grid, level: float) -> np.ndarray:
        """Return which points of the grid lie in the level set."""
        return grid.g >= self.threshold(level)

    def bulk(self) -> np.ndarray:
        """Return the window that holds most of the probability."""
        return window_around(np.array([_bulk_interval(marks) for marks in self.marks], float).T)

    def window(self, levels: np.ndarray) -> np.ndarray:
        """Return a window that shows all of each bounded set, or the bend of each unbounded set."""
        if not (self.smoother.is_integrable or self.smoother.is_monotone):
            raise ValueError("A Custom kernel's level sets cannot be located. Pass low and high.")
        window, bounded = self.bulk(), self.smoother.is_integrable
        # `closed` marks the sides of the window that the set must not touch.
        closed = np.ones((2, 2), bool)
        closed[0 if self.smoother.upper else 1] = bounded
        for _ in range(_MAX_WIDENINGS):
            grid = self.grid(window)
            inside = self.inside(grid, levels.min())
            touched = np.array([[inside[:, k].any(), inside[k].any()] for k in (0, -1)])
            # An open side is too near until the highest set covers 1% of the grid.
            too_near = np.where(closed, touched, self.inside(grid, levels.max()).mean() < 0.01)
            if not too_near.any() and bounded:
                return _bounding_window(grid, inside) if inside.any() else window
            if not too_near.any():
                return self._trimmed(window, grid, levels.max())
            window = window + too_near * np.diff(window, axis=0) * [[-0.75], [0.75]]
        raise ValueError("The level set lies too far out to be found. Pass low and high.")

    def _trimmed(self, window: np.ndarray, grid: Grid, level: float) -> np.ndarray:
        """Return the window with the sides on which the set is unbounded drawn back in.

        Both of those sides are widened together, which is too far for the lighter tail. Each is
        moved to twice the distance at which the set begins, if the window then still shows the set.
        """
        inside, upper = self.inside(grid, level), self.smoother.upper
        begins = [a[-1 if upper else 0] for a in (grid.x[inside.any(0)], grid.y[inside.any(1)])]
        side, trimmed = 0 if upper else 1, window.copy()
        limits = np.sort([window[side], self.bulk()[side]], 0)
        trimmed[side] = np.clip(2 * np.array(begins) - window[1 - side], *limits)
        return trimmed if self.inside(self.grid(trimmed), level).mean() >= 0.01 else window


def _bulk_interval(marks: Landmarks) -> tuple[float, float]:
    """Return the interval of one axis that holds most of the probability."""
    bumps = np.concatenate([marks.centre + side * 3.5 * marks.scale for side in (-1, 1)])
    if not (marks.tail_centre.size and marks.breaks.size):
        every = np.append(bumps, marks.breaks)
        return float(every.min()), float(every.max())
    # With heavy tails the breaks are quantiles, and the outermost would dwarf the rest.
    return float(max(bumps.min(), marks.breaks.min())), float(min(bumps.max(), marks.breaks.max()))


def _bounding_window(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """Return a window around the points of the grid that are inside."""
    columns, rows = np.flatnonzero(inside.any(0)), np.flatnonzero(inside.any(1))
    ends = grid.x[[columns[0] - 1, columns[-1] + 1]], grid.y[[rows[0] - 1, rows[-1] + 1]]
    return window_around(np.array(ends, float).T)


def window_around(points: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """Return the smallest window that holds the points, plus a margin.

    The margin is in proportion to that window's size, or to the size of the window `like`.
    """
    window = np.stack([points.min(0), points.max(0)])
    width = np.ptp(window if like is None else like, axis=0)
    margin = np.where(width > 0, width / 12, np.maximum(np.abs(window[0]) / 10, 1))
    return np.stack([window[0] - margin, window[1] + margin])


def chosen_window(
    low: Numbers | None, high: Numbers | None, default: Callable[[], np.ndarray], dim: int = 2
) -> np.ndarray:
    """Return the window from `low` to `high`. `default()` supplies a corner that is None."""
    window = default() if low is None or high is None else np.zeros((2, dim))
    for row, (name, end) in enumerate({"low": low, "high": high}.items()):
        if end is not None:
            if (end := as_setting(end, name)).shape not in ((), (dim,)):
                raise ValueError(f"{name} must be a scalar or {dim} value(s), not {len(end)}.")
            window[row] = end
    require(
        np.isfinite(window).all() and (window[0] < window[1]).all(),
        f"low {window[0]} must be finite and below high {window[1]}",
    )
    return window


@jax.jit
def _landmarks(forecast: Forecast, kernel: Kernel) -> tuple[list[Landmarks], Array]:
    """Return where g varies along each axis, and the ratio of a threshold to its level."""
    dtype = float_types(forecast)[1]
    law, smoother = (
        law_of(forecast, smoother_of(kernel), dtype)[0],
        smoother_of(kernel).resolved((2,), dtype)[0],
    )
    return [smoother.landmarks(law, j) for j in range(2)], law.threshold(jnp.ones((), dtype))


def _grid_lines(marks: Landmarks, low: float, high: float, size: int) -> np.ndarray:
    """Return the sorted positions of the grid lines along one axis, which may repeat.

    Half of the `size` lines are evenly spaced, and half crowd where the forecast varies. Extra
    lines run through each peak, and on and to either side of each jump.
    """
    steps = np.sinh(np.linspace(-2.5, 2.5, 33))
    near = marks.centre[:, None] + marks.scale[:, None] * steps
    reach = marks.tail_scale[:, None] * np.geomspace(1, 1e12, 49)
    tails = marks.tail_centre[:, None] - reach, marks.tail_centre[:, None] + reach
    guides = np.unique(np.clip(np.concatenate([near, [low, high], *tails], axis=None), low, high))
    crowded = np.interp(np.linspace(0, len(guides) - 1, size // 2), range(len(guides)), guides)
    peaks, jumps = (_thinned(np.asarray(a)) for a in (marks.centre, marks.breaks))
    gap = 4 * np.finfo(jumps.dtype).eps * np.maximum(np.abs(jumps), (high - low) / 100)
    even = np.linspace(low, high, size - size // 2)
    lines = np.concatenate([even, crowded, peaks, jumps - gap, jumps, jumps + gap])
    return np.sort(np.clip(lines, low, high))


def _thinned(points: np.ndarray) -> np.ndarray:
    """Return at most `_MAX_BREAKS` of the points, evenly spaced in sorted order."""
    count = min(_MAX_BREAKS, len(points))
    return np.sort(points)[np.linspace(0, len(points) - 1, count).astype(int)]
