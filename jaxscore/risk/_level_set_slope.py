"""The slope, in a copula's parameters, of a window's mean CDF level-set score.

In standard units the level curve is the same on every day. As the copula changes the curve sweeps
over h, and the score changes by (level − 1{z ≥ y}) for each unit of mass that the set gains. So
the sweep is integrated along the curve once, and each day looks up the stretches that lie in the
weight's box and above its observation.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon
from jaxscore.core.platforms import on_accelerator
from jaxscore.risk._errors import Errors
from jaxscore.risk._level_curves import RAYS, STENCIL, Curve
from jaxscore.special import normal
from jaxscore.special.tables import count_reached, entries, materialised
from jaxscore.weights._measures import Measure, Product

_DEPTHS = np.linspace(-14, 10, 512)  # log distances past the corner; nothing is swept beyond them
_RISING = np.array([[1], [-1]])


class Days(NamedTuple):
    """One window's margins, and what does not change with the copula."""

    errors: Errors
    loc: Float[Array, "2 days"]
    scale: Float[Array, "2 days"]
    area: Float[Array, " days"]  # of a standard unit square, up to a factor, times the day's weight
    corner: Float[Array, "2"]  # each standard margin's quantile at the level
    # Where among `_DEPTHS` lie the box's near side, the observation and the box's far side.
    marks: Float[Array, "2 3 days"]

    @classmethod
    def of(
        cls,
        y: Array,
        errors: Errors,
        loc: Array,
        scale: Array,
        day_weights: Array,
        level: Array,
        h: Measure,
    ) -> "Days":
        corner = jax.vmap(lambda one: one.from_log_tails(jnp.log(level), jnp.log1p(-level)))(errors)
        low, high = h.box() or (jnp.full_like(corner, -jnp.inf), jnp.full_like(corner, jnp.inf))
        ends = jnp.broadcast_arrays(low[:, None], jnp.maximum(y, low[:, None]), high[:, None])
        past = (jnp.stack(ends, 1) - loc[:, None]) / scale[:, None] - corner[:, None, None]
        first, step = float(_DEPTHS[0]), float(_DEPTHS[1] - _DEPTHS[0])
        marks = (jnp.log(jnp.maximum(past, epsilon(y) ** 2)) - first) / step
        return cls(
            errors,
            loc,
            scale,
            day_weights * (scale / scale[:, :1]).prod(0),
            corner,
            jnp.clip(marks, 0, len(_DEPTHS) - 2),
        )


def _between_margins(curve: Curve, errors: Errors, corner: Array, level: Array) -> Curve:
    """The curve between the window's standard margins. Its sweep is an area itself."""

    def moved(depth: Array, errors: Errors, corner: Array) -> tuple[Array, Array]:
        """The distance from the corner, and its slope in `depth`."""
        z = normal.quantile(level) + jnp.exp(depth)
        x = errors.from_log_tails(*normal.log_tails(z))
        stretch = normal.pdf(jnp.zeros_like(z)) * jnp.exp(depth - z * z / 2 - errors.log_pdf(x))
        return jnp.where(depth < np.log(epsilon(z)) / 2, stretch, x - corner), stretch

    distance, stretch = materialised(jax.vmap(moved)(curve.depth, errors, corner))
    sweep = curve.sweep * (stretch[0] * stretch[1])[None]
    return Curve(jnp.log(distance), curve.rate * stretch / distance, sweep)


