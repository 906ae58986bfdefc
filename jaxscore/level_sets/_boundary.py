"""The outline of a bivariate level set.

Contouring a grid finds the edges that the boundary crosses, and a root finder then locates each
crossing to rounding error.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, known, whole_number
from jaxscore.engine.inputs import Kernel, as_level, smoother_of
from jaxscore.engine.quadrature.surface import law_of, surface_of
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.low_rank import LowRankNormal
from jaxscore.forecasts.normal import MultivariateNormal
from jaxscore.forecasts.student import MultivariateStudentT
from jaxscore.level_sets._grid import SIZE, Surface, chosen_window
from jaxscore.special.roots import find_root

_EDGES_PER_BLOCK = 2048  # a fixed block size, so that the root finder is compiled once


def boundary(
    forecast: Forecast,
    *,
    level: Numbers,
    kernel: Kernel,
    low: Numbers | None = None,
    high: Numbers | None = None,
    size: int = SIZE,
) -> list[np.ndarray]:
    """Return the curves that bound the level set {z : g(z) ≥ level} of one bivariate forecast.

    Here g = f ∗ w is the forecast's density convolved with the kernel. Every point is on the
    boundary to rounding error, but a piece that is narrower than the grid can be missed or split.
    The inputs must be concrete, so call this outside `jit`.

    Args:
        forecast: One forecast of two variables.
        level: One level.
        kernel: The kernel w, from `js.kernels`.
        low: The lower corner of the window that is searched. The default window holds all of a
            density's level set. The level set of a CDF or a partial moment is unbounded, so the
            default window holds its bend.
        high: The upper corner of the window.
        size: The number of grid lines per axis, besides those through the forecast's peaks and
            jumps.

    Returns:
        A list of NumPy arrays of shape `(n, 2)`, one per curve, which is empty if the set is. The
        set lies to the left of each curve. A closed curve ends on its first point, and any other
        curve ends on the edge of the window.

    >>> import numpy as np
    >>> forecast, density = js.MultivariateNormal([0, 0], [[1, 0], [0, 1]]), js.kernels.Dirac()
    >>> (circle,) = js.level_sets.boundary(forecast, level=0.05, kernel=density)
    >>> print(f"{np.hypot(*circle.T).mean():.4f}")
    1.5217
    """
    import contourpy

    surface = Surface(forecast, kernel, whole_number(size, "size", 8))
    level = as_one_level(level, kernel)
    elliptical = isinstance(forecast, LowRankNormal | MultivariateNormal | MultivariateStudentT)
    if elliptical and surface.smoother.is_pointwise and low is None and high is None:
        return _ellipse(surface, level)
    grid = surface.grid(chosen_window(low, high, lambda: surface.window(np.array([level]))))
    inside = surface.inside(grid, level)

    def node(index: np.ndarray) -> np.ndarray:
        return np.stack([grid.x[index[:, 0]], grid.y[index[:, 1]]], 1)

    paths: Any = contourpy.contour_generator(z=inside.astype(float)).lines(0.5)
    curves = []
    for path in paths:
        # Each vertex lies half way along an edge of the grid that has one end inside the set.
        a, b = np.floor(path).astype(int), np.ceil(path).astype(int)
        swap = inside[a[:, 1], a[:, 0], None]
        points = _crossings(surface, level, node(np.where(swap, b, a)), node(np.where(swap, a, b)))
        # Neighbouring edges can cross the boundary at one point, which is kept only once.
        curves.append(points[np.r_[True, (points[1:] != points[:-1]).any(1)]])
    return curves


def as_one_level(level: Numbers, kernel: Kernel) -> float:
    """Return the level as a float, after checking that it is one valid, concrete number."""
    as_level(level, smoother_of(kernel).is_step)
    host = known(level, "level")
    if host is None or host.ndim:
        raise ValueError("level must be one number, with a concrete value outside jit and grad.")
    return float(host)


def _ellipse(surface: Surface, level: float) -> list[np.ndarray]:
    """Return the outline of an elliptical density's level set, found along rays from its centre.

    A grid would split a thin ellipse into pieces.
    """
    law = jax.device_get(law_of(surface.forecast, surface.smoother, surface.dtype)[0])
    centre, rho = law.loc[None], float(law.correlation[0, 1])
    peak = surface.grid(np.stack([law.loc, law.loc])).g.item()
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
    """Return where the boundary crosses each segment from an outside point to an inside point."""
    ends = np.stack([outside, inside]).astype(surface.dtype)
    ends = np.pad(ends, ((0, 0), (0, -len(inside) % _EDGES_PER_BLOCK), (0, 0)), "edge")
    blocks = np.split(ends, ends.shape[1] // _EDGES_PER_BLOCK, 1)
    found = [_roots(surface.forecast, surface.kernel, level, *block) for block in blocks]
    return np.concatenate(found)[: len(inside)]


@jax.jit
def _roots(
    forecast: Forecast, kernel: Kernel, level: Array, outside: Array, inside: Array
) -> Array:
    """Return the point at which g equals the level on each segment of one block."""
    law = law_of(forecast, smoother_of(kernel), inside.dtype)[0]
    g = surface_of(law, smoother_of(kernel).resolved((2,), inside.dtype)[0])
    level, zero = law.threshold(level.astype(inside.dtype)), jnp.zeros_like(inside[:, 0])

    def between(t: Array) -> Array:
        return inside + t[:, None] * (outside - inside)

    eps = float(jnp.finfo(inside.dtype).eps)
    return between(find_root(lambda t: g(between(t)) - level, zero + 1, zero, xtol=eps))
