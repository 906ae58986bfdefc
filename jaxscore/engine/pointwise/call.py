"""The step from a call of a score that needs no integral to its problem."""

import math
import typing

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, cast, masked
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.call import Batch, Call, DrawingCall
from jaxscore.engine.ensembles.cases import flattened
from jaxscore.engine.ensembles.problem import EnsembleProblem, has_paired_ensembles
from jaxscore.engine.inputs import are_directions, with_usable_levels
from jaxscore.engine.levels import Levels
from jaxscore.engine.pointwise import methods
from jaxscore.engine.pointwise.problem import (
    EventProblem,
    LowRankProblem,
    NormalsProblem,
    QuantileProblem,
)
from jaxscore.engine.problem import ForecastProblem, Method
from jaxscore.engine.tails import has_moments
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import Law, with_log_prob
from jaxscore.forecasts.low_rank import LowRankNormal
from jaxscore.forecasts.normal import MultivariateNormal
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.smoothing import STEP
from jaxscore.weights._families import Weight

_Posed = tuple[ForecastProblem, Array | bool]


@pytree
class LogCall(Call):
    """A call to the log score, which has no settings."""

    can_be_negative, recompute = True, False

    def pose(self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike) -> _Posed:
        return ForecastProblem.of(methods.LOG, event_shape), True

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        return with_log_prob(law), valid

    def compute(self, batch: Batch) -> Array:
        forecast, shape = batch.forecast, batch.shape
        if type(forecast) is LowRankNormal:
            low_rank = LowRankProblem.of(methods.LOG_OF_LOW_RANK_NORMALS, batch.event_shape)
            residual = jnp.subtract(*jnp.broadcast_arrays(batch.y, forecast.loc))
            parts = {"factor": forecast.factor, "scale": forecast.scale, "residual": residual}
            return low_rank.replace(**parts).solve()
        if type(forecast) is MultivariateNormal and forecast.factor is not None:
            factor, loc = forecast.factor, flattened(forecast.loc, 1, shape)
            if math.prod(factor.shape[:-2]) == math.prod(shape):
                problem = NormalsProblem.of(methods.LOG_OF_NORMALS, batch.event_shape)
                factor, residual = flattened(factor, 2, shape), flattened(batch.y, 1, shape) - loc
                return problem.replace(factor=factor, residual=residual).solve().reshape(shape)
        return self.score_each_forecast(batch)


@pytree
class MomentCall(Call):
    """A call to a score of the forecast's mean and covariance."""

    table: tuple[Method, ...] = static()
    can_be_negative: bool = static()

    def check(self, batch: Batch) -> list[Array | bool]:
        return [has_moments(batch.forecast, 2.0)]

    def pose(self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike) -> _Posed:
        return ForecastProblem.of(self.table, event_shape), True


@pytree
class QuantileCall(Call):
    """A call to a score that is a mean over the quantiles of a univariate forecast."""

    recompute = False

    table: tuple[Method, ...] = static()
    can_be_negative: bool = static(default=False)

    def pose(self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike) -> _Posed:
        return QuantileProblem.of(self.table, event_shape), True

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = forecast._quantile_function()
        return typing.cast(Law, law), valid  # these methods read only its quantiles and size

    def compute(self, batch: Batch) -> Array:
        batch, valid = with_usable_levels(batch, STEP)
        return masked(self.score_each_forecast(batch), valid).mean(-1)


@pytree
class WeightedIntervalCall(QuantileCall):
    """A call to the weighted interval score, or to its parts. The levels may include 0 and 1."""

    def compute(self, batch: Batch) -> Array:
        level = batch.per_case["levels"].level
        valid = (level >= 0) & (level <= 1)
        levels = Levels(jnp.where(valid, level, 0.5), None)
        value = self.score_each_forecast(batch.with_levels(levels))
        value = masked(value, valid.all(-1, keepdims=True))
        return value if self.table == methods.PARTS else value.mean(-1)


@pytree
class ProjectionCall(DrawingCall):
    """A call to the projected quantile score. Its methods return shape (T, K, L)."""

    can_be_negative = True

    directions: Array
    one_direction: bool = static()  # whether the result drops its axis of directions
    one_level: bool = static()  # and likewise its axis of levels

    def pose(self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike) -> _Posed:
        valid = are_directions(self.directions)[:, None]
        directions = jnp.where(valid, cast(self.directions, dtype), 1.0)
        return QuantileProblem.of(methods.PROJECTED, event_shape, directions=directions), valid

    def compute(self, batch: Batch) -> Array:
        batch, valid = with_usable_levels(batch, STEP)
        value = masked(self.score_each_forecast(batch), jnp.expand_dims(valid, -2))
        value = value[..., 0, :] if self.one_direction else value
        return value[..., 0] if self.one_level else value


@pytree
class EventCall(Call):
    """A call for F at thresholds. A last axis holds F, and the bias that a fair score removes."""

    recompute = False

    mirrored: bool = static(default=False)  # whether the event is X ≥ t instead
    fair: float = static(default=0.0)

    def pose(self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike) -> _Posed:
        return EventProblem.of(methods.PROBABILITY, event_shape, fair=self.fair), True

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        return law if isinstance(law, UnivariateLaw) else law.for_smoothing(0), valid

    def compute(self, batch: Batch) -> Array:
        if has_paired_ensembles(batch):
            problem = EnsembleProblem.from_batch(methods.PROBABILITY_OF_ENSEMBLES, self, batch)
            if problem.is_covered():
                return problem.solve_batch(batch)
        return self.score_each_forecast(batch)
