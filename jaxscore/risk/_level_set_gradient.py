"""The gradient of a window's mean CDF level-set score with respect to the copula's parameters.

In standardised units, the level curve is the same on every day of a window. When the copula
changes, the curve sweeps across the weight function h, and the score changes by level − 1{z ≥ y}
per unit of mass that the level set gains. The swept area is therefore integrated along the curve
only once. Each day then looks up the parts of the curve that lie in the weight's box and above the
day's observation.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.risk._errors import Errors
from jaxscore.risk._level_curves import RAYS, STENCIL, Curve
from jaxscore.runtime.operations import count_reached, entries, materialised
from jaxscore.special import normal
from jaxscore.weights._measures import Measure, Product

# A grid of log distances past the corner. The curve sweeps no appreciable area outside it.
_DEPTHS = np.linspace(-14, 10, 512)
_RISING = np.array([[1], [-1]])  # the signs that make both depths rise from ray to ray


class Window(NamedTuple):
    """One window's margins, and the quantities that do not depend on the copula."""

    errors: Errors
    loc: Float[Array, "2 days"]
    scale: Float[Array, "2 days"]
    area: Float[Array, " days"]  # how much a standardised unit square counts on each day
    corner: Float[Array, "2"]  # each standard margin's quantile at the level
    # The fractional indices in `_DEPTHS` of the box's near side, the observation and its far side.
    marks: Float[Array, "2 3 days"]


def prepare_window(
    y: Array, errors: Errors, loc: Array, scale: Array, area: Array, level: Array, h: Measure
) -> Window:
    """Return the `Window` for returns `y` of shape (2, days), under the weight function `h`."""
    corner = jax.vmap(lambda one: one.from_log_tails(jnp.log(level), jnp.log1p(-level)))(errors)
    low, high = h.box() or (jnp.full_like(corner, -jnp.inf), jnp.full_like(corner, jnp.inf))
    ends = jnp.broadcast_arrays(low[:, None], jnp.maximum(y, low[:, None]), high[:, None])
    past = (jnp.stack(ends, 1) - loc[:, None]) / scale[:, None] - corner[:, None, None]
    return Window(errors, loc, scale, area, corner, marks_at(past))


def marks_at(distance: Array) -> Array:
    """Return the fractional indices in `_DEPTHS` of these distances past the corner."""
    first, step = float(_DEPTHS[0]), float(_DEPTHS[1] - _DEPTHS[0])
    marks = (jnp.log(jnp.maximum(distance, epsilon(distance) ** 2)) - first) / step
    return jnp.clip(marks, 0, len(_DEPTHS) - 2)


def has_density(h: Measure) -> bool:
    """Return whether the weight function varies within its box."""
    return not (isinstance(h, Product) and h.is_box)


def _with_margins(curve: Curve, errors: Errors, corner: Array, level: Array) -> Curve:
    """Return the curve, moved from standard normal margins to the window's standardised margins.

    The `sweep` of the result is a plain area, which is not divided by the distances.
    """

    def moved(depth: Array, errors: Errors, corner: Array) -> tuple[Array, Array]:
        """Return the distance from the corner, and its derivative with respect to `depth`."""
        z = normal.quantile(level) + jnp.exp(depth)
        x = errors.from_log_tails(*normal.log_tails(z))
        stretch = normal.pdf(jnp.zeros_like(z)) * jnp.exp(depth - z * z / 2 - errors.log_pdf(x))
        return jnp.where(depth < np.log(epsilon(z)) / 2, stretch, x - corner), stretch

    distance, stretch = materialised(jax.vmap(moved)(curve.depth, errors, corner))
    sweep = curve.sweep * (stretch[0] * stretch[1])[None]
    return Curve(jnp.log(distance), curve.rate * stretch / distance, sweep)


