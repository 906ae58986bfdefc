"""A score's data, as a `Batch`, and its options, as a `Call`.

To pose an input is to convert it to the form that methods take. A call poses its problem, fills in
the batch, and runs a method on each forecast.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Self, TypedDict

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from jaxscore.core.arrays import Shape, cast, float_types, masked
from jaxscore.core.pytree import pytree, static, with_fields
from jaxscore.engine.levels import Levels
from jaxscore.engine.problem import ForecastProblem, Method
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import broadcast_batch, map_batch, map_cases, points_per_forecast
from jaxscore.weights._families import Weight


class PerCaseFields(TypedDict, total=False):
    """The fields of a problem that may differ by case. Each has shape (*batch, k)."""

    levels: Levels
    variable_weights: Array


@pytree
class Batch:
    """The inputs that may differ by case. Their batch axes broadcast with each other."""

    forecast: Forecast  # None if a Region is scored
    truth: Forecast | None  # the second forecast of a divergence
    y: Array  # None in a divergence
    weight: Weight | None  # the weight function that all cases share
    weight_per_case: Weight | None  # the weight function, if each case has its own
    per_case: PerCaseFields
    event_shape: Shape = static()

    @property
    def forecasts(self) -> list[Forecast]:
        return [one for one in (self.forecast, self.truth) if one is not None]

    @property
    def dtype(self) -> DTypeLike:
        return float_types(self.forecast, self.truth, self.y)[1]

    @property
    def forecast_shape(self) -> Shape:
        """Return the broadcast batch shape of everything but the observations."""
        others = leading_shape((self.weight_per_case, self.per_case))
        return jnp.broadcast_shapes(others, *(one.batch_shape for one in self.forecasts))

    @property
    def shape(self) -> Shape:
        observed = () if self.y is None else self.y.shape[: self.y.ndim - len(self.event_shape)]
        return jnp.broadcast_shapes(self.forecast_shape, observed)

    @property
    def is_paired(self) -> bool:
        """Return whether each forecast has exactly one observation."""
        return self.y is not None and math.prod(self.shape) == math.prod(self.forecast_shape)

    def with_levels(self, levels: Levels) -> Self:
        return with_fields(self, per_case={"levels": levels})

    def for_computing(self) -> Self:
        """Return the batch in one floating-point type.

        If each case has its own weight, `weight` becomes a placeholder of the same form.
        """
        names = "forecast", "truth", "y", "weight_per_case", "per_case"
        parts = cast({name: getattr(self, name) for name in names}, dtype := self.dtype)
        if self.weight_per_case is not None:
            parts["weight"] = jax.tree.map(
                lambda a: jnp.ones(a.shape[-1], dtype), self.weight_per_case
            )
        return with_fields(self, **parts)


def leading_shape(tree: object) -> Shape:
    """Return the batch shape of arrays that each have shape (*batch, k)."""
    return jnp.broadcast_shapes(*(leaf.shape[:-1] for leaf in jax.tree.leaves(tree)))


def _with_leading_shape(tree: object, shape: Shape) -> Any:
    """Broadcast arrays that each have shape (*batch, k) to this batch shape."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape + leaf.shape[-1:]), tree)


