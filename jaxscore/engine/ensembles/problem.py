"""The problem of scoring a whole batch of ensembles at once, each against one observation.

This is the usual shape of a training loss. Its methods build no law: they read the members as they
were given, work in blocks, and turn the bad cases into NaN themselves.
"""

from collections.abc import Callable
from functools import reduce
from typing import Self

import jax
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import with_derivatives_of
from jaxscore.core.pytree import pytree, static
from jaxscore.engine.call import Batch, Call
from jaxscore.engine.ensembles.blocks import chained
from jaxscore.engine.ensembles.cases import Cases, Options, flattened, is_ensemble, stretched
from jaxscore.engine.problem import Method, Problem
from jaxscore.forecasts.base import with_variable_axis
from jaxscore.runtime.devices import is_spread
from jaxscore.weights._families import Lebesgue, Weight
from jaxscore.weights._measures import Product


@pytree
class EnsembleProblem(Problem):
    """A batch of ensembles. A method takes the problem and its row's scratch memory per case."""

    cases: Cases
    measure: Product  # the weight function h, if the score has one
    options: Options = static()
    partitioned: bool = static()  # see `Call.partitioned`

    @classmethod
    def from_batch(cls, methods: tuple[Method, ...], call: Call, batch: Batch) -> Self:
        forecast, shape, partitioned = batch.forecast, batch.shape, call.partitioned
        assert is_ensemble(forecast)
        members, y = (with_variable_axis(a, batch.event_shape) for a in (forecast.members, batch.y))
        shaped = stretched if partitioned else flattened
        rows = forecast.weights, y, batch.per_case.get("variable_weights")
        cases = Cases(shaped(members, 2, shape), *jax.tree.map(lambda a: shaped(a, 1, shape), rows))
        options = Options(call.fair, forecast.omit_nan, call.mirrored)
        problem = cls.of(methods, batch.event_shape, cases=cases, options=options)
        return problem.replace(partitioned=partitioned)

    @property
    def count(self) -> int:
        """Return the number of members per ensemble."""
        return self.cases.members.shape[-2]

    @property
    def has_equal_members(self) -> bool:
        return self.cases.weights is None and not self.options.omit_nan

    def solve(self, method: Method | None = None) -> Array:
        method = method or self.choose()
        assert method.score is not None
        return method.score(self, method.scratch_for(self))

    def with_gradient_of(
        self, method: Callable[[Self, float], Array], scratch: float, alone: Callable[[Self], Array]
    ) -> Array:
        """Return the value `alone`, or if it is differentiated, the result of another method."""
        return with_derivatives_of(lambda problem: method(problem, scratch), alone, self)

    def solve_batch(self, batch: Batch) -> Array:
        """Return the scores, with the batch's shape restored."""
        if self.partitioned:  # a loop over the cases, or merging their axes, would gather them

            def of_case(case: Cases) -> Array:
                return self.replace(cases=jax.tree.map(lambda a: a[None], case)).solve()[0]

            return reduce(lambda fn, _: jax.vmap(fn), batch.shape, of_case)(self.cases)
        if batch.weight_per_case is None:
            value = self.solve()
            return value.reshape(batch.shape + value.shape[1:])

        # Measuring each case by the mass of its own weight leaves a problem with h = 1.
        def measured(case: Cases, weight: Weight) -> tuple[Cases, Array]:
            measure, valid = product_of(weight, self.dim, case.y)
            return chained(case, measure), valid

        weights = jax.tree.map(lambda a: flattened(a, 1, batch.shape), batch.weight_per_case)
        cases, valid = jax.vmap(measured)(self.cases, weights)
        problem = self.replace(cases=cases, measure=product_of(Lebesgue(), self.dim, cases.y)[0])
        return masked(problem.solve(), valid).reshape(batch.shape)


def product_of(weight: Weight, dim: int, like: Array) -> tuple[Product, Array]:
    measure, valid = weight._measure(dim, like.dtype)
    assert isinstance(measure, Product)
    return measure, valid


def has_paired_ensembles(batch: Batch) -> bool:
    """Return whether the batch can be posed as an `EnsembleProblem`."""
    return is_ensemble(batch.forecast) and batch.is_paired


def has_sharded_ensembles(batch: Batch) -> bool:
    """Return whether the ensembles lie on several devices, perhaps split along their variables.

    Under `jit` their layout is hidden, so the program must then suit any layout.
    """
    forecast = batch.forecast
    is_sharded = is_ensemble(forecast) and batch.weight_per_case is None and is_spread(forecast)
    return is_sharded and batch.shape == forecast.batch_shape
