"""A grid that resolves one forecast's g, and a window that shows its level sets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxscore.core.arrays import Numbers, as_setting, float_types, require
from jaxscore.core.precision import is_traced
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Landmarks
from jaxscore.scores.convolve import convolve
from jaxscore.scores.inputs import Kernel, check_forecast, check_kernel
from jaxscore.scores.setting import law_of

SIZE = 256
_MOST_BREAKS = 256
_MOST_WIDENINGS = 60


class Grid(NamedTuple):
    """`g[i, j]` is at `(x[j], y[i])`, as contouring libraries have it."""

    x: np.ndarray
    y: np.ndarray
    g: np.ndarray


class Surface:
    """One bivariate forecast's g, on the host. A window is `[[low, low], [high, high]]`."""

    def __init__(self, forecast: Forecast, kernel: Kernel, size: int = SIZE) -> None:
        check_forecast(forecast)
        check_kernel(kernel)
        if is_traced((forecast, kernel)):
            raise TypeError("A level set is traced on the host, so call this outside jit and grad.")
        if forecast.event_shape != (2,) or forecast.batch_shape:
            raise ValueError(
                "This needs one forecast of two variables, but the batch shape is "
                f"{forecast.batch_shape} and the event shape {forecast.event_shape}. Build the "
                "forecast from one case's parameters."
            )
        self.forecast, self.kernel, self.size = forecast, kernel, size
        self.dtype = float_types(forecast)[1]
        self.marks, self.threshold_ratio = jax.device_get(_landmarks(forecast, kernel))

    def on(self, window: np.ndarray, through: np.ndarray | None = None) -> Grid:
        """`through` is a point at which something else jumps."""
        marks = self.marks
        if through is not None:
            marks = [
                own._replace(breaks=np.append(own.breaks, place.astype(self.dtype)))
                for own, place in zip(marks, through, strict=True)
            ]
        x, y = (
            _lines(own, low, high, self.size).astype(self.dtype)
            for own, (low, high) in zip(marks, window.T, strict=True)
        )
        z = np.stack(np.meshgrid(x, y), -1).reshape(-1, 2)
        g = np.asarray(convolve(self.forecast, z, kernel=self.kernel)).reshape(len(y), len(x))
        require(~np.isnan(g).any(), "The forecast is NaN, or this kernel's g cannot be resolved")
        # Repeated lines keep to one compiled shape, and are dropped here.
        (x, columns), (y, rows) = (np.unique(line, return_index=True) for line in (x, y))
        return Grid(x, y, g[np.ix_(rows, columns)])

    def threshold(self, level: float) -> float:
        return float(self.dtype.type(level) * self.threshold_ratio)

    def inside(self, grid: Grid, level: float) -> np.ndarray:
        return grid.g >= self.threshold(level)

    def bulk(self) -> np.ndarray:
        """The window that holds most of the probability."""
        return padded(np.array([_bulk(marks) for marks in self.marks], float).T)

    def window(self, levels: np.ndarray) -> np.ndarray:
        """It holds every bounded set whole, and the bend of every unbounded one."""
        if not (self.kernel._is_integrable or self.kernel._is_monotone):
            raise ValueError("Where a Custom kernel's sets lie is not known: pass low and high.")
        window, bounded = self.bulk(), self.kernel._is_integrable
        closed = np.ones((2, 2), bool)
        closed[0 if getattr(self.kernel, "upper", False) else 1] = bounded
        for _ in range(_MOST_WIDENINGS):
            grid = self.on(window)
            inside = self.inside(grid, levels.min())
            touched = np.array([[inside[:, k].any(), inside[k].any()] for k in (0, -1)])
            short = np.where(closed, touched, self.inside(grid, levels.max()).mean() < 0.01)
            if not short.any() and bounded:
                return _around(grid, inside) if inside.any() else window
            if not short.any():
                return self._trimmed(window, grid, levels.max())
            window = window + short * np.diff(window, axis=0) * [[-0.75], [0.75]]
        raise ValueError("The level set lies too far out to be found: pass low and high.")

    def _trimmed(self, window: np.ndarray, grid: Grid, level: float) -> np.ndarray:
        """Both open ends are widened together, which is too far for the lighter tail.

        Each is drawn back to twice the distance at which the set begins, if that still shows it.
        """
        inside, upper = self.inside(grid, level), getattr(self.kernel, "upper", False)
        begins = [a[-1 if upper else 0] for a in (grid.x[inside.any(0)], grid.y[inside.any(1)])]
        side, trimmed = 0 if upper else 1, window.copy()
        limits = np.sort([window[side], self.bulk()[side]], 0)
        trimmed[side] = np.clip(2 * np.array(begins) - window[1 - side], *limits)
        return trimmed if self.inside(self.on(trimmed), level).mean() >= 0.01 else window


