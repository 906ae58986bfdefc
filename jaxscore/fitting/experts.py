"""The inputs of `js.combine`: several experts' forecasts of the same periods.

`panel_of` checks and stacks the forecasts before compilation. Inside the compiled program,
`periods_of` turns them into laws, and into a function that gives one period's terms of the score.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, known
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.pytree import indices_by_form
from jaxscore.engine import inputs
from jaxscore.engine.input_warnings import warn_if_outside
from jaxscore.engine.inputs import Kernel, Rule
from jaxscore.engine.l2.call import L2Call
from jaxscore.engine.l2.gram import Stacks, first_of
from jaxscore.engine.l2.on_nodes import needs_default_nodes
from jaxscore.engine.quadrature.nodes import with_default_nodes
from jaxscore.engine.tails import finite_cases
from jaxscore.fitting import pool_terms
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.forecasts.law import Law
from jaxscore.runtime.batches import broadcast_batch
from jaxscore.weights._families import Weight

Experts = Sequence[Forecast] | Mapping[Any, Forecast]
Case = tuple[Stacks, Array, Array]  # a period's laws, its observation, and whether it counts


class Panel(NamedTuple):
    """The experts' forecasts, the observations and the score's settings, after checking."""

    stacks: list[Forecast]  # experts of one form share a first axis, so they are compiled once
    y: Array | np.ndarray
    finite: Array | np.ndarray  # per period, whether all the experts' tails give a finite score
    kernel: Kernel
    weight: Weight | None
    rule: Rule | None


def listed(forecasts: Experts) -> list[Forecast]:
    """Return the checked forecasts as a list, whether they came in a list or in a dict."""
    experts = list(forecasts.values()) if isinstance(forecasts, Mapping) else forecasts
    if not isinstance(experts, Sequence):
        raise TypeError(
            "forecasts must be a list or dict with a forecast for each expert, not "
            f"{type(forecasts).__name__}."
        )
    if not experts:
        raise ValueError("forecasts is empty. Pass at least one forecast.")
    return [inputs.check_forecast(expert, "Each of forecasts") for expert in experts]


def panel_of(
    experts: list[Forecast], y: Numbers, kernel: Kernel, weight: Weight | None, rule: Rule | None
) -> tuple[Panel, tuple[int, ...], DTypeLike]:
    """Return the panel, each expert's position among the stacks, and the dtype of the results."""
    weight, points = inputs.checked_options(kernel, weight, rule), inputs.as_observations(y)
    if len(events := {expert.event_shape for expert in experts}) > 1:
        raise ValueError(f"The forecasts must share one event shape, not {sorted(events)}.")
    periods = batch_of(points, experts[0].event_shape, "y")
    if len(periods) != 1 or periods == (0,):
        raise ValueError(
            f"y must hold an observation for each of T ≥ 1 periods, not {points.shape}."
        )
    require_aligned(experts[0], y, "y", forecasts=experts)
    warn_if_outside(points, weight, experts[0].event_shape)
    smoother = inputs.smoother_of(kernel)
    finite: Array | np.ndarray = np.ones(periods, bool)
    for i, expert in enumerate(experts):
        if expert.batch_shape not in ((), (1,), periods):
            raise ValueError(
                f"Forecast {i} has batch shape {expert.batch_shape}, but y has {periods[0]} "
                f"periods. Each forecast must have batch shape {periods}, or none."
            )
        finite = finite & finite_cases(expert, smoother, weight, rule, squared=True)
    alike = indices_by_form(experts)
    stacks = [jax.tree.map(_stacked, *(experts[i] for i in same)) for same in alike]
    places = np.argsort([i for same in alike for i in same])
    host = known(y, "y")
    observed = points if host is None else host.astype(float)
    panel = Panel(stacks, observed, finite, kernel, weight, rule)
    return panel, tuple(places.tolist()), float_types(experts, points)[0]


def _stacked(*leaves: Array) -> Array | np.ndarray:
    """Return the leaves on a new first axis. NumPy stacks concrete values without compiling."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jnp.stack(leaves) if traced else np.stack(leaves)


class Periods(NamedTuple):
    """The periods' inputs, with the function that gives one period's terms of the score.

    The terms are zero for a period that is not present.
    """

    terms: Callable[[Case], Array]  # the Gram matrix's upper triangle, then the linear terms
    cases: Case  # all the periods, on a first axis
    present: Array  # whether the period has an observation and every forecast
    work: int  # the memory that `terms` needs


def periods_of(panel: Panel, places: tuple[int, ...], reduced: bool, dtype: DTypeLike) -> Periods:
    """Return the periods of a panel, whose terms list the experts in their original order."""
    (stacks, y), kernel, weight = forbid_derivative(
        (cast((panel.stacks, panel.y), dtype), panel.kernel, panel.weight),
        "The best weights have no derivative here. Wrap the inputs in jax.lax.stop_gradient, or "
        "differentiate the score of a js.Mixture.",
    )
    event_shape = first_of(stacks[0]).event_shape
    call = L2Call(inputs.smoother_of(kernel), panel.rule, reduced, is_divergence=False)
    problem, valid_setting = call.pose(event_shape, weight, dtype)
    y, present = call.posed_points(jnp.asarray(y), event_shape)

    def law_by_period(expert: Forecast) -> tuple[Law, Array]:
        law, valid = call.posed_law(expert, problem)
        return broadcast_batch((law, valid), valid.shape, (len(y),))

    laws, valid = zip(*map(jax.vmap(law_by_period, out_axes=1), stacks), strict=True)
    present &= jnp.concatenate(valid, 1).all(1) & panel.finite & valid_setting
    ready = list(laws)
    if sampled := [law for law in laws if needs_default_nodes(problem.replace(law=law))]:
        problem.replace(law=sampled[0]).choose()  # this raises an error for too many variables
        problem = with_default_nodes(problem.replace(law=sampled[0])).replace(law=None)
        ready = [law.coarse() for law in laws]
    order = np.array(places)
    rows, columns = np.triu_indices(len(order))

    def terms(case: Case) -> Array:
        stacks, y, counted = case
        gram, linear = pool_terms.terms(problem.replace(y=y[None]), stacks)
        return jnp.where(counted, jnp.append(gram[order[rows], order[columns]], linear[order]), 0.0)

    return Periods(terms, (ready, y, present), present, pool_terms.work(problem, first_of(ready)))


def unpacked(terms: Array, count: int) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    """Return the symmetric Gram matrix and the linear terms that `Periods.terms` has packed."""
    index = np.zeros((count, count), np.int32)
    index[np.triu_indices(count)] = np.arange(len(terms) - count)
    return terms[np.maximum(index, index.T)], terms[-count:]
