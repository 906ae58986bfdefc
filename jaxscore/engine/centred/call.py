"""The step from a call of the centred MCRPS to its problem."""

import math

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, cast, is_non_negative, masked
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import is_unrolled
from jaxscore.core.pytree import pytree, stack_trees, static
from jaxscore.engine.call import Batch, DrawingCall
from jaxscore.engine.centred import methods
from jaxscore.engine.centred.kernel import CentredKernel
from jaxscore.engine.centred.problem import CentredOfEnsembles, CentredProblem
from jaxscore.engine.ensembles.problem import has_paired_ensembles
from jaxscore.engine.problem import Draws
from jaxscore.weights._families import Weight
from jaxscore.weights._measures import Product

_CHOOSES_THE_SCORE = (
    "interaction chooses the score, so it cannot be trained and has no derivative. Wrap it in "
    "jax.lax.stop_gradient."
)


@pytree
class CentredCall(DrawingCall):
    """The settings of the centred MCRPS."""

    interaction: Array
    rule: Draws | None
    fair: float = static()
    reduced: bool = static()

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[CentredProblem, Array]:
        assert weight is not None
        measure, valid = weight._measure(math.prod(event_shape), dtype)
        assert isinstance(measure, Product)
        factors = measure.factors
        if is_unrolled(factors):
            factors = stack_trees(factors)
        interaction = forbid_derivative(cast(self.interaction, dtype), _CHOOSES_THE_SCORE)
        allowed = is_non_negative(interaction)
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
