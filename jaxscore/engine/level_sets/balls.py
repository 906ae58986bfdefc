"""Directions for rays, drawn from a ball that has roughly the shape of a set.

The sets here lie in the positive orthant, and hold every point that is below one of their points.
The ball is {v ≥ 0 : Σ (vⱼ / aⱼ)^(1 / kⱼ) ≤ 1}. It is a simplex if its *exponents* kⱼ are 1, and
nears a box as they fall to 0. The *ray* through a point b of its surface is the curve

    vⱼ(s) = bⱼ exp(s kⱼ / Σ k),

which is straight if the exponents are equal. Moving every point by s multiplies volumes by exp(s).
So if the ray through a uniform point of the ball leaves the set at the *distance* s, then

    the volume of the set = the volume of the ball × E exp(s).

This holds for any ball. A ball that fits the set well makes s nearly constant. Points are held as
the logarithms of their coordinates, in which the rays are parallel lines.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxscore.core.points import unrolled
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.special.roots import find_fraction, roots_near
from jaxscore.special.sobol import sobol_points

_LOG_EXPONENTS = np.linspace(math.log(2.0**-8), math.log(2.0**5), 40)
_QUANTILES = 2048

_PILOT_RAYS = 512
_PILOT_ROUNDS = 2
_RIDGE = 1e-2  # keeps a Gauss-Newton step short where the pilot rays say little
_TOLERANCE = 2e-3
_PILOT_STEPS, _RAY_STEPS = 4, 12  # per search on an accelerator; a CPU usually stops within 5
_AXIS_BITS = 20
_MOST_FOLDED = 8  # variables; a CPU is slow to reduce so short an axis

# From points (d, n) to n numbers, which are positive outside the set and rise along each ray.
Excess = Callable[[Array], Array]


class Ball(NamedTuple):
    log_axes: Float[Array, " d"]
    exponents: Float[Array, " d"]
    is_empty: Array  # whether the set is

    @property
    def log_volume(self) -> Array:
        return (self.log_axes + gammaln(1 + self.exponents)).sum() - gammaln(
            1 + self.exponents.sum()
        )

    @property
    def heading(self) -> Float[Array, "d 1"]:
        """The direction of every ray."""
        return (self.exponents / self.exponents.sum())[:, None]

    def surface(self, count: int) -> Float[Array, "d count"]:
        """Return the points of the surface that lie on the rays through uniform points of the ball.

        They are aⱼ (gⱼ / Σ g)^kⱼ, for independent Gamma(kⱼ) variables gⱼ.
        """
        k = self.exponents[:, None]
        rows = jnp.asarray(_LOG_EXPONENTS[None], k.dtype)
        shares = jnp.maximum(1 - jnp.abs(jnp.log(k) - rows) / (rows[0, 1] - rows[0, 0]), 0.0)
        quantiles = jnp.matmul(shares, _gamma_table().astype(k.dtype), precision="highest")
        places = (sobol_points(count, len(k)).T * _QUANTILES).astype(np.int32)
        log_g = jnp.take_along_axis(quantiles, places, 1) / k + jnp.log1p(k)
        return self.log_axes[:, None] + k * jax.nn.log_softmax(log_g, 0)

    def to_faces(self, surface: Array, log_box: Array) -> Float[Array, "d n"]:
        """Return the distance at which each ray passes each face of the box."""
        return (log_box[:, None] - surface) * (1 / self.heading)

    def to_box(self, surface: Array, log_box: Array) -> Float[Array, " n"]:
        """Return the distance at which each ray leaves the box, capped so that exp(s) is finite."""
        faces = self.to_faces(surface, log_box)
        nearest = (
            faces.min(0) if len(faces) > _MOST_FOLDED else reduce(jnp.minimum, unrolled(faces))
        )
        return jnp.minimum(nearest, _furthest(surface))

    def to_boundary(
        self, excess: Excess, surface: Array, log_box: Array, steps: int = _RAY_STEPS
    ) -> Float[Array, " n"]:
        """Return the distance at which each ray leaves the set, or infinity if not in the box."""
        floor = -_furthest(surface)
        top = jnp.maximum(self.to_box(surface, log_box), floor)
        ends = jnp.full_like(top, floor), jnp.where(self.is_empty, floor, top)
        slope = 1 / jnp.maximum(self.exponents.sum(), 0.2 * len(surface))

        def along(s: Array) -> Array:
            return excess(surface + self.heading * s[None])

        found = roots_near(along, 0 * top, slope, ends, _TOLERANCE, steps)
        return jnp.where(found >= top, jnp.inf, found)


def _furthest(like: Array) -> float:
    return -0.25 * math.log(jnp.finfo(like.dtype).tiny)


@cache
def _gamma_table() -> np.ndarray:
    """Return k log(g / (1 + k)) at evenly spaced quantiles g of Gamma(k), with one row per k."""
    k, u = np.exp(_LOG_EXPONENTS)[:, None], (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    g = scipy.special.gammaincinv(k, u)
    near_zero = np.log(u) + scipy.special.gammaln(1 + k)
    logs = np.where(g < 1e-20, near_zero, k * np.log(np.maximum(g, 1e-20)))
    return np.asarray(logs - k * np.log1p(k))


def _in_table(exponents: Array) -> Array:
    return jnp.clip(exponents, *np.exp(_LOG_EXPONENTS[[0, -1]]).tolist())


def _first_crossings(excess: Excess, rays: Float[Array, "d d"], low: Array, high: Array) -> Array:
    """Return how far from `low` to `high` each column of `rays` can rise and stay in the set."""
    if not on_accelerator():
        return roots_near(lambda s: excess(rays + s[None]), 0 * low, 0 * low + 2, (low, high), 1e-4)

    # So few rays leave an accelerator idle, so it tries many points of each ray at once.
    def at(fractions: Array) -> Array:
        points = rays[:, None] + (low[None] + fractions * (high - low)[None])[None]
        return excess(points.reshape(len(rays), -1)).reshape(fractions.shape)

    fraction = find_fraction(at, low.shape, low.dtype, _AXIS_BITS)
    return jnp.where(fraction > 2.0**-_AXIS_BITS, low + fraction * (high - low), low)


def _through_axes(excess: Excess, log_box: Array) -> Ball:
    """Return the ball that meets the boundary on each axis, and on the diagonal between them."""
    dim = len(log_box)
    floor = jnp.full_like(log_box, 0.5 * math.log(jnp.finfo(log_box.dtype).tiny))
    axes = jnp.where(jnp.eye(dim, dtype=bool), jnp.zeros_like(floor[0]), -jnp.inf)

    def search(log_axes: Array, on_axes: Array) -> tuple[Array, Array]:
        """Search the d axes, or d copies of the diagonal, which averages a sampled excess."""
        rays = jnp.where(on_axes, axes, log_axes[:, None])
        top = jnp.where(on_axes, jnp.maximum(log_box, floor), 0.0)
        found = _first_crossings(excess, rays, floor, top)
        return found, found

    log_axes, diagonal = lax.scan(search, floor, jnp.array([True, False]))[1]
    exponent = _in_table(-diagonal.mean() / math.log(dim))
    return Ball(log_axes, jnp.full_like(floor, exponent), (log_axes <= floor).any())


def _refitted(excess: Excess, log_box: Array, ball: Ball) -> Ball:
    """Return the ball after one Gauss-Newton step towards the boundary along a few rays."""
    surface, k = ball.surface(_PILOT_RAYS), ball.exponents[:, None]
    s = ball.to_boundary(excess, surface, log_box, _PILOT_STEPS)
    s = jnp.minimum(s, ball.to_box(surface, log_box))
    log_mean = jax.nn.logsumexp(s) - math.log(len(s))
    ratios = jnp.exp(s - log_mean)
    # How far the ball's surface moves along each ray, per unit of log aⱼ / kⱼ and of log kⱼ.
    log_shares = (surface - ball.log_axes[:, None]) / k
    motions = k.sum() * jnp.concatenate([jnp.exp(log_shares), jnp.exp(log_shares) * log_shares])
    weighted = motions * (1 + ratios[None]) / 2
    gram = jnp.matmul(weighted, motions.T, precision="highest")
    gram += jnp.diag(_RIDGE * gram.diagonal() + 1e-6)
    target = jnp.matmul(motions, ratios - 1, precision="highest")
    in_axes, in_exponents = jnp.split(jax.scipy.linalg.solve(gram, target, assume_a="pos"), 2)
    log_k = jnp.log(ball.exponents) + jnp.clip(in_exponents, -1, 1)
    # An exponent far below the others would leave few rays to find that variable's face of the box.
    log_k = jnp.maximum(log_k, log_k.mean() - 1)
    shift = ball.exponents * jnp.clip(in_axes, -4, 4) + ball.heading[:, 0] * log_mean
    return Ball(ball.log_axes + shift, _in_table(jnp.exp(log_k)), ball.is_empty)


def fitted(excess: Excess, log_box: Float[Array, " d"]) -> Ball:
    """Return a ball that fits the part of the box in which `excess` is at most zero."""
    ball = _through_axes(excess, log_box)
    # If the set reaches a face of the box, so must the ball, or no ray may end on that face.
    least = jnp.where(ball.log_axes >= log_box - _TOLERANCE, log_box, -jnp.inf)

    def refit(_: Array, ball: Ball) -> Ball:
        ball = _refitted(excess, log_box, ball)
        return ball._replace(log_axes=jnp.maximum(ball.log_axes, least))

    return lax.fori_loop(0, _PILOT_ROUNDS, refit, ball)
