"""The CRPS of a truncated or censored count, as a sum over the whole numbers that matter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.core.batches import batch_max
from jaxscore.forecasts.univariate import UnivariateLaw

_WIDTH, _MOST_STEPS = 32, 128  # whole numbers in one step, and steps
_DEPTH = 40.0  # the probability that is left out is about exp(−depth)


def crps(law: Any, y: Float[Array, " T"], *, truncated: bool) -> Float[Array, " T"]:
    """Return the CRPS of a `BoundedLaw` around a built-in family of counts.

    A count too wide to list is scored from its groups of neighbours, which is far slower.
    """
    fixed = lax.stop_gradient(law)
    low, high = fixed.inner._ends()
    if truncated:
        low, high = jnp.maximum(low, jnp.ceil(fixed.low)), jnp.minimum(high, jnp.floor(fixed.high))
    mean, variance = fixed.inner.family._moments()
    # Bernstein's inequality, which the negative binomial obeys with a scale of variance / mean.
    scale = jnp.maximum(variance / jnp.where(mean > 0, mean, 1.0), 1.0)
    centre, reach = jnp.clip(mean, low, high), jnp.sqrt(2 * _DEPTH * variance) + _DEPTH * scale
    start, stop = jnp.maximum(low, jnp.floor(centre - reach)), jnp.minimum(high, centre + reach)
    needed = jnp.floor((stop - start) / _WIDTH) + 1
    wide = needed > _MOST_STEPS
    steps = batch_max(jnp.where(wide, 0.0, needed))

    def listed() -> Array:
        # Masses are taken relative to one near the mode, since the ends may lie far out in a tail.
        nearby = jnp.clip(jnp.floor(centre) + jnp.array([-1, 0, 1], y.dtype), low, high)
        level = fixed.inner._log_prob(jnp.append(nearby, start)).max()

        @jax.checkpoint
        def add(sums: Any, step: Array) -> Any:
            counts = start + _WIDTH * step + jnp.arange(_WIDTH, dtype=y.dtype)
            logs = law.inner._log_prob(jnp.minimum(counts, high))
            masses = jnp.exp(jnp.where(counts <= high, logs - level, -jnp.inf))
            return _with_points(sums, counts if truncated else law._between_ends(counts), masses, y)

        def if_needed(sums: Any, step: Array) -> tuple[Any, None]:
            return lax.cond(step < steps, add, lambda sums, _: sums, sums, step), None

        return _score(lax.scan(if_needed, _no_points(y), jnp.arange(_MOST_STEPS, dtype=y.dtype))[0])

    def grouped() -> Array:
        groups = UnivariateLaw._grouped(law if truncated else law.inner)
        points = groups.points[:, 0]
        points = law._original(points) if truncated else law._between_ends(points)
        return _score(_with_points(_no_points(y), points, groups.weights, y))

    any_wide = batch_max(wide.astype(jnp.int32)) > 0
    of_groups = lax.cond(any_wide, jax.checkpoint(grouped), lambda: jnp.zeros_like(y))
    return jnp.where(wide, of_groups, listed())


def _no_points(y: Array) -> tuple[Array, Array, Array]:
    return jnp.zeros((), y.dtype), jnp.zeros_like(y), jnp.zeros_like(y)


def _with_points(sums: Any, points: Array, masses: Array, y: Array) -> tuple[Array, Array, Array]:
    """Add increasing points to three running sums: the mass, its moment above y, and the score.

    The CRPS is the mean over pairs of (y − max)₊ + (min − y)₊, in which no term is negative.
    """
    mass, moment, score = sums
    gaps = points[:, None] - y[None]
    above, below = jnp.where(gaps > 0, gaps, 0.0), jnp.where(gaps > 0, 0.0, -gaps)
    masses, moments = masses[:, None], masses[:, None] * above
    # Each point is paired twice with every point before it, and once with itself.
    times = jnp.asarray(np.tri(len(points)) + np.tri(len(points), k=-1), y.dtype)
    lower = (2 * mass + jnp.matmul(times, masses, precision="highest")) * below
    upper = 2 * moment[None] + jnp.matmul(times, moments, precision="highest")
    return mass + masses.sum(), moment + moments.sum(0), score + (masses * (lower + upper)).sum(0)


def _score(sums: tuple[Array, Array, Array]) -> Array:
    return safe_divide(safe_divide(sums[2], sums[0]), sums[0])
