"""The L² scores that have a closed form when there is no weight (h = 1) and no rule.

Two rows of the table are here. `own_crps` covers any family that supplies a formula for its CRPS.
`score` and `divergence` cover normals and their mixtures, under the step, Gaussian or Dirac kernel.

Expanding the square gives ∫ g² − 2 ∫ g w + ∫ w². Each term is bilinear in two laws, so for mixtures
it is a mean over pairs of components. For one pair, the term depends only on the law of the
difference X − X′, which is normal again. See `overlap`.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.points import coordinates, product, scratch_factor
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw, over_pairs
from jaxscore.forecasts.normal import NormalLaw, is_normal_or_mixture
from jaxscore.runtime.operations import fused_sum, group_size, sum_in_groups
from jaxscore.smoothing import GaussianSmoother, Smoother
from jaxscore.special import normal

_Components = tuple[Array, Array, Array]  # a mixture's probabilities, locations and scales


def covers(problem: L2Problem) -> bool:
    """Return whether the laws are normals or mixtures of normals, and h = 1.

    A divergence in one or two variables is left to the tiles, which suffer less from cancellation.
    """
    has_formula = problem.kernel.is_step or problem.is_of_a_density
    is_stable = problem.truth is None or problem.dim > 2
    are_normal = all(map(is_normal_or_mixture, problem.laws))
    return has_formula and is_stable and problem.is_unweighted and are_normal


def has_own_crps(problem: L2Problem) -> bool:
    return problem.kernel.is_step and problem.is_unweighted and problem.law.crps is not None


def table_scratch(problem: L2Problem) -> float:
    """Return the memory of a table over all pairs of components, and over the observations."""
    size, dim = problem.law.size, problem.dim
    return size * (size * dim + problem.observations) * scratch_factor(dim)


def cpu_scratch(problem: L2Problem) -> float:
    """Return the memory on a CPU, where the CRPS stores no table of the components."""
    if not problem.kernel.is_step or problem.truth is not None:
        return table_scratch(problem)
    return problem.law.size * max(problem.law.size / 16, problem.observations / 4)


def own_scratch(problem: L2Problem) -> float:
    """Return the memory of a family's own formula.

    A formula with no loop fuses into one pass. Blocks would only add copies, so it asks for little.
    """
    return problem.observations * (problem.law.size if problem.law.size > 1 else 1 / 64)


def own_crps(problem: L2Problem) -> Float[Array, " T"]:
    """Return the CRPS by the family's own formula."""
    assert problem.law.crps is not None
    return problem.law.crps(problem.y[:, 0])


def _mean_distance(law: NormalLaw, point: Array | float = 0.0) -> Array:
    """Return E|X − point| for a normal X in one variable."""
    return normal.mean_distance(point - law.loc[0], law.scale[0])


def overlap(first: Law, second: Law, kernel: Smoother) -> Array:
    """Return ∫ g g′, where g and g′ are the two laws after smoothing by the kernel.

    For the Dirac kernel this is the density of X − X′ at zero, and the Gaussian kernel adds its
    noise to both X and X′. For the step kernel it is −E|X − X′| / 2, apart from infinite terms that
    cancel in any score or divergence.
    """

    def of_pair(one: NormalLaw, other: NormalLaw) -> Array:
        difference = one.minus(other)
        if kernel.is_step:
            return -_mean_distance(difference) / 2
        if isinstance(kernel, GaussianSmoother):
            difference = difference.blurred(2**0.5 * kernel.bandwidth)
        return difference.density(coordinates(jnp.zeros_like(difference.loc)))

    return over_pairs(first, second, of_pair, first.dim**2)


def score(problem: L2Problem[Law, GaussianSmoother]) -> Float[Array, " T"]:
    """Return the CRPS, or the score ∫ g² − 2 ∫ g w + ∫ w² under a Gaussian kernel."""
    if problem.kernel.is_step:
        return _crps(problem.law, problem.y)
    own = overlap(problem.law, problem.law, problem.kernel)
    width = 2**0.5 * problem.kernel.bandwidth  # that of the kernel convolved with itself
    value = own - 2 * problem.law.blurred_density(coordinates(problem.y), width)
    return value if problem.reduced else value + product(normal.pdf(0 * width) / width)


def _crps(law: Law, y: Float[Array, "T 1"]) -> Float[Array, " T"]:
    """Return E|X − y| − E|X − X′| / 2."""
    if isinstance(law, NormalLaw):
        return _mean_distance(law, y[:, 0]) - law.scale[0] / math.sqrt(math.pi)
    assert isinstance(law, MixtureLaw)
    # `covers` admits only normal components, so this drops none and just narrows their type.
    probs, groups = law.all_probs(), [one for one in law.groups if isinstance(one, NormalLaw)]
    loc = jnp.concatenate([group.loc[:, 0] for group in groups])
    scale = jnp.concatenate([group.scale[:, 0] for group in groups])
    misses = normal.mean_distance(y - loc[None], scale[None])
    return fused_sum(probs[None] * misses, 1) - _spread(probs, loc, scale)


@jax.custom_jvp
def _spread(probs: Array, loc: Array, scale: Array) -> Array:
    """Return E|X − X′| / 2 for a mixture of normals."""
    return fused_sum(probs * _against_components(probs, loc, scale)[0], 0) / 2


@_spread.defjvp
def _spread_jvp(primals: _Components, tangents: _Components) -> tuple[Array, Array]:
    """Return the spread and its change, which by symmetry is twice that due to X alone."""
    probs, _, scale = primals
    distances, in_loc, in_variance = _against_components(*primals)
    change = distances * tangents[0] + probs * (in_loc * tangents[1])
    change += probs * scale * in_variance * tangents[2]
    return fused_sum(probs * distances, 0) / 2, change.sum()


@partial(jax.jit, inline=True)
def _against_components(probs: Array, loc: Array, scale: Array) -> list[Array]:
    """Return each component's mean distance from the mixture, and two of its derivatives.

    The derivatives are in the component's location, and in half of its variance.
    """

    def terms(weights: Array, other_loc: Array, other_scale: Array) -> list[Array]:
        apart = loc[None] - other_loc[:, None]
        variance = scale[None] ** 2 + other_scale[:, None] ** 2
        inverse = lax.rsqrt(variance)
        in_loc, in_scale = normal.mean_distance_gradient(apart * inverse)
        distance = apart * in_loc + variance * inverse * in_scale
        return [weights[:, None] * a for a in (distance, in_loc, in_scale * inverse)]

    return sum_in_groups(terms, (probs, loc, scale), group_size(len(probs)))


def divergence(problem: L2Problem) -> Array:
    """Return ∫ (g − g*)², or ∫ g² if there is no truth."""
    law, truth, kernel = problem.law, problem.truth, problem.kernel
    own = overlap(law, law, kernel)
    if truth is None:
        return own
    return own - 2 * overlap(law, truth, kernel) + overlap(truth, truth, kernel)
