"""The step from a call of the centred MCRPS to its problem."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import Shape, cast, masked
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import is_unrolled
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.call import Batch, Call
from jaxscore.engine.centred import methods
from jaxscore.engine.centred.kernel import CentredKernel
from jaxscore.engine.centred.problem import CentredOfEnsembles, CentredProblem
from jaxscore.engine.ensembles.problem import has_paired_ensembles
from jaxscore.engine.inputs import is_variable_weight
from jaxscore.engine.problem import ForecastProblem
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Law, with_draws
from jaxscore.weights._families import Weight
from jaxscore.weights._measures import Product

_CHOOSES_THE_SCORE = (
    "interaction chooses the score, so it cannot be trained and has no derivative. Wrap it in "
    "jax.lax.stop_gradient."
)


@pytree
class CentredCall(Call):
    """The settings of the centred MCRPS."""

    interaction: Array
    rule: rules.MonteCarlo | rules.Sobol | None
    fair: float = static()
    reduced: bool = static()

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        return with_draws(law), valid

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[CentredProblem, Array]:
        assert weight is not None
        measure, valid = weight._measure(math.prod(event_shape), dtype)
        assert isinstance(measure, Product)
        factors = measure.factors
        if is_unrolled(factors):
            factors = jax.tree.map(lambda *fields: jnp.stack(fields), *factors)
        interaction = forbid_derivative(cast(self.interaction, dtype), _CHOOSES_THE_SCORE)
        allowed = is_variable_weight(interaction)
        # The methods divide by γ. This floor is too small to change a digit of the score.
        interaction = jnp.maximum(jnp.where(allowed, interaction, 0.0), jnp.finfo(dtype).eps ** 2)
        kernel = CentredKernel(interaction, self.reduced)
        settings = {"factors": factors, "kernel": kernel, "rule": self.rule, "fair": self.fair}
        return CentredProblem.of(methods.METHODS, event_shape, **settings), valid & allowed

    def compute(self, batch: Batch) -> Array:
        if not has_paired_ensembles(batch) or batch.weight_per_case is not None:
            return self.score_each_forecast(batch)
        general, valid = self.pose(batch.event_shape, batch.weight, batch.dtype)
        problem = CentredOfEnsembles.from_batch(methods.FOR_ENSEMBLES, self, batch)
        problem = problem.replace(factors=general.factors, kernel=general.kernel)
        return masked(problem.solve_batch(batch), valid)
