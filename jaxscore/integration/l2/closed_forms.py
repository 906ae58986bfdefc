"""L² scores under h = 1: of normals and their mixtures, and any CRPS that a family supplies."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.platforms import on_accelerator
from jaxscore.core.points import coordinates, product, scratch_factor
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw, over_pairs
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.integration.problem import Problem
from jaxscore.kernels import Gaussian
from jaxscore.special import normal
from jaxscore.special.sums import fused_sum, group_size, sum_in_groups


def is_normal(law: Law) -> bool:
    parts = law.groups if isinstance(law, MixtureLaw) else [law]
    return not law.has_atoms and all(isinstance(part, NormalLaw) for part in parts)


def work(p: Problem) -> float:
    if p.kernel._is_step and p.truth is None and not on_accelerator():  # no table is stored
        return p.law.size * max(p.law.size / 16, p.options.observations / 4)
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
    if p.kernel._is_step:
        return _crps(p.law, p.y)
    own = overlap(p.law, p.law, p.kernel)
    both = 2**0.5 * p.kernel.bandwidth
    value = own - 2 * p.law.blurred_density(coordinates(p.y), both)
    return value if p.options.reduced else value + product(normal.pdf(0 * both) / both)


def _crps(law: Any, y: Float[Array, "T 1"]) -> Float[Array, " T"]:
    """Return E|X − y| − E|X − X′| / 2."""
    if not isinstance(law, MixtureLaw):
        return _mean_distance(law, y[:, 0]) - law.scale[0] / math.sqrt(math.pi)
    probs = law.all_probs()
    loc, scale = (
        jnp.concatenate([getattr(group, name)[:, 0] for group in law.groups])
        for name in ("loc", "scale")
    )
    misses = normal.mean_distance(y - loc[None], scale[None])
    return fused_sum(probs[None] * misses, 1) - _spread(probs, loc, scale)


@jax.custom_jvp
def _spread(probs: Array, loc: Array, scale: Array) -> Array:
    """Return E|X − X′| / 2 for a mixture of normals."""
    return fused_sum(probs * _against_components(probs, loc, scale)[0], 0) / 2


@_spread.defjvp
def _spread_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By symmetry, moving both components of every pair is moving the first twice as far."""
    probs, _, scale = primals
    distances, in_loc, in_variance = _against_components(*primals)
    change = distances * tangents[0] + probs * (in_loc * tangents[1])
    change += probs * scale * in_variance * tangents[2]
    return fused_sum(probs * distances, 0) / 2, change.sum()


@partial(jax.jit, inline=True)
def _against_components(probs: Array, loc: Array, scale: Array) -> list[Array]:
    """Return each component's mean distance from the mixture, and two of its derivatives."""

    def terms(weights: Array, other_loc: Array, other_scale: Array) -> list[Array]:
        apart, variance = (
            loc[None] - other_loc[:, None],
            scale[None] ** 2 + other_scale[:, None] ** 2,
        )
        inverse = lax.rsqrt(variance)
        in_loc, in_scale = normal.mean_distance_gradient(apart * inverse)
        distance = apart * in_loc + variance * inverse * in_scale
        return [weights[:, None] * a for a in (distance, in_loc, in_scale * inverse)]

    return sum_in_groups(terms, (probs, loc, scale), group_size(len(probs)))


def distance(p: Problem) -> Array:
    """∫ (g − g*)², or ∫ g² without a truth."""
    own = overlap(p.law, p.law, p.kernel)
    if p.truth is None:
        return own
    return own - 2 * overlap(p.law, p.truth, p.kernel) + overlap(p.truth, p.truth, p.kernel)
