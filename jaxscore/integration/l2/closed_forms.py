"""L² scores under h = 1: of normals and their mixtures, and any CRPS that a family supplies."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import coordinates, product, scratch_factor
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw, over_components, over_pairs
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration.problem import Problem
from jaxscore.kernels import Gaussian
from jaxscore.special import normal


def is_normal(law: Law) -> bool:
    parts = law.groups if isinstance(law, MixtureLaw) else [law]
    return not law.has_atoms and all(isinstance(part, NormalLaw) for part in parts)


def work(p: Problem) -> int:
    return p.law.size * (p.law.size * p.dim + p.options.observations) * scratch_factor(p.dim)


def own_work(p: Problem) -> float:
    """A formula with no loop fuses into one pass, which blocks would only add copies to."""
    return p.options.observations * (p.law.size if p.law.size > 1 else 1 / 64)


def own_crps(p: Problem) -> Float[Array, " T"]:
    assert p.law.crps is not None
    return p.law.crps(p.y[:, 0])


def _mean_distance(law: NormalLaw, point: Array | float = 0.0) -> Array:
    return normal.mean_distance(point - law.loc[0], law.scale[0])


def overlap(first: Law, second: Law, kernel: Any) -> Array:
    """∫ g g′: for the Dirac or Gaussian kernel, the density at zero of a difference.

    For the CDF it is −E |X − X′| / 2, less infinite terms that cancel in any distance.
    """

    def of_pair(one: NormalLaw, other: NormalLaw) -> Array:
        difference = one.minus(other)
        if kernel._is_step:
            return -_mean_distance(difference) / 2
        if isinstance(kernel, Gaussian):
            difference = difference.blurred(2**0.5 * kernel.bandwidth)
        return difference.density(coordinates(jnp.zeros_like(difference.loc)))

    return over_pairs(first, second, of_pair, first.dim**2)


def score(p: Problem) -> Float[Array, " T"]:
    """∫ g² − 2 ∫ g w + ∫ w², each a mean over components of a normal formula."""
    own = overlap(p.law, p.law, p.kernel)
    if p.kernel._is_step:
        return own + over_components(p.law, lambda one: _mean_distance(one, p.y[:, 0]))
    both = 2**0.5 * p.kernel.bandwidth
    value = own - 2 * p.law.blurred_density(coordinates(p.y), both)
    return value if p.options.reduced else value + product(normal.pdf(0 * both) / both)


def distance(p: Problem) -> Array:
    """∫ (g − g*)², or ∫ g² without a truth."""
    own = overlap(p.law, p.law, p.kernel)
    if p.truth is None:
        return own
    return own - 2 * overlap(p.law, p.truth, p.kernel) + overlap(p.truth, p.truth, p.kernel)
