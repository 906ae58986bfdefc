"""The log score of any forecast, from its log density."""

from jaxtyping import Array, Float

from jaxscore.core.points import coordinates, scratch_factor
from jaxscore.engine.problem import ForecastProblem
from jaxscore.forecasts.law import with_log_prob
from jaxscore.runtime.batches import map_blocks


def log_score(problem: ForecastProblem) -> Float[Array, " T"]:
    """Return −log f(y) for each observation."""
    law = with_log_prob(problem.law)
    work, y = law.size * scratch_factor(problem.dim), problem.y
    return -map_blocks(lambda z: law.log_density(coordinates(z)), y, work, recompute=law.size > 1)
