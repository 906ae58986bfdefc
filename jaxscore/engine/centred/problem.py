"""The inputs of the centred MCRPS. Every result has shape (T,)."""

from jaxscore.core.pytree import pytree, static
from jaxscore.engine.centred.kernel import CentredKernel
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.engine.problem import Draws, ForecastProblem, LawT
from jaxscore.weights._factors import Factor


@pytree
class CentredProblem(ForecastProblem[LawT]):
    """The centred MCRPS of one forecast."""

    factors: Factor  # of the weight, with fields of shape (d,)
    kernel: CentredKernel
    rule: Draws | None
    fair: float = static()


@pytree
class CentredOfEnsembles(EnsembleProblem):
    """The centred MCRPS of a batch of ensembles."""

    factors: Factor
    kernel: CentredKernel
