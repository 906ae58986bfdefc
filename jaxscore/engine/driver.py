"""The path that every score takes, from a user's arguments to one compiled program.

`evaluate` checks that the arguments fit together and enters the program. What is particular to a
kind of score comes from its `Call`, whose `compute` runs the first method that applies.
"""

from typing import NamedTuple

from jaxtyping import Array

from jaxscore.core.arrays import Numbers, Shape, float_types
from jaxscore.core.cases import Batched
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.labels import agreed, labels_of
from jaxscore.core.pytree import unchecked, with_fields
from jaxscore.core.stacking import aligned
from jaxscore.engine.call import Batch, Call, PerCaseFields, leading_shape, masked_cases
from jaxscore.engine.input_warnings import warn_if_members_are_misplaced, warn_if_outside
from jaxscore.engine.inputs import as_observations, case_shape
from jaxscore.forecasts.base import Forecast, batch_of
from jaxscore.runtime.devices import over_devices
from jaxscore.weights._families import Weight


class PerCase(NamedTuple):
    """An argument of a score that may differ by case, such as a level."""

    name: str  # as the user knows it
    given: Numbers | Weight | None  # as the user gave it, with any pandas or xarray labels
    arrays: object  # a pytree whose arrays each have shape (*batch, k)
    has_variables: bool = False  # whether `given` ends in an axis of variables, as y does


def evaluate(
    call: Call,
    forecast: Forecast | None,
    y: Numbers | None,
    *,
    truth: Forecast | None = None,
    weight: Weight | None = None,
    event_shape: Shape = (),
    **per_case: PerCase,
) -> Array:
    """Return the scores of a batch of forecasts, or their divergences from `truth` if y is None.

    `event_shape` is needed only if there is no forecast, as when a Region is scored. Each keyword
    in `per_case`, such as `levels`, sets the problem's field of that name.
    """
    forecast, truth = aligned(forecast), aligned(truth)  # with any axes that vmap or scan added
    event_shape = event_shape if forecast is None else forecast.event_shape
    weight_per_case = None if weight is None else weight._by_case(event_shape)
    arguments = [
        *per_case.values(),
        PerCase("the weight", weight, weight_per_case, has_variables=True),
    ]
    observed = None if truth is not None else as_observations(y, keep_integers=True)
    fields = {field: argument.arrays for field, argument in per_case.items()}
    batch = unchecked(Batch, forecast=forecast, truth=truth, y=observed, event_shape=event_shape)
    batch = with_fields(batch, weight=weight, weight_per_case=weight_per_case, per_case=fields)
    _check_cases(batch, y, arguments)
    has_finite_score = call.check(batch)
    call, batch = call.prepare(batch)
    # `_compiled` receives what is split between devices, then what they share, then what is
    # static. `Batched(arrays, n)` says that the last n axes of the arrays are not the batch's.
    split = [Batched(None) if one is None else one for one in (batch.forecast, batch.truth)]
    split += Batched(observed, len(event_shape)), Batched((weight_per_case, fields), 1)
    split.append(Batched(has_finite_score))
    shared = call, weight if weight_per_case is None else None
    return over_devices(_compiled, split, shared, (event_shape,), partitioned=call.partitioned)


def _check_cases(batch: Batch, y: Numbers | None, arguments: list[PerCase]) -> None:
    """Raise an error unless all labels agree and all batch shapes broadcast."""
    forecasts = dict(zip(("the forecast", "the truth"), batch.forecasts, strict=False))
    shapes = {name: one.batch_shape for name, one in forecasts.items()}
    if batch.y is not None:
        shapes["y"] = batch_of(batch.y, batch.event_shape, "y")
    variables = ("variables",) * len(batch.event_shape)
    labels = [labels_of(one, name) for name, one in forecasts.items()]
    labels += [labels_of(a.given, a.name, variables if a.has_variables else ()) for a in arguments]
    agreed(*labels, labels_of(y, "y", variables))
    shapes |= {a.name: leading_shape(a.arrays) for a in arguments if a.arrays is not None}
    case_shape(**shapes)
    if batch.y is not None:
        warn_if_members_are_misplaced(batch.forecast, shapes["y"])
        warn_if_outside(batch.y, batch.weight, batch.event_shape)


def _compiled(
    forecast: Forecast,
    truth: Forecast | None,
    y: Array,
    by_case: tuple[Weight | None, PerCaseFields],
    has_finite_score: list[Array],
    call: Call,
    weight: Weight | None,
    event_shape: Shape,
) -> Array:
    batch = Batch(forecast, truth, y, weight, *by_case, event_shape).for_computing()
    value = call.compute(batch)
    if not (call.can_be_negative or call.reduced or call.fair):
        value = not_below_zero(value)
    value = masked_cases(value, batch.shape, has_finite_score)
    return value.astype(float_types(forecast, truth, y)[0])
