"""Scores under h = 1: of normals and their mixtures, and the CRPS of a t."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import coordinates
from jaxscore.forecasts.blend import Blend, over_components
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.forecasts.student import StudentLaw
from jaxscore.integration.frame import is_step
from jaxscore.kernels import Gaussian
from jaxscore.special import normal, student_moments


def is_normal(law: Law) -> bool:
    if isinstance(law, Blend):
        return not law.has_atoms and all(isinstance(group, NormalLaw) for group in law.groups)
    return isinstance(law, NormalLaw)


def _mean_over_pairs(first: Law, second: Law, fn: Callable[[NormalLaw], Array]) -> Array:
    """The mean of `fn` of the law of X − X′."""
    return over_components(
        first, lambda one: over_components(second, lambda other: fn(one.minus(other)))
    )


def _mean_distance(law: NormalLaw, point: Array | float = 0.0) -> Array:
    return normal.mean_distance(point - law.loc[0], law.scale[0])


def crps(law: Law, y: Float[Array, "T 1"]) -> Float[Array, " T"]:
    """E |X − y| − E |X − X′| / 2."""

    to_y = over_components(law, lambda one: _mean_distance(one, y[:, 0]))
    return to_y - _mean_over_pairs(law, law, _mean_distance) / 2


def student_crps(law: StudentLaw, y: Float[Array, "T 1"]) -> Float[Array, " T"]:
    df = jnp.where(law.df > 0.5, law.df, 1.0)  # the scores mask a case that has none
    return law.scale[0] * student_moments.crps((y[:, 0] - law.loc[0]) / law.scale[0], df)


def overlap(first: Law, second: Law, kernel: Any) -> Array:
    """∫ g g′: for the Dirac or Gaussian kernel, the density at zero of a difference.

    For the CDF it is −E |X − X′| / 2, less infinite terms that cancel in any distance.
    """
    if is_step(kernel):
        return -_mean_over_pairs(first, second, _mean_distance) / 2

    def at_zero(difference: NormalLaw) -> Array:
        if isinstance(kernel, Gaussian):
            difference = difference.blurred(2**0.5 * kernel.bandwidth)
        return difference.density(coordinates(jnp.zeros_like(difference.loc)))

    return _mean_over_pairs(first, second, at_zero)


def gaussian_score(law: Law, y: Array, kernel: Gaussian, reduced: bool) -> Float[Array, " T"]:
    both = 2**0.5 * kernel.bandwidth
    score = overlap(law, law, kernel) - 2 * law.blurred_density(coordinates(y), both)
    return score if reduced else score + jnp.prod(normal.pdf(0 * both) / both)