@cache
def _running_integral(dtype: np.dtype) -> np.ndarray:
    """Return the matrix that maps values on the rays to their integral up to each ray."""
    pieces, powers = np.zeros((RAYS, RAYS)), np.arange(STENCIL)
    for ray in range(1, RAYS):
        used = np.clip(ray - STENCIL // 2, 0, RAYS - STENCIL) + powers
        pieces[used, ray] = np.linalg.solve((used - ray + 1.0) ** powers[:, None], 1 / (powers + 1))
    return pieces.cumsum(1).astype(dtype)


def _cubic(t: Array, rise: Array, first: Array, last: Array) -> Array:
    """Return the cubic in t that goes from 0 to `rise` on [0, 1], with these slopes at its ends."""
    return t * (rise + (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t))


class Lookup(NamedTuple):
    """One window's level curve, prepared so that each day can look up positions on it.

    `knots` holds the curve's two depths on each ray. The second is negated, so that both rise.
    """

    knots: Float[Array, "2 rays"]
    inverse_width: Float[Array, "2 rays"]  # of the interval after each knot
    end_slopes: Float[Array, "2 2 rays"]  # of the position against the depth, at both ends
    points: Float[Array, "2 rays"]
    sweep: Float[Array, "n rays"]

    @classmethod
    def of(cls, curve: Curve, corner: Array) -> "Lookup":
        """Return the lookup of a curve whose `sweep` is a plain area."""
        depth, rate, sweep = curve
        knots = lax.cummax(depth * _RISING.astype(depth.dtype), 1)
        width = jnp.maximum(jnp.diff(knots, append=knots[:, -1:] + 1), epsilon(knots))
        rates = jnp.abs(jnp.stack([rate, jnp.roll(rate, -1, 1)]))
        slopes = width[None] / jnp.maximum(rates, width[None] / 3)  # at most 3, so it is monotone
        return cls(knots, 1 / width, slopes, corner[:, None] + jnp.exp(depth), sweep)

    def places(self, marks: Array) -> Array:
        """Return the fractional ray at which the curve reaches each mark.

        Only the grid `_DEPTHS` is searched for. The marks are interpolated between its points.
        """
        depths = (_RISING * _DEPTHS).astype(marks.dtype)
        row = jnp.arange(2, dtype=jnp.int32)[:, None]
        ray = jnp.stack([count_reached(self.knots[j, 1:], depths[j]) for j in (0, 1)])
        knot, inverse, first, last = (
            entries(table.ravel(), ray + RAYS * row)
            for table in (self.knots, self.inverse_width, *self.end_slopes)
        )
        t = jnp.clip((depths - knot) * inverse, 0, 1)
        grid = jnp.minimum(ray.astype(t.dtype) + _cubic(t, jnp.ones_like(t), first, last), RAYS - 1)
        grid, whole = materialised(grid.ravel()), marks.astype(jnp.int32)
        at = whole + len(_DEPTHS) * row[..., None]
        before = entries(grid, at)
        return before + (marks - whole.astype(marks.dtype)) * (entries(grid[1:], at) - before)


def _integral_up_to(values: Float[Array, "rows rays"], place: Array) -> Array:
    """Return the integral of the values up to each day's fractional rays.

    `values` has either one row for all the days, or one row per day.
    """
    running = jnp.dot(values, _running_integral(values.dtype), precision="highest").ravel()
    ray = jnp.clip(place.astype(jnp.int32), 0, RAYS - 2)
    at = ray + RAYS * jnp.arange(len(values), dtype=jnp.int32)[None]
    before, values = entries(running, at), values.ravel()
    rise = entries(running[1:], at) - before
    fraction = place - ray.astype(place.dtype)
    return before + _cubic(fraction, rise, entries(values, at), entries(values[1:], at))


def level_set_gradients(
    curves: Curve, windows: Window, chosen: Array, level: Array, h: Measure
) -> Float[Array, "chosen n"]:
    """Return the gradient for each of the `chosen` windows, scaled to be of order one.

    A gradient is NaN if h is zero along the whole of the window's level curve.
    """
    errors, corner = jax.tree.map(lambda leaf: leaf[chosen], (windows.errors, windows.corner))
    curves = jax.vmap(_with_margins, (0, 0, 0, None))(curves, errors, corner, level)

    def of_window(lookup: Lookup, index: Array) -> Array:
        window = jax.tree.map(lambda leaf: leaf[index], windows)
        density = jnp.ones((1, 1), window.area.dtype)
        if has_density(h):
            z = window.loc[:, :, None] + window.scale[:, :, None] * lookup.points[:, None]
            density = h.density((z[0], z[1]))
        return window_gradient(lookup, window.marks, window.area, density, level)

    return jax.vmap(of_window)(jax.vmap(Lookup.of)(curves, corner), chosen)


def window_gradient(
    lookup: Lookup, marks: Array, area: Array, density: Float[Array, "rows rays"], level: Array
) -> Array:
    """Return one window's gradient. `density` has one row for all the days, or one row per day."""
    across, down = lookup.places(marks)
    # Where the curve enters and leaves the box (row 0), and its part above the observation (row 1).
    enters = jnp.maximum(across[:2], down[2:])
    leaves = jnp.maximum(jnp.minimum(across[2:], down[:2]), enters)

    def masses(sweep: Array) -> Array:
        values = materialised(sweep[None] * density)
        swept = _integral_up_to(values, leaves) - _integral_up_to(values, enters)
        return jnp.dot(swept, area, precision="highest")

    in_box, above = jnp.stack([masses(sweep) for sweep in lookup.sweep], 1)
    # The first coordinate sets the dependence in a built-in family, but need not in a user's.
    return (above / level - in_box) / jnp.maximum(jnp.abs(in_box[0]), jnp.abs(in_box).max() / 10)
