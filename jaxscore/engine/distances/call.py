"""The step from a call of the energy or variogram score to its problem."""

import math
from typing import Self

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, cast, is_non_negative, masked
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.engine.call import Batch, DrawingCall, masked_cases
from jaxscore.engine.distances import energy_of_normals, methods
from jaxscore.engine.distances.problem import (
    EnergyOfEnsembles,
    EnergyProblem,
    VariogramOfEnsembles,
    VariogramProblem,
)
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.engine.ensembles.problem import (
    has_paired_ensembles,
    has_sharded_ensembles,
)
from jaxscore.engine.inputs import EVERYWHERE, are_pair_weights
from jaxscore.engine.problem import Draws, ForecastProblem
from jaxscore.engine.tails import has_moments
from jaxscore.weights._families import Weight


@pytree
class _DistanceCall(DrawingCall):
    rule: Draws | None
    fair: float = static()


@pytree
class EnergyCall(_DistanceCall):
    """The settings of the energy score. Any variable weights are in the batch."""

    exponent: float = static()
    partitioned: bool = static(default=False)

    def check(self, batch: Batch) -> list[Array | bool]:
        # A far draw cancels between the score's two terms, so half of the moment is enough.
        return [has_moments(batch.forecast, self.exponent / 2)]

    def recomputes(self, problem: ForecastProblem) -> bool:
        assert isinstance(problem, EnergyProblem)
        return not energy_of_normals.keeps_little(problem)

    def prepare(self, batch: Batch) -> tuple[Self, Batch]:
        # With fewer variables than members, gathering the members moves less data than
        # exchanging their table of distances would.
        forecast, dim = batch.forecast, math.prod(batch.event_shape)
        is_wide = is_ensemble(forecast) and dim >= member_count(forecast)
        return with_fields(self, partitioned=is_wide and has_sharded_ensembles(batch)), batch

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[EnergyProblem, Array]:
        measure, valid = (weight or EVERYWHERE)._measure(math.prod(event_shape), dtype)
        problem = EnergyProblem.of(methods.ENERGY, event_shape, rule=self.rule, fair=self.fair)
        return problem.replace(measure=measure, exponent=self.exponent), valid

    def compute(self, batch: Batch) -> Array:
        batch, usable = _with_usable_variables(batch)
        if has_paired_ensembles(batch):
            general, valid = self.pose_shared(batch)
            assert isinstance(general, EnergyProblem)
            problem = EnergyOfEnsembles.from_batch(methods.ENERGY_OF_ENSEMBLES, self, batch)
            problem = problem.replace(measure=general.measure, exponent=self.exponent)
            value = masked(problem.solve_batch(batch), valid)
        else:
            value = self.score_each_forecast(batch)
        return masked_cases(value, batch.shape, usable)


def _with_usable_variables(batch: Batch) -> tuple[Batch, list[Array]]:
    """Put zeros in the variables of no weight, which may be NaN, and mask bad variable weights."""
    if (weights := batch.per_case.get("variable_weights")) is None:
        return batch, []
    forecast, usable = batch.forecast, is_non_negative(weights).all(-1)
    counted = (weights if batch.event_shape else weights[..., 0]) > 0

    def kept(values: Array, counted: Array) -> Array:
        counted, values = jnp.broadcast_arrays(counted, values)
        return jnp.where(counted, values, 0.0)

    if is_ensemble(forecast):
        for_members = jnp.expand_dims(counted, -1 - len(batch.event_shape))
        forecast = with_fields(forecast, members=kept(forecast.members, for_members))
    per_case = {"variable_weights": jnp.where(usable[..., None], weights, 1.0)}
    y = kept(batch.y, counted)
    return with_fields(batch, forecast=forecast, y=y, per_case=per_case), [usable]


@pytree
class VariogramCall(_DistanceCall):
    """The settings of the variogram score."""

    pair_weights: Array | None
    order: float = static()

    def check(self, batch: Batch) -> list[Array | bool]:
        return [has_moments(batch.forecast, self.order)]

    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[VariogramProblem, Array | bool]:
        problem = VariogramProblem.of(methods.VARIOGRAM, event_shape, **vars(self))
        if self.pair_weights is None:
            return problem, True
        valid = are_pair_weights(self.pair_weights)
        weights = jnp.where(valid, cast(self.pair_weights, dtype), 1.0)
        return problem.replace(pair_weights=weights), valid

    def compute(self, batch: Batch) -> Array:
        if not has_paired_ensembles(batch):
            return self.score_each_forecast(batch)
        general, valid = self.pose(batch.event_shape, None, batch.dtype)
        problem = VariogramOfEnsembles.from_batch(methods.VARIOGRAM_OF_ENSEMBLES, self, batch)
        problem = problem.replace(pair_weights=general.pair_weights, order=self.order)
        return masked(problem.solve_batch(batch), valid)