class Call(ABC):
    """The settings of one call to a score, as a pytree. Each kind of score has a subclass.

    The driver runs `check` and `prepare` before compilation, and then compiles `compute`.
    """

    fair: float = 0.0  # 0 is the plain score and 1 the fair score; a value between blends them
    reduced: bool = False  # the term that depends on y alone is left out
    can_be_negative = False  # if not, negative rounding errors are removed
    partitioned = False  # XLA may split the program along any axis, and not only between cases
    recompute = True  # a case's intermediates are too large for reverse mode to keep

    @property
    def mirrored(self) -> bool:
        """Return whether all inputs are reflected, which turns an upper kernel into a lower one."""
        return False

    def check(self, batch: Batch) -> list[Array | bool]:
        """Warn of doubtful input. Return masks of the finite scores; the others become NaN."""
        return []

    def prepare(self, batch: Batch) -> tuple[Self, Batch]:
        """Do any work that is faster outside the compiled program."""
        return self, batch

    @abstractmethod
    def pose(
        self, event_shape: Shape, weight: Weight | None, dtype: DTypeLike
    ) -> tuple[ForecastProblem, Array | bool]:
        """Return the problem without its law and y, and whether its options are valid."""

    def pose_shared(self, batch: Batch) -> tuple[ForecastProblem, Array | bool]:
        """Return `pose` for a batch. A weight that differs by case is checked with its case."""
        problem, valid = self.pose(batch.event_shape, batch.weight, batch.dtype)
        return problem, valid if batch.weight_per_case is None else True

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        """Return the forecast in the form that the methods need, and which cases are valid."""
        return forecast._law()

    def compute(self, batch: Batch) -> Array:
        """Return the scores, with NaN for each bad case. The batch's shape leads the result."""
        return self.score_each_forecast(batch)

    def recomputes(self, problem: ForecastProblem) -> bool:
        """Return `recompute`. A kind of score overrides this if it depends on the problem."""
        return self.recompute

    def posed_law(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        """Return `law_of`, reflected if need be. A fair score also needs two members."""
        law, valid = self.law_of(forecast, problem)
        if self.fair and isinstance(law, DiscreteLaw):
            valid &= (law.weights > 0).sum(-1) > 1
        return law.mirrored() if self.mirrored else law, valid

    def posed_points(self, y: Array, event_shape: Shape) -> tuple[Array, Array]:
        """Return observations (..., d) with zeros in place of the bad ones, and which are good."""
        y = with_variable_axis(y, event_shape)
        valid = jnp.isfinite(y).all(-1)
        return jnp.where(valid[..., None], -y if self.mirrored else y, 0.0), valid

    def pose_batch(self, batch: Batch) -> tuple[ForecastProblem, list[Array], Array | bool]:
        """Return the batch's problem, masks of its good cases, and the validity of its options."""
        problem, valid = self.pose_shared(batch)
        shape = batch.forecast_shape
        masks: list[Array] = []
        parts = _with_leading_shape(batch.per_case, shape)
        for name, forecast in (("law", batch.forecast), ("truth", batch.truth)):
            if forecast is not None:
                law, good = self.posed_law(forecast, problem)
                parts[name] = broadcast_batch(law, good.shape, shape)
                masks.append(good)
        if batch.y is not None:
            y, good = self.posed_points(batch.y, batch.event_shape)
            parts |= {"y": y, "observations": points_per_forecast(shape, y)}
            masks.append(good)
        return problem.replace(**parts, forecast_count=math.prod(shape)), masks, valid

    def score_each_forecast(self, batch: Batch) -> Array:
        """Choose a method, guard its derivatives, run it in blocks, and mask the bad cases."""
        problem, masks, valid = self.pose_batch(batch)
        method = problem.choose()
        value = self._in_blocks(method, method.guard(problem), batch)
        return masked(masked_cases(value, batch.shape, masks), valid)

    def _in_blocks(self, method: Method, problem: ForecastProblem, batch: Batch) -> Array:
        """Run the method on each forecast. A case with its own weight is posed again with it."""

        def one(inputs: tuple[dict[str, object], Weight | None], y: Array | None = None) -> Array:
            parts, weight = inputs
            if weight is None:
                return problem.replace(**parts, y=y).solve(method)
            own, valid = self.pose(batch.event_shape, weight, batch.dtype)
            own = own.replace(**parts, y=y, observations=problem.observations)
            return masked(method.guard(own).solve(method), valid)

        shape, names = batch.forecast_shape, {"law", "truth", *batch.per_case}
        parts = {name: part for name, part in vars(problem).items() if name in names}
        weight = _with_leading_shape(batch.weight_per_case, shape)
        inputs, scratch = (parts, weight), method.scratch_for(problem) * problem.level_count
        recompute = self.recomputes(problem)
        if batch.y is None:
            return map_batch(one, inputs, shape, scratch, recompute=recompute)
        return map_cases(one, inputs, shape, problem.y, scratch, recompute=recompute)


class DrawingCall(Call):
    """A call whose methods may draw from the forecast, even if it has only a CDF."""

    def law_of(self, forecast: Forecast, problem: ForecastProblem) -> tuple[Law, Array]:
        law, valid = super().law_of(forecast, problem)
        return law.for_smoothing(0).for_smoothing(None), valid


def masked_cases(value: Array, shape: Shape, masks: list[Array]) -> Array:
    """Return the values, which lead with the batch's `shape`, with NaN where a mask is false."""
    own_axes = (..., *[None] * (value.ndim - len(shape)))
    return masked(value, *(jnp.asarray(mask)[own_axes] for mask in masks))
