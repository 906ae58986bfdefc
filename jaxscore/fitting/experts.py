"""Several experts' forecasts of the same periods, and each period's terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, known
from jaxscore.core.batches import broadcast_batch
from jaxscore.core.cases import map_batch_axes
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.pytree import indices_by_form
from jaxscore.fitting import pool_terms
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.integration.problem import Kind, Options
from jaxscore.scores import conditions, methods
from jaxscore.scores.input_warnings import warn_if_outside
from jaxscore.scores.inputs import as_observations, check_forecast, checked_options
from jaxscore.scores.setting import law_for, points_for, pose, with_default_nodes
from jaxscore.scores.tails import finite_cases

Experts = Sequence[Forecast] | Mapping[Any, Forecast]


class Panel(NamedTuple):
    """Experts of one form are stacked on a first axis, so that they are compiled once."""

    stacks: list[Any]
    y: Any
    finite: Any  # for each period, whether every tail allows the score
    kernel: Any
    weight: Any
    rule: Any


def listed(forecasts: Experts) -> list[Forecast]:
    experts = list(forecasts.values()) if isinstance(forecasts, Mapping) else forecasts
    if not isinstance(experts, Sequence):
        raise TypeError(
            f"forecasts must be a list or dict with a forecast for each expert, not "
            f"{type(forecasts).__name__}."
        )
    if not experts:
        raise ValueError("forecasts is empty.")
    return [check_forecast(expert, "Each of forecasts") for expert in experts]


def panel_of(
    experts: list[Forecast], y: Numbers, kernel: Any, weight: Any, rule: Any
) -> tuple[Panel, tuple[int, ...], Any]:
    """The panel, each expert's place in it, and the type of the results."""
    weight, points = checked_options(kernel, weight, rule), as_observations(y)
    if len(events := {expert.event_shape for expert in experts}) > 1:
        raise ValueError(f"The forecasts must share one event shape, not {sorted(events)}.")
    periods = batch_of(points, experts[0].event_shape, "y")
    if len(periods) != 1 or periods == (0,):
        raise ValueError(
            f"y must hold an observation for each of T ≥ 1 periods, not {points.shape}."
        )
    require_aligned(experts[0], y, "y", forecasts=experts)
    warn_if_outside(points, weight, experts[0].event_shape)
    finite: Any = np.ones(periods, bool)
    for i, expert in enumerate(experts):
        if expert.batch_shape not in ((), (1,), periods):
            raise ValueError(
                f"Forecast {i} has batch shape {expert.batch_shape}, but y has {periods[0]} "
                f"periods. Each forecast must have batch shape {periods}, or none."
            )
        finite = finite & finite_cases(expert, kernel, weight, rule, squared=True)
    alike = indices_by_form(experts)
    stacks = [jax.tree.map(_stacked, *(experts[i] for i in same)) for same in alike]
    places = np.argsort([i for same in alike for i in same])
    host = known(y, "y")
    panel = Panel(
        stacks, points if host is None else host.astype(float), finite, kernel, weight, rule
    )
    return panel, tuple(places.tolist()), float_types(experts, points)[0]


def _stacked(*leaves: Any) -> Any:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    return jnp.stack(leaves) if traced else np.stack(leaves)


class Periods(NamedTuple):
    """`terms(case)` is a period's upper triangle and then its linear terms, or zeros."""

    terms: Callable[[Any], Array]
    cases: Any
    present: Array  # whether the period has an observation and every forecast
    work: int


def periods_of(panel: Panel, places: tuple[int, ...], reduced: bool, dtype: Any) -> Periods:
    stacks, y, kernel, weight = refuse_derivative(
        (*cast((panel.stacks, panel.y), dtype), panel.kernel, panel.weight),
        "The best weights have no derivative here. Wrap the inputs in jax.lax.stop_gradient, or "
        "differentiate the score of a js.Mixture.",
    )
    first = jax.tree.map(lambda leaf: leaf[0], stacks[0])
    options = Options(Kind.L2, first.event_shape, reduced)
    p, valid_setting = pose(options, kernel, weight, panel.rule, dtype)
    y, present = points_for(p, y)

    def law_by_period(expert: Forecast) -> Any:
        law, valid = law_for(p, expert, dtype)
        return broadcast_batch((law, valid), valid.shape, (len(y),))

    laws, valid = zip(
        *(jax.vmap(law_by_period, out_axes=1)(stack) for stack in stacks), strict=True
    )
    present &= jnp.concatenate(valid, 1).all(1) & panel.finite & valid_setting
    ready = list(laws)
    if sampled := [law for law in laws if conditions.no_better_method(p.replace(law=law))]:
        methods.choose(p.replace(law=sampled[0]))  # which refuses too many variables
        p = with_default_nodes(p.replace(law=sampled[0])).replace(law=None)
        ready = [law.coarse() for law in laws]
    order = np.array(places)
    rows, columns = np.triu_indices(len(order))

    def terms(case: Any) -> Array:
        stacks, y, counted = case
        gram, linear = pool_terms.terms(p.replace(y=y[None]), stacks)
        return jnp.where(counted, jnp.append(gram[order[rows], order[columns]], linear[order]), 0.0)

    one = jax.tree.map(lambda leaf: leaf[0], ready)
    return Periods(terms, (ready, y, present), present, pool_terms.work(p, one))


def unpacked(terms: Array, count: int) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    index = np.zeros((count, count), np.int32)
    index[np.triu_indices(count)] = np.arange(len(terms) - count)
    return terms[np.maximum(index, index.T)], terms[-count:]


def from_period(expert: Forecast, first: int) -> Forecast:
    """The forecasts of a batch (T,) from period `first` on."""
    return map_batch_axes(lambda a, rank: a[first:] if rank and len(a) > 1 else a, expert)