def _bulk(marks: Landmarks) -> tuple[float, float]:
    bumps = np.concatenate([marks.centre + side * 3.5 * marks.scale for side in (-1, 1)])
    if not (marks.tail_centre.size and marks.breaks.size):
        every = np.append(bumps, marks.breaks)
        return float(every.min()), float(every.max())
    # The breaks are then quantiles, whose remotest would swamp the picture.
    return float(max(bumps.min(), marks.breaks.min())), float(min(bumps.max(), marks.breaks.max()))


def _around(grid: Grid, inside: np.ndarray) -> np.ndarray:
    ends = []
    for line, used in ((grid.x, inside.any(0)), (grid.y, inside.any(1))):
        places = np.flatnonzero(used)
        ends.append(line[[places[0] - 1, places[-1] + 1]])
    return padded(np.array(ends, float).T)


def padded(window: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """With a margin in proportion to its own size, or to another window's."""
    width = np.ptp(window if like is None else like, axis=0)
    margin = np.where(width > 0, width / 12, np.maximum(np.abs(window[0]) / 10, 1))
    return np.stack([window[0] - margin, window[1] + margin])


def chosen_window(low: Numbers | None, high: Numbers | None, default: Any, dim: int = 2) -> Any:
    """`default()` supplies the ends that the user has not."""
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
def _landmarks(forecast: Forecast, kernel: Kernel) -> tuple[list[Landmarks], Any]:
    dtype = float_types(forecast)[1]
    law, kernel = law_of(forecast, kernel, dtype)[0], kernel._resolved((2,), dtype)[0]
    return [kernel._landmarks(law, j) for j in range(2)], law.threshold(jnp.ones((), dtype))


def _lines(marks: Any, low: float, high: float, size: int) -> np.ndarray:
    """Half evenly spaced, half where the forecast varies, and some on and beside each jump."""
    steps = np.sinh(np.linspace(-2.5, 2.5, 33))
    near = [(marks.centre[:, None] + marks.scale[:, None] * steps).ravel(), [low, high]]
    reach = np.geomspace(1, 1e12, 49)
    near += [
        (marks.tail_centre[:, None] + side * marks.tail_scale[:, None] * reach).ravel()
        for side in (-1, 1)
    ]
    guides = np.unique(np.clip(np.concatenate(near), low, high))
    crowded = np.interp(np.linspace(0, len(guides) - 1, size // 2), range(len(guides)), guides)
    peaks, jumps = (_at_most(a, _MOST_BREAKS) for a in (marks.centre, marks.breaks))
    gap = 4 * np.finfo(jumps.dtype).eps * np.maximum(np.abs(jumps), (high - low) / 100)
    even = np.linspace(low, high, size - size // 2)
    lines = np.concatenate([even, crowded, peaks, jumps - gap, jumps, jumps + gap])
    return np.sort(np.clip(lines, low, high))


def _at_most(points: np.ndarray, count: int) -> np.ndarray:
    return np.sort(points)[np.linspace(0, len(points) - 1, min(count, len(points))).astype(int)]
