"""g from quasi-random draws, for laws in more than two variables that have no formula."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array

from jaxscore.core.arrays import safe_divide
from jaxscore.core.derivatives import once_differentiable
from jaxscore.core.points import Point, as_point, coordinates, stacked
from jaxscore.forecasts.discrete import offsets
from jaxscore.forecasts.law import ContinuousLaw, Law
from jaxscore.special import normal
from jaxscore.special.powers import product_ramp
from jaxscore.special.sobol import fixed_uniforms

SCORE_DRAWS = 2**13  # of the energy and variogram scores
DRAWS = 4096
BLUR_DRAWS = 256


def uniforms(law: Law, rule: Any, sets: int, count: int = SCORE_DRAWS) -> Point:
    """Independent sets for `weighted_draws`, from a rule or else from `count` fixed Sobol points.

    The sets' columns alternate, as Sobol's first are best.
    """
    columns, dtype = sets * (law.dim + 1), law.centre().dtype
    u = fixed_uniforms(count, columns, dtype) if rule is None else rule._uniforms(columns, dtype)
    return tuple(jnp.roll(u[:, k::sets], 0 if law.has_tails else 1, 1) for k in range(sets))


def lower_moment(law: ContinuousLaw, z: Point, order: int) -> Array:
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
    """The integrand of ∫ density × noise when draws come from both in equal numbers.

    It is bounded by the smaller, so the estimate is good whichever of the two is narrower.
    """
    return density * safe_divide(noise, density + noise)


def blurred_density(law: ContinuousLaw, z: Point, bandwidth: Array) -> Array:
    u = fixed_uniforms(BLUR_DRAWS, law.dim + 1, z[0].dtype)
    own, weights = law.weighted_draws(u, None)
    noise = coordinates(bandwidth[None] * ndtri(u[:, : law.dim]))
    z = as_point(stacked(z, 0))
    rows = range(z[0].ndim)
    from_law = balanced(
        lax.expand_dims(law.density(own), rows), normal.product_pdf(offsets(z, own), bandwidth)
    )
    from_noise = balanced(
        law.density(offsets(z, noise)), lax.expand_dims(normal.product_pdf(noise, bandwidth), rows)
    )
    return jnp.dot(from_law, weights, precision="highest") + from_noise.mean(-1)
