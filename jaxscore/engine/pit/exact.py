"""The PIT in closed form, for a univariate forecast and for an elliptical density."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import above_zero
from jaxscore.core.points import coordinates
from jaxscore.engine.pit.problem import PitProblem
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.runtime.batches import map_blocks

ellipse_scratch = per_observation(lambda problem: 16 * problem.law.size)


def is_on_the_line(problem: PitProblem) -> bool:
    return problem.dim == 1 and problem.kernel.is_monotone


def has_ellipses(problem: PitProblem) -> bool:
    return isinstance(problem.law, EllipticalLaw) and problem.kernel.is_pointwise


def on_the_line(problem: PitProblem) -> Float[Array, "T 2"]:
    """Return F just below y and at y. That is the PIT of any g that increases with z."""

    def at(y: Array) -> Array:
        value = problem.law.lower_moment((y,), 0)
        return jnp.stack([value - jnp.exp(problem.law.log_mass(y)), value], 1)

    ends = jnp.clip(map_blocks(at, problem.y[:, 0], problem.law.work(0)), 0, 1)
    if not isinstance(problem.law, DiscreteLaw):
        return ends
    # If y is pooled with the members, its weight is the weighted mean of the members' weights.
    own = (problem.law.probs**2).sum() * float(problem.pooled)
    return ends.at[:, 1].add(own) / (1 + own)


def of_ellipse(problem: PitProblem[EllipticalLaw]) -> Float[Array, "T 2"]:
    """Return the probability of a greater Mahalanobis distance than y's, so of a lower density."""
    law = problem.law
    square = above_zero(jnp.minimum(law.mahalanobis(coordinates(problem.y))[0], 1e30))
    return jnp.stack([jnp.exp(law.log_tails_of_distance(square)[1])] * 2, 1)
