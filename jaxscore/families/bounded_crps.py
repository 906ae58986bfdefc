"""The CRPS of a truncated or censored forecast, where it can be found without quadrature.

A normal or logistic forecast has a closed form. A count is summed over the whole numbers that hold
all but a negligible part of its probability.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.families.bounded import BoundedLaw, loc_and_scale
from jaxscore.forecasts.family_law import FamilyLaw
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.runtime.batches import batch_any, batch_max

_WIDTH, _MOST_STEPS = 32, 128  # the whole numbers per step of the sum, and the most steps
_DEPTH = 40.0  # the sum leaves out a probability of about exp(−_DEPTH)

_Sums: TypeAlias = tuple[Array, Array, Array]  # the mass, its moment above y, and the score
_Formula: TypeAlias = Callable[[Array, Array, Array, Array, Array], Array]


def closed_form(
    law: BoundedLaw, of_normal: _Formula, of_logistic: _Formula, *, truncated: bool
) -> Callable[[Array], Array] | None:
    """Return the law's CRPS as a function of y, or None if it needs quadrature.

    The two formulas take (loc, scale, low, high, y).
    """
    if isinstance(inner := law.inner, FamilyLaw) and inner.has_integers:
        score = partial(_of_count, law, inner, truncated)
    elif (standard := loc_and_scale(inner)) is not None:
        formula = of_normal if isinstance(inner, NormalLaw) else of_logistic
        score = partial(formula, *standard, law.low, law.high)
    else:
        return None
    return lambda y: score(law._original(y))


def _of_count(law: BoundedLaw, count: FamilyLaw, truncated: bool, y: Float[Array, " T"]) -> Array:
    """Return the CRPS of `law`, whose inner law `count` is a built-in family of counts.

    If the count spans too many numbers to list, neighbouring numbers are grouped. That is an
    approximation, and is far slower.
    """
    fixed, fixed_count = lax.stop_gradient((law, count))
    low, high = fixed_count._ends()
    if truncated:
        low, high = jnp.maximum(low, jnp.ceil(fixed.low)), jnp.minimum(high, jnp.floor(fixed.high))
    mean, variance = fixed_count.family._moments()
    # The range to sum over comes from Bernstein's inequality. The negative binomial obeys it with
    # a scale of variance / mean.
    scale = jnp.maximum(variance / jnp.where(mean > 0, mean, 1.0), 1.0)
    centre, reach = jnp.clip(mean, low, high), jnp.sqrt(2 * _DEPTH * variance) + _DEPTH * scale
    start, stop = jnp.maximum(low, jnp.floor(centre - reach)), jnp.minimum(high, centre + reach)
    needed = jnp.floor((stop - start) / _WIDTH) + 1
    wide = needed > _MOST_STEPS
    steps = batch_max(jnp.where(wide, 0.0, needed))
    empty = jnp.zeros((), y.dtype), jnp.zeros_like(y), jnp.zeros_like(y)

    def listed() -> Array:
        # Masses are taken relative to one near the mode, since the ends may lie far out in a tail.
        nearby = jnp.clip(jnp.floor(centre) + jnp.array([-1, 0, 1], y.dtype), low, high)
        level = fixed_count._log_prob(jnp.append(nearby, start)).max()

        @jax.checkpoint
        def add(sums: _Sums, step: Array) -> _Sums:
            counts = start + _WIDTH * step + jnp.arange(_WIDTH, dtype=y.dtype)
            logs = count._log_prob(jnp.minimum(counts, high))
            masses = jnp.exp(jnp.where(counts <= high, logs - level, -jnp.inf))
            return _with_points(sums, counts if truncated else law._between_ends(counts), masses, y)

        def if_needed(sums: _Sums, step: Array) -> tuple[_Sums, None]:
            return lax.cond(step < steps, add, lambda sums, _: sums, sums, step), None

        return _score(lax.scan(if_needed, empty, jnp.arange(_MOST_STEPS, dtype=y.dtype))[0])

    def grouped() -> Array:
        groups = UnivariateLaw._grouped(law if truncated else count)
        points = groups.points[:, 0]
        points = law._original(points) if truncated else law._between_ends(points)
        return _score(_with_points(empty, points, groups.weights, y))

    of_groups = lax.cond(batch_any(wide), jax.checkpoint(grouped), lambda: jnp.zeros_like(y))
    return jnp.where(wide, of_groups, listed())


def _with_points(sums: _Sums, points: Array, masses: Array, y: Array) -> _Sums:
    """Add increasing points, with their masses, to the running sums.

    The CRPS is the mean of (y − max(X, X′))₊ + (min(X, X′) − y)₊ over pairs of points. No term is
    negative, so nothing cancels.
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


def _score(sums: _Sums) -> Array:
    """Return the score, normalised so that the masses sum to one."""
    return safe_divide(safe_divide(sums[2], sums[0]), sums[0])
