"""The probability F(t) that a forecast gives to the event X ≤ t, for the Brier score."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import coordinates
from jaxscore.engine.ensembles import counts
from jaxscore.engine.ensembles.fair import fair_excess
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.engine.pointwise.problem import EventProblem
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.law import for_cdf
from jaxscore.runtime.batches import map_blocks
from jaxscore.smoothing import STEP

scratch = per_observation(lambda problem: problem.law.work(0))


def probability(problem: EventProblem) -> Float[Array, "T 2"]:
    """Return F at each threshold, and the amount that the fair score subtracts from F²."""
    law, points = for_cdf(problem.law, problem.y)
    fair = problem.fair

    def at(z: Array) -> Array:
        value = law.lower_moment(coordinates(z), 0)
        excess = fair_excess(law, STEP, coordinates(z), fair, False) if fair else 0 * value
        return jnp.stack([value, excess], 1)

    return map_blocks(at, points, law.work(0), recompute=law.work(0) > 1)


def by_counts(problem: EnsembleProblem, scratch: float) -> Float[Array, "T 2"]:
    """Return the same as `probability`, for a batch of small, equally weighted ensembles."""
    value = jnp.add(*counts.below_and_tied(problem)) / problem.count
    bias = problem.options.fair / max(problem.count - 1, 1) * value * (1 - value)
    return jnp.stack([value, bias], 1)
