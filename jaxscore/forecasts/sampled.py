"""Estimates from quasi-random draws, for laws that have no formula for a quantity.

Partial moments and blurred densities are estimated here only in more than two variables.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import safe_divide
from jaxscore.core.derivatives import once_differentiable
from jaxscore.core.points import Point, as_point, coordinates, stacked
from jaxscore.forecasts.discrete import offsets
from jaxscore.forecasts.law import ContinuousLaw, Law
from jaxscore.special import normal
from jaxscore.special.powers import product_ramp
from jaxscore.special.sobol import fixed_uniforms

SCORE_DRAWS = 2**13  # The number of draws for the energy and variogram scores.
DRAWS = 4096  # The number of draws for a partial moment.
BLUR_DRAWS = 256  # The number of draws, from each of two laws, for a blurred density.


class RandomRule(Protocol):
    """A rule that supplies uniform numbers: `js.rules.MonteCarlo` or `js.rules.Sobol`."""

    def _uniforms(self, columns: int, dtype: DTypeLike) -> Array: ...


def uniforms(law: Law, rule: RandomRule | None, sets: int, count: int = SCORE_DRAWS) -> Point:
    """Return a tuple of `sets` independent arrays of uniform numbers for `Law.weighted_draws`.

    They come from the rule, or else from `count` fixed Sobol points. The first columns of Sobol
    points are the most even, so the sets take columns in turn. The auxiliary variable gets a set's
    best column only if the law has heavy tails.
    """
    columns, dtype = sets * (law.dim + 1), law.centre().dtype
    u = fixed_uniforms(count, columns, dtype) if rule is None else rule._uniforms(columns, dtype)
    return tuple(jnp.roll(u[:, k::sets], 0 if law.has_tails else 1, 1) for k in range(sets))


def lower_moment(law: ContinuousLaw, z: Point, order: int) -> Array:
    """Estimate `law.lower_moment(z, order)` as a mean over fixed draws."""
    points, weights = law.weighted_draws(fixed_uniforms(DRAWS, law.dim + 1, z[0].dtype), None)
    if order == 1:
        z, points = once_differentiable(
            (z, points),
            "In more than two variables a first partial moment is a mean over draws, with no "
            "useful second derivative. Differentiate js.lpm_score with rule=None instead.",
        )
    values = product_ramp(offsets(z, points), order)
    return jnp.dot(values, weights, precision="highest")


def balanced(density: Array, noise: Array) -> Array:
    """Return the term to average for ∫ density × noise, given equally many draws from both laws.

    This is the balance heuristic of multiple importance sampling. The term is at most the smaller
    of the two densities, so the estimate is good whichever law is narrower.
    """
    return density * safe_divide(noise, density + noise)


def blurred_density(law: ContinuousLaw, z: Point, bandwidth: Array) -> Array:
    """Estimate `law.blurred_density(z, bandwidth)` from draws of both the law and the noise."""
    u = fixed_uniforms(BLUR_DRAWS, law.dim + 1, z[0].dtype)
    own, weights = law.weighted_draws(u, None)
    noise = coordinates(bandwidth[None] * ndtri(u[:, : law.dim]))
    z = as_point(stacked(z, 0))
    law_density = lax.expand_dims(law.density(own), range(z[0].ndim))
    noise_density = lax.expand_dims(normal.product_pdf(noise, bandwidth), range(z[0].ndim))
    from_law = balanced(law_density, normal.product_pdf(offsets(z, own), bandwidth))
    from_noise = balanced(law.density(offsets(z, noise)), noise_density)
    return jnp.dot(from_law, weights, precision="highest") + from_noise.mean(-1)
