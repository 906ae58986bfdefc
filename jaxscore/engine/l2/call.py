"""The step from a call of an L² score or divergence to its problem."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, masked
from jaxscore.core.host import sorted_copy
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.engine.call import Batch
from jaxscore.engine.ensembles.problem import has_paired_ensembles, has_sharded_ensembles
from jaxscore.engine.l2 import closed_forms, methods
from jaxscore.engine.l2.ensemble_crps import FEWEST_SORTED
from jaxscore.engine.l2.problem import CrpsOfEnsembles, L2Problem
from jaxscore.engine.problem import ForecastProblem
from jaxscore.engine.quadrature.call import IntegralCall
from jaxscore.forecasts.ensemble import Ensemble
from jaxscore.runtime.eager import is_eager_on_cpu
from jaxscore.weights._families import Density, Weight


@pytree
class L2Call(IntegralCall):
    """The settings of an L² score. `prepare` fills in those that follow `fair`."""

    squares_g = True

    fair: float = static(default=0.0)
    is_sorted: bool = static(default=False)
    float32_members: bool = static(default=False)
    partitioned: bool = static(default=False)

    def prepare(self, batch: Batch) -> tuple[Self, Batch]:
        forecast = batch.forecast
        if self.is_divergence or not (self.kernel.is_step and isinstance(forecast, Ensemble)):
            return self, batch
        plain = self.rule is None and not self.reduced and not isinstance(batch.weight, Density)
        call = with_fields(
            self,
            float32_members=forecast.members.dtype == jnp.float32 and batch.weight_per_case is None,
            partitioned=plain and has_sharded_ensembles(batch) and len(batch.shape) > 1,
        )
        if not _sorts_faster_in_numpy(forecast, self, batch):
            return call, batch
        ordered = with_fields(forecast, members=jax.device_put(sorted_copy(forecast.members)))
        return with_fields(call, is_sorted=True), with_fields(batch, forecast=ordered)

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[L2Problem, Array]:
        problem = L2Problem.of(methods.METHODS, event_shape, fair=self.fair)
        problem, valid = self.with_settings(problem, weight, dtype)
        return problem.replace(is_divergence=self.is_divergence or self.kernel.is_pointwise), valid

    def serves_unsmoothed(self, problem: ForecastProblem) -> bool:
        assert isinstance(problem, L2Problem)
        return not self.is_divergence and closed_forms.has_own_crps(problem)

    def compute(self, batch: Batch) -> Array:
        is_joint = math.prod(batch.event_shape) > 1 and batch.weight_per_case is None
        if has_paired_ensembles(batch) and not self.reduced and (is_joint or not batch.event_shape):
            general, valid = self.pose_shared(batch)
            assert isinstance(general, L2Problem)
            if general.is_cdf_under_a_product:
                problem = CrpsOfEnsembles.from_batch(methods.FOR_ENSEMBLES, self, batch).replace(
                    measure=general.measure,
                    is_sorted=self.is_sorted,
                    float32_members=self.float32_members,
                )
                return masked(problem.solve_batch(batch), valid)
        return self.score_each_forecast(batch)


def _sorts_faster_in_numpy(forecast: Ensemble, call: L2Call, batch: Batch) -> bool:
    """Return whether these are large ensembles of equal members, in an eager call."""
    members = forecast.members
    if forecast.weights is not None or forecast.omit_nan or members.shape[-1] < FEWEST_SORTED:
        return False
    is_plain = not jax.typeof(members).weak_type and members.dtype.itemsize >= 4
    return is_plain and batch.shape == forecast.batch_shape and is_eager_on_cpu((call, batch))
