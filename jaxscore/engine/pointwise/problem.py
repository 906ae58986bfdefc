"""The inputs of the scores that need no integral.

The log score and the scores of moments need only a law and y, so they are plain `ForecastProblem`s.
"""

from jaxtyping import Array, Float

from jaxscore.core.pytree import pytree, static
from jaxscore.engine.levels import Levels
from jaxscore.engine.problem import ForecastProblem, Problem


@pytree
class QuantileProblem(ForecastProblem):
    """A score of a forecast's quantiles, or of the quantiles of its projections."""

    levels: Levels  # (L,)
    directions: Float[Array, "K d"]  # to project on; None for a univariate forecast's own quantiles

    @property
    def level_count(self) -> int:
        return self.levels.level.shape[-1]


@pytree
class EventProblem(ForecastProblem):
    """The probability of the event X ≤ t, where `y` holds the thresholds t."""

    fair: float = static()


@pytree
class NormalsProblem(Problem):
    """The log score of a batch of normals that each have a Cholesky factor and one observation."""

    factor: Float[Array, "T d d"]
    residual: Float[Array, "T d"]  # y − loc


@pytree
class LowRankProblem(Problem):
    """The log score of a batch of low-rank normals. The leading axes of its arrays broadcast."""

    factor: Float[Array, "... d k"]
    scale: Float[Array, "... d"]
    residual: Float[Array, "... d"]  # y − loc
