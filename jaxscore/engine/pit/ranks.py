"""The PIT as the rank of g(y) among the values of g at members or at draws."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxscore.core.arrays import epsilon, masked, open_interval
from jaxscore.engine.ensembles import counts
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.engine.pit.problem import PitProblem
from jaxscore.engine.problem import per_observation
from jaxscore.engine.quadrature.surface import surface_of
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import map_items
from jaxscore.smoothing import Smoother
from jaxscore.special.sobol import fixed_uniforms

DRAWS, _DRAWS_IF_COSTLY = 2**19, 2**15  # the second is used if g is costly to evaluate
_MOST_COMPARED = 32  # observations to compare with every draw; for more, the draws are sorted

members_scratch = per_observation(lambda problem: problem.law.size**2)


def by_counts(problem: EnsembleProblem, scratch: float) -> Float[Array, "T 2"]:
    """Return the pooled PIT of a batch of small, equally weighted, univariate ensembles."""
    below, tied = counts.below_and_tied(problem)
    return jnp.stack([below, below + tied + 1], 1) / (problem.count + 1)


def of_members(problem: PitProblem[DiscreteLaw]) -> Float[Array, "T 2"]:
    """Return the PIT among an ensemble's members. A pooled y joins them, and so changes g."""
    law = problem.law
    if not problem.pooled:
        return _rank_among(law, problem)
    weights = jnp.append(law.weights, (law.weights * law.probs).sum())

    def with_y(y: Array) -> Array:
        pool = DiscreteLaw(jnp.concatenate([law.points, y[None]]), weights)
        g = surface_of(pool, problem.kernel)(pool.points)
        return _mass_below_and_up_to(g, pool.probs, g[-1:])[0]

    return map_items(with_y, problem.y, law.size**2)


def of_draws(problem: PitProblem) -> Float[Array, "T 2"]:
    """Return the PIT among fixed quasi-random draws from the forecast."""
    return _rank_among(tail_draws(problem.law, problem.kernel, problem.y.dtype), problem)


def tail_draws(law: Law, kernel: Smoother, dtype: jnp.dtype) -> DiscreteLaw:
    """Return weighted draws from the law, more of which reach its tails than plain draws would.

    The outer level sets lie in the tails. Normal scores are stretched to reach them, and importance
    weights undo the stretch.
    """
    count = DRAWS if kernel.work(law) < 256 else _DRAWS_IF_COSTLY
    # The barrier stops XLA from folding these constants, which it does slowly.
    u = jax.lax.optimization_barrier(fixed_uniforms(count, law.uniforms, dtype))
    scores, stretch = ndtri(u), 1 + 1 / (1 + law.uniforms)
    weights = jnp.exp((1 - stretch**2) / 2 * (scores**2).sum(1))
    return DiscreteLaw(law.from_uniform(open_interval(ndtr(stretch * scores))), weights)


def _rank_among(sample: DiscreteLaw, problem: PitProblem) -> Array:
    g = surface_of(problem.law, problem.kernel)
    return _mass_below_and_up_to(g(sample.points), sample.probs, g(problem.y))


def _mass_below_and_up_to(g: Array, probs: Array, observed: Array) -> Array:
    """Return P(g < observed) and P(g ≤ observed). Values that differ only by rounding are tied."""
    slack = 16 * epsilon(g) * jnp.abs(observed)
    low, high = observed - slack, observed + slack
    if len(observed) <= _MOST_COMPARED:
        sides = g[None] < low[:, None], g[None] <= high[:, None]
        ends = [jnp.where(side, probs[None], 0.0).sum(1) for side in sides]
    else:
        g, probs = jax.lax.sort((g, probs), num_keys=1)
        reached = jnp.cumulative_sum(probs, include_initial=True)
        ends = [reached[jnp.searchsorted(g, *end)] for end in ((low, "left"), (high, "right"))]
    return masked(jnp.minimum(jnp.stack(ends, 1), 1), ~jnp.isnan(g).any(), ~jnp.isnan(low)[:, None])
