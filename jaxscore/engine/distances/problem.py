"""The inputs of the energy and variogram scores. Every result has shape (T,)."""

from jaxtyping import Array, Float

from jaxscore.core.pytree import pytree, static
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.engine.problem import Draws, ForecastProblem, LawT
from jaxscore.weights._measures import Product


@pytree
class EnergyProblem(ForecastProblem[LawT]):
    """The energy score of one forecast."""

    measure: Product  # each variable is measured by the mass of its factor of this weight
    variable_weights: Float[Array, " d"] | None
    rule: Draws | None
    fair: float = static()
    exponent: float = static()


@pytree
class EnergyOfEnsembles(EnsembleProblem):
    """The energy score of a batch of ensembles."""

    exponent: float = static()


@pytree
class VariogramProblem(ForecastProblem[LawT]):
    """The variogram score of one forecast."""

    pair_weights: Float[Array, "d d"] | None
    rule: Draws | None
    order: float = static()
    fair: float = static()


@pytree
class VariogramOfEnsembles(EnsembleProblem):
    """The variogram score of a batch of ensembles."""

    pair_weights: Float[Array, "d d"] | None
    order: float = static()
