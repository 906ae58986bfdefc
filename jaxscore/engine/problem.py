"""The base classes of problems, and the tables of methods that solve them.

A problem holds the inputs of one score in the form that methods compute with. Each kind of score
adds its own fields in its folder's `problem.py`, and lists its methods in `methods.py`.
"""

import dataclasses
import logging
import math
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, Self, TypeAlias

from jax import lax
from jaxtyping import Array, Float
from typing_extensions import TypeVar

from jaxscore import rules
from jaxscore.core.arrays import Shape
from jaxscore.core.pytree import pytree, static, unchecked, with_fields
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.runtime.platforms import on_accelerator
from jaxscore.weights._measures import Measure

LawT = TypeVar("LawT", bound=Law, default=Law, covariant=True)
Draws: TypeAlias = rules.MonteCarlo | rules.Sobol  # the rules that draw at random


def always(problem: "Problem") -> bool:
    return True


def has_discrete_law(problem: "ForecastProblem") -> bool:
    return isinstance(problem.law, DiscreteLaw)


def per_observation(size_for_one: Callable[..., float], fewest: int = 1) -> Callable[..., float]:
    """Return a method's `scratch`, counting at least `fewest` observations."""
    return lambda problem: size_for_one(problem) * max(problem.observations, fewest)


class Method(NamedTuple):
    """One row of a table of methods. Each of its functions takes the problem.

    Attributes:
        name: The name by which the manual, the tests and the log know the method.
        covers: Whether the method applies. It may look at types and shapes, but not at values.
        score: The score of one forecast against each of its observations. It is None if the
            method computes only divergences.
        scratch: How many numbers the largest intermediate array holds for one forecast. This sets
            the size of the blocks that a batch is scored in.
        divergence: The divergence between two forecasts, if the method can compute it.
        guard: A copy of the problem in which any derivative that the method would get wrong raises
            an error.
        device: The only kind of device on which the method is used, if it is not used on both.
        accelerator_scratch: The replacement for `scratch` on a GPU or TPU, if that differs.
        most_variables: Above this many variables the call raises an error; no later row is tried.
        rough_from: From this many variables the call warns that it can err by more than 5%.
    """

    name: str
    covers: Callable[..., bool]
    score: Callable[..., Array] | None
    scratch: Callable[..., float] = per_observation(lambda problem: problem.law.size)
    divergence: Callable[..., Array] | None = None
    guard: Callable[..., Any] = lambda problem: problem
    device: Literal["cpu", "accelerator"] | None = None
    accelerator_scratch: Callable[..., float] | None = None
    most_variables: float = math.inf
    rough_from: Callable[..., float] = lambda problem: math.inf

    def applies_to(self, problem: "Problem") -> bool:
        on_its_device = self.device in (None, "accelerator" if on_accelerator() else "cpu")
        return on_its_device and self.function_for(problem) is not None and self.covers(problem)

    def function_for(self, problem: "Problem") -> Callable[..., Array] | None:
        return self.divergence if problem.is_divergence else self.score

    def scratch_for(self, problem: "Problem") -> float:
        return ((on_accelerator() and self.accelerator_scratch) or self.scratch)(problem)


@pytree
class Problem:
    """The inputs of one score, with the table of methods that may compute it."""

    methods: tuple[Method, ...] = static()
    event_shape: Shape = static()

    is_divergence = False

    @classmethod
    def of(cls, methods: tuple[Method, ...], event_shape: Shape, **parts: object) -> Self:
        """Return a problem with these parts. The others are None until they are filled in."""
        empty = dict.fromkeys(field.name for field in dataclasses.fields(cls))
        counts = dict.fromkeys(empty.keys() & {"observations", "forecast_count"}, 1)
        fields = empty | counts | parts | {"methods": methods, "event_shape": event_shape}
        return unchecked(cls, **fields)

    def replace(self, **changes: object) -> Self:
        return with_fields(self, **changes)

    @property
    def dim(self) -> int:
        return math.prod(self.event_shape)

    def is_covered(self) -> bool:
        return any(method.applies_to(self) for method in self.methods)

    def choose(self) -> Method:
        """Return the first method in the table that applies."""
        method = next((method for method in self.methods if method.applies_to(self)), None)
        if method is None or self.dim > method.most_variables:
            raise ValueError(
                f"No method gives this score usefully in {self.dim:,} variables. Score pairs of "
                "them with js.marginal, or use js.centred_mcrps or js.energy_score. For the "
                "paper's estimator, which a Region needs beyond one or two variables, pass a "
                "weight of finite mass and rule=js.rules.Sobol(key, size)."
            )
        logging.getLogger("jaxscore").debug("%s: %s", type(self).__name__, method.name)
        return method

    def solve(self, method: Method | None = None) -> Array:
        """Return the result of the given method, or by default of the first that applies."""
        function = (method or self.choose()).function_for(self)
        assert function is not None
        return function(self)


@pytree
class ForecastProblem(Problem, Generic[LawT]):
    """One forecast with all its observations.

    A method is chosen once for the whole batch, so `covers` and `guard` see `law` and `y` with the
    batch's axes in front. `score` sees one forecast, without those axes.
    """

    law: LawT
    y: Float[Array, "T d"]  # None in a divergence
    observations: int = static()  # T, the number per forecast
    forecast_count: int = static()  # the number in the batch

    @property
    def level_count(self) -> int:
        """Return the number of levels that are scored at once, which multiplies the memory."""
        return 1


def origin_of(law: Law, measure: Measure) -> Array:
    """Return the point of the weight's support that is nearest to the forecast's centre.

    Measured from this origin, float32 keeps its digits even far from zero.
    """
    law, measure = lax.stop_gradient((law, measure))
    return measure.nearest(law.centre())
