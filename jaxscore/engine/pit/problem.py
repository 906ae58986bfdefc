"""The inputs of a probability integral transform (PIT)."""

from jaxscore.core.pytree import pytree, static
from jaxscore.engine.problem import ForecastProblem, LawT
from jaxscore.smoothing import Smoother


@pytree
class PitProblem(ForecastProblem[LawT]):
    """One forecast's PIT. The result has shape (T, 2), with the two ends on the last axis."""

    kernel: Smoother
    pooled: bool = static()  # whether an ensemble counts y as one more member
