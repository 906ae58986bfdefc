"""The step from a call for the probability integral transform (PIT) to its problem."""

from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.call import Batch, Call
from jaxscore.engine.ensembles.problem import EnsembleProblem, has_paired_ensembles
from jaxscore.engine.pit import methods
from jaxscore.engine.pit.problem import PitProblem
from jaxscore.engine.problem import ForecastProblem
from jaxscore.engine.quadrature.surface import for_kernel
from jaxscore.engine.tails import finite_cases
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.smoothing import Smoother
from jaxscore.weights._families import Weight


@pytree
class PitCall(Call):
    """The settings of a PIT."""

    kernel: Smoother
    pooled: bool = static()

    @property
    def mirrored(self) -> bool:
        return self.kernel.upper

    def check(self, batch: Batch) -> list[Array | bool]:
        return [finite_cases(batch.forecast, self.kernel, None, None, squared=False)]

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[PitProblem, Array | bool]:
        kernel, valid = self.kernel.unreflected().resolved(event_shape, dtype)
        return PitProblem.of(methods.METHODS, event_shape, kernel=kernel, pooled=self.pooled), valid

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        needs_only_cdf = isinstance(law, UnivariateLaw) and self.kernel.is_monotone
        return law if needs_only_cdf else for_kernel(law, self.kernel), valid

    def compute(self, batch: Batch) -> Array:
        if has_paired_ensembles(batch) and self.pooled and self.kernel.is_monotone:
            problem = EnsembleProblem.from_batch(methods.FOR_ENSEMBLES, self, batch)
            if problem.is_covered():
                return problem.solve_batch(batch)
        return self.score_each_forecast(batch)
