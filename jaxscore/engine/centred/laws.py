"""The centred MCRPS of one forecast of any family, against all its observations.

The forecast's centre is the anchor of `kernel.py`, so that the term in two draws is computed once.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.derivatives import once_differentiable
from jaxscore.core.points import stacked
from jaxscore.engine.centred.kernel import CentredKernel, Located, centred, mass_between
from jaxscore.engine.centred.problem import CentredProblem
from jaxscore.engine.ensembles import pair_sums
from jaxscore.engine.ensembles.fair import pair_divisor
from jaxscore.engine.paired_draws import mean_of_three_terms
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.sampled import SCORE_DRAWS
from jaxscore.runtime.batches import map_items

draws_scratch = per_observation(lambda problem: SCORE_DRAWS * problem.law.size * problem.dim)


def members_scratch(problem: CentredProblem) -> int:
    count = problem.law.size
    return max(
        pair_sums.work(count, problem.dim, False), count * problem.dim * problem.observations
    )


def guard_draws(problem: CentredProblem) -> CentredProblem:
    return once_differentiable(
        problem,
        "The centred MCRPS of a distribution is a mean over draws, with kinks that hide its "
        "second derivative. Use a first-order method, or js.energy_score.",
    )


def _anchored(problem: CentredProblem) -> tuple[Law, Callable[[Array], Located], Located, Array]:
    """Return the law of X less its centre, a function that locates its draws, y, and the norm."""
    origin, kernel = lax.stop_gradient(problem.law.centre()), problem.kernel
    factors, zero = problem.factors.shifted(origin), jnp.zeros_like(origin)
    anchor = centred(factors, zero)

    def locate(x: Array) -> Located:
        return kernel.located(anchor[None], mass_between(factors, zero, x))

    return (
        problem.law.shifted(origin),
        locate,
        locate(problem.y - origin[None]),
        kernel.norm(anchor),
    )


def _of_y_alone(kernel: CentredKernel, y: Located, norm: Array) -> Array | float:
    return 0.0 if kernel.reduced else kernel.of_log_ratio(y.growth, norm)


def _of_columns(setting: tuple[CentredKernel, Array], first: Located, second: Located) -> Array:
    """Return `between` for points whose variables are on the first axis."""
    points = (a._replace(offset=jnp.moveaxis(a.offset, 0, -1)) for a in (first, second))
    return setting[0].between(next(points), next(points), setting[1])


def of_members(problem: CentredProblem[DiscreteLaw]) -> Float[Array, " T"]:
    """Return the exact score of one ensemble."""
    (law, locate, y, norm), kernel, fair = _anchored(problem), problem.kernel, problem.fair
    assert isinstance(law, DiscreteLaw)
    x, probs = locate(law.points), law.probs
    columns = x._replace(offset=x.offset.T)
    pairs = pair_sums.over_distinct_pairs(_of_columns, (kernel, norm), columns, probs)
    pairs /= pair_divisor(probs, fair)
    if fair < 1:
        pairs += (1 - fair) * (probs**2 * kernel.of_log_ratio(x.growth, norm)).sum()

    def with_members(one: Located) -> Array:
        return (probs * kernel.between(x, jax.tree.map(lambda a: a[None], one), norm)).sum()

    with_y = map_items(with_members, y, x.offset.size, recompute=True)
    return pairs - 2 * with_y + _of_y_alone(kernel, y, norm)


def of_draws(problem: CentredProblem) -> Float[Array, " T"]:
    """Return the score from two independent sets of draws, X and X′."""
    (law, locate, y, norm), kernel = _anchored(problem), problem.kernel

    def between(draws: Located, other: Located) -> Array:
        missing = range(draws.growth.ndim - other.growth.ndim)
        return kernel.between(
            draws, jax.tree.map(lambda a: lax.expand_dims(a, missing), other), norm
        )

    return _of_y_alone(kernel, y, norm) - mean_of_three_terms(
        law,
        problem.rule,
        y,
        transform=lambda points: locate(stacked(points)),
        term=between,
        axis=0,
        work=problem.dim,
    )
