"""The outline of a bivariate level set."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, known, whole_number
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.normal import MultivariateNormal
from jaxscore.forecasts.student import MultivariateStudentT
from jaxscore.integration.surface import surface_of
from jaxscore.level_sets._grid import SIZE, Surface, chosen_window
from jaxscore.scores.inputs import Kernel, as_level
from jaxscore.scores.setting import law_of
from jaxscore.special.roots import find_root

_EDGES_AT_ONCE = 2048


def boundary(
    forecast: Forecast,
    *,
    level: Numbers,
    kernel: Kernel,
    low: Numbers | None = None,
    high: Numbers | None = None,
    size: int = SIZE,
) -> list[np.ndarray]:
    """The curves that bound {g ≥ level} for one bivariate forecast, each an `(n, 2)` array.

    The set lies to the left of each curve. A closed curve ends on its first point, and any other
    on the edge of the window. An empty set gives an empty list. Every point is on the boundary to
    rounding error, but a piece narrower than the grid can be missed or split.

    Args:
        forecast: One forecast of two variables.
        level: One level.
        kernel: w, from `js.kernels`.
        low: The window's lower corner. By default the window holds all of a density's set, and
            the bend of a CDF's or partial moment's, which is unbounded.
        high: Its upper corner.
        size: The grid's lines an axis, besides those through the forecast's peaks and jumps.

    >>> import numpy as np
    >>> forecast, density = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]]), js.kernels.Dirac()
    >>> (circle,) = js.level_sets.boundary(forecast, level=0.05, kernel=density)
    >>> print(f"{np.hypot(*circle.T).mean():.4f}")
    1.5217
    """
    import contourpy

    surface = Surface(forecast, kernel, whole_number(size, "size", 8))
    level = one_level(level, kernel)
    elliptical = isinstance(forecast, MultivariateNormal | MultivariateStudentT)
    if elliptical and kernel._is_pointwise and low is None and high is None:
        return _ellipse(surface, level)
    grid = surface.on(chosen_window(low, high, lambda: surface.window(np.array([level]))))
    inside = surface.inside(grid, level)

    def at(index: np.ndarray) -> np.ndarray:
        return np.stack([grid.x[index[:, 0]], grid.y[index[:, 1]]], 1)

    paths: Any = contourpy.contour_generator(z=inside.astype(float)).lines(0.5)
    curves = []
    for path in paths:
        # Each vertex lies half way along an edge of the grid, one end of which is inside.
        a, b = np.floor(path).astype(int), np.ceil(path).astype(int)
        swap = inside[a[:, 1], a[:, 0], None]
        points = _crossings(surface, level, at(np.where(swap, b, a)), at(np.where(swap, a, b)))
        curves.append(points[np.r_[True, (points[1:] != points[:-1]).any(1)]])
    return curves


def one_level(level: Numbers, kernel: Kernel) -> float:
    as_level(level, kernel._is_step)
    host = known(level, "level")
    if host is None or host.ndim:
        raise ValueError("level must be one number, and not traced.")
    return float(host)


def _ellipse(surface: Surface, level: float) -> list[np.ndarray]:
    """Along rays from the centre, since a grid would split a thin one."""
    law = jax.device_get(law_of(surface.forecast, surface.kernel, surface.dtype)[0])
    centre, rho = law.loc[None], float(law.correlation[0, 1])
    peak = surface.on(np.stack([law.loc, law.loc])).g.item()
    if peak <= level:
        return []
    reach = (np.diff(surface.window(np.array([level])), axis=0) / law.scale).max()
    angle = np.linspace(0, 2 * np.pi, 2 * surface.size, endpoint=False)
    rays = np.stack([np.cos(angle), np.cos(angle - np.arccos(rho))], 1) * law.scale
    points = _crossings(surface, level, centre + reach * rays, np.broadcast_to(centre, rays.shape))
    return [np.concatenate([points, points[:1]])]


def _crossings(
    surface: Surface, level: float, outside: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    ends = np.stack([outside, inside]).astype(surface.dtype)
    ends = np.pad(ends, ((0, 0), (0, -len(inside) % _EDGES_AT_ONCE), (0, 0)), "edge")
    blocks = np.split(ends, ends.shape[1] // _EDGES_AT_ONCE, 1)
    found = [_roots(surface.forecast, surface.kernel, level, *block) for block in blocks]
    return np.concatenate(found)[: len(inside)]


@jax.jit
def _roots(
    forecast: Forecast, kernel: Kernel, level: Array, outside: Array, inside: Array
) -> Array:
    law = law_of(forecast, kernel, inside.dtype)[0]
    g = surface_of(law, kernel._resolved((2,), inside.dtype)[0])
    level, zero = law.threshold(level.astype(inside.dtype)), jnp.zeros_like(inside[:, 0])

    def between(t: Array) -> Array:
        return inside + t[:, None] * (outside - inside)

    eps = float(jnp.finfo(inside.dtype).eps)
    return between(find_root(lambda t: g(between(t)) - level, zero + 1, zero, xtol=eps))
