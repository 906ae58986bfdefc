"""The step from a call of a level-set score or divergence to its problem."""

from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, masked
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.call import Batch
from jaxscore.engine.inputs import with_usable_levels
from jaxscore.engine.level_sets import methods, rays
from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.problem import ForecastProblem
from jaxscore.engine.quadrature.call import IntegralCall
from jaxscore.region import Region
from jaxscore.weights._families import Weight


@pytree
class LevelSetCall(IntegralCall):
    """The settings of a level-set score. Its levels may differ by case, so are in the batch."""

    squares_g = False

    one_level: bool = static()  # whether the result drops its axis of levels
    region: Region | None = None

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[LevelSetProblem, Array]:
        problem = LevelSetProblem.of(methods.METHODS, event_shape, region=self.region)
        return self.with_settings(problem.replace(mirrored=self.mirrored), weight, dtype)

    def recomputes(self, problem: ForecastProblem) -> bool:
        """Avoid searching the rays twice, since their method stores only its gradients."""
        assert isinstance(problem, LevelSetProblem)
        has_own_rays = rays.covers(problem) and not (rays.can_share(problem) or self.is_divergence)
        return super().recomputes(problem) and not has_own_rays

    def compute(self, batch: Batch) -> Array:
        batch, valid = with_usable_levels(batch, self.kernel)
        if self.region is not None:  # its score is linear in the level, so a band changes nothing
            batch = batch.with_levels(batch.per_case["levels"]._replace(band=None))
        value = masked(self.score_each_forecast(batch), valid)
        return value[..., 0] if self.one_level else value
