"""The exact energy score of one normal or mixture of normals, against all its observations.

X − y is normal for each component, and so is X − X′ for each pair of components. The score is
therefore a sum of terms E‖Z‖^β of normal vectors Z, which `norm_moments.py` computes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core import covariance
from jaxscore.engine.distances.norm_moments import Dense, LowRank, node_count
from jaxscore.engine.distances.problem import EnergyProblem
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.low_rank import LowRankLaw
from jaxscore.forecasts.mixture_law import MixtureLaw, groups_of
from jaxscore.forecasts.normal import NormalLaw, is_normal_or_mixture
from jaxscore.runtime.batches import block_size, map_items
from jaxscore.special.powers import square_root

T = TypeVar("T")

_MOST_KEPT = 16  # terms per forecast whose d × d gradients reverse mode may store


def covers(problem: EnergyProblem) -> bool:
    return problem.rule is None and problem.measure.is_flat and is_normal_or_mixture(problem.law)


def _rank(law: Law) -> int | None:
    """Return the greatest rank among the components, or None if any has a full covariance."""
    groups = groups_of(law)
    ranks = [one.loadings.shape[-1] for one in groups if isinstance(one, LowRankLaw)]
    return max(ranks) if len(ranks) == len(groups) else None


def _term_count(problem: EnergyProblem) -> int:
    count = problem.law.size
    return count * problem.observations + count * (count + 1) // 2


def _term_work(problem: EnergyProblem) -> int:
    rank, nodes = _rank(problem.law), node_count(problem.y)
    return problem.dim * max(nodes, problem.dim if rank is None else (rank + 1) ** 2)


def scratch(problem: EnergyProblem) -> int:
    return _term_count(problem) * _term_work(problem)


def keeps_little(problem: EnergyProblem) -> bool:
    """Return whether reverse mode stores little more than the forecast's own parameters."""
    return covers(problem) and _rank(problem.law) is None and _term_count(problem) <= _MOST_KEPT


class _Spread(NamedTuple):
    """A covariance, divided by the square of a `size` so that no entry overflows or underflows."""

    size: Array  # carries no gradient
    cov: Dense | LowRank


def _spread_of(law: NormalLaw, roots: Array, rank: int | None) -> _Spread:
    """Return the covariance of `roots` × X, in the form of low rank if `rank` is given."""

    def size_of(*parts: Array) -> Array:
        largest = jnp.stack([jnp.abs(lax.stop_gradient(part)).max() for part in parts]).max()
        return jnp.maximum(largest, jnp.finfo(roots.dtype).tiny)

    if isinstance(law, LowRankLaw) and rank is not None:
        loadings, noise = roots[:, None] * law.loadings, roots * law.noise
        size, padding = size_of(loadings, noise), ((0, 0), (0, rank - loadings.shape[1]))
        return _Spread(size, LowRank(jnp.pad(loadings / size, padding), (noise / size) ** 2))
    if law.cholesky is not None:
        size = size_of(lower := roots[:, None] * law.cholesky)
        return _Spread(size, Dense(covariance.squared(lower / size)))
    size = size_of(scale := roots * law.scale)
    return _Spread(size, Dense(law.correlation * jnp.outer(scale / size, scale / size)))


def _moments(spread: _Spread, exponent: float) -> Callable[[Array, Array], Array]:
    """Return E‖Z‖^β as a function of r and m, where Z has mean m and r² times this covariance."""
    moment, trace = spread.cov.moments(exponent), lax.stop_gradient(spread.cov.trace())

    def of_any_size(ratio: Array, mean: Array) -> Array:
        fixed = lax.stop_gradient(mean)
        unit = jnp.maximum(spread.size, jnp.abs(fixed).max())
        ratio *= spread.size / unit
        square = ratio**2 * trace + ((fixed / unit) ** 2).sum()
        root = jnp.sqrt(jnp.where(square > 0, square, 1.0))  # Z is zero if no variable has weight
        value = moment(ratio / root, mean / unit / root)
        return jnp.where(square > 0, (unit * root) ** exponent, 0.0) * value

    return of_any_size


def _each(fn: Callable[[T], Array], items: T, work: int) -> Array:
    """Return `map_items`. Reverse mode stores the intermediates only if they fit in one block."""
    count = len(jax.tree.leaves(items)[0])
    return map_items(fn, items, work, recompute=block_size(count, work) < count)


def score(problem: EnergyProblem) -> Float[Array, " T"]:
    """Return E‖X − y‖^β − E‖X − X′‖^β / 2 at each observation."""
    law, y, v, work = problem.law, problem.y, problem.variable_weights, _term_work(problem)
    roots = jnp.ones_like(y[0]) if v is None else square_root(v)

    def component(one: Law) -> tuple[Array, _Spread]:
        assert isinstance(one, NormalLaw)
        return one.loc, _spread_of(one, roots, _rank(law))

    def own_terms(one: tuple[Array, _Spread]) -> Array:
        """Return a component's term with each observation, and then its term with itself."""
        loc, spread = one
        means = jnp.vstack([roots[None] * (loc[None] - y), jnp.zeros_like(loc)])
        ratios = jnp.ones(len(means), y.dtype).at[-1].set(math.sqrt(2))
        moment = _moments(spread, problem.exponent)
        return _each(lambda term: moment(*term), (ratios, means), work)

    if not isinstance(law, MixtureLaw):
        terms = own_terms(component(law))
        return terms[:-1] - terms[-1] / 2
    groups, probs = map(jax.vmap(component), law.groups), law.all_probs()
    components = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *groups)
    terms = probs[:, None] * _each(own_terms, components, work * (len(y) + 1))
    own = terms[:, :-1].sum(0) - (probs * terms[:, -1]).sum() / 2
    if (count := len(probs)) == 1:
        return own
    locs, spreads = components
    of_pair = partial(_term_of_pair, problem.exponent, roots, (probs, locs, spreads))
    return own - _each(of_pair, jnp.arange(count * (count - 1) // 2), 4 * work).sum()


def _term_of_pair(
    exponent: float, roots: Array, components: tuple[Array, Array, _Spread], index: Array
) -> Array:
    """Return p p′ E‖X − X′‖^β for one pair of different components.

    The K (K − 1) / 2 indices pair each component with the next in cyclic order, then with the one
    after that, and so on, which reaches every pair once.
    """
    count = len(components[0])
    places = index % count, (index + index // count + 1) % count
    (p, loc, one), (q, other_loc, other) = (
        jax.tree.map(lambda leaf, k=k: leaf[k], components) for k in places
    )
    size = jnp.maximum(one.size, other.size)
    cov = one.cov.scaled(one.size / size).plus(other.cov.scaled(other.size / size))
    moment = _moments(_Spread(size, cov), exponent)
    return p * q * moment(jnp.ones_like(size), roots * (loc - other_loc))