@cache
def _running_integral(dtype: Any) -> np.ndarray:
    """From values on the rays to their integral up to each ray, by local polynomials."""
    pieces, powers = np.zeros((RAYS, RAYS)), np.arange(STENCIL)
    for ray in range(1, RAYS):
        used = np.clip(ray - STENCIL // 2, 0, RAYS - STENCIL) + powers
        pieces[used, ray] = np.linalg.solve((used - ray + 1.0) ** powers[:, None], 1 / (powers + 1))
    return pieces.cumsum(1).astype(dtype)


def _cubic(t: Array, rise: Array, first: Array, last: Array) -> Array:
    """From 0 to `rise` as t goes from 0 to 1, with these slopes at the ends."""
    return t * (rise + (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t))


class Lookup(NamedTuple):
    """One window's curve, ready for its days. The second depth is negated, so that both rise."""

    knots: Float[Array, "2 rays"]
    inverse_width: Float[Array, "2 rays"]  # of the stretch after each knot
    end_slopes: Float[Array, "2 2 rays"]  # of the place in that stretch against the depth
    points: Float[Array, "2 rays"]
    sweep: Float[Array, "n rays"]

    @classmethod
    def of(cls, curve: Curve, errors: Errors, corner: Array, level: Array) -> "Lookup":
        depth, rate, sweep = _between_margins(curve, errors, corner, level)
        knots = lax.cummax(depth * _RISING.astype(depth.dtype), 1)
        width = jnp.maximum(jnp.diff(knots, append=knots[:, -1:] + 1), epsilon(knots))
        rates = jnp.abs(jnp.stack([rate, jnp.roll(rate, -1, 1)]))
        slopes = width[None] / jnp.maximum(rates, width[None] / 3)  # which keeps it monotone
        return cls(knots, 1 / width, slopes, corner[:, None] + jnp.exp(depth), sweep)

    def places(self, marks: Array) -> Array:
        """Where, counted in rays, the curve reaches each mark. Only the grid needs a search."""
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


def _up_to(values: Float[Array, "rows rays"], place: Array) -> Array:
    """The integral of the values up to each day's places; there is one row, or one a day."""
    running = jnp.dot(values, _running_integral(values.dtype), precision="highest").ravel()
    ray = jnp.clip(place.astype(jnp.int32), 0, RAYS - 2)
    at = ray + RAYS * jnp.arange(len(values), dtype=jnp.int32)[None]
    before, values = entries(running, at), values.ravel()
    rise = entries(running[1:], at) - before
    return before + _cubic(
        place - ray.astype(place.dtype), rise, entries(values, at), entries(values[1:], at)
    )


def level_set_slopes(
    curves: Curve, windows: Days, chosen: Array, level: Array, h: Measure
) -> Float[Array, "chosen n"]:
    """Gradients, each scaled to be of order one; NaN where h misses the curve."""
    errors, corner = jax.tree.map(lambda leaf: leaf[chosen], (windows.errors, windows.corner))
    lookups = jax.vmap(Lookup.of, (0, 0, 0, None))(curves, errors, corner, level)

    def of_window(lookup: Lookup, index: Array) -> Array:
        return _slope(lookup, jax.tree.map(lambda leaf: leaf[index], windows), level, h)

    if on_accelerator():
        return jax.vmap(of_window)(lookups, chosen)
    return lax.map(lambda pair: of_window(*pair), (lookups, chosen))  # batched look-ups are slow


def _slope(lookup: Lookup, days: Days, level: Array, h: Measure) -> Array:
    across, down = lookup.places(days.marks)
    enters = jnp.maximum(across[:2], down[2:])  # for the box, and its part above the observation
    leaves = jnp.maximum(jnp.minimum(across[2:], down[:2]), enters)
    area = days.area
    density = jnp.ones((1, 1), area.dtype)
    if not (isinstance(h, Product) and h.is_box):
        z = days.loc[:, :, None] + days.scale[:, :, None] * lookup.points[:, None]
        density = h.density((z[0], z[1]))

    def masses(sweep: Array) -> Array:
        values = materialised(sweep[None] * density)
        return jnp.dot(_up_to(values, leaves) - _up_to(values, enters), area, precision="highest")

    in_box, above = jnp.stack([masses(sweep) for sweep in lookup.sweep], 1)
    return (above / level - in_box) / jnp.abs(in_box[0])
