"""Several experts' forecasts of the same periods, and each period's terms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, known
from jaxscore.core.batches import broadcast_batch
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.devices import batch_ranks
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.scores import l2_methods, pool_terms
from jaxscore.scores.inputs import as_observations, check_forecast, checked_options
from jaxscore.scores.setting import law_of, require_finite, resolve
from jaxscore.scores.support import warn_if_outside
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
    for expert in experts:
        check_forecast(expert, "Each of forecasts")
    return list(experts)


def panel_of(
    experts: list[Forecast], y: Numbers, kernel: Any, weight: Any, rule: Any
) -> tuple[Panel, tuple[int, ...], Any]:
    """The panel, each expert's place in it, and the type of the results."""
    weight, points = checked_options(kernel, weight, rule), as_observations(y)
    if len(events := {expert.event_shape for expert in experts}) > 1:
        raise ValueError(f"The forecasts must share one event shape, not {sorted(events)}.")
    periods = batch_of(points, experts[0], "y")
    if len(periods) != 1 or periods == (0,):
        raise ValueError(
            f"y must hold an observation for each of T ≥ 1 periods, not {points.shape}."
        )
    require_aligned(experts[0], y, "y", forecasts=experts)
    warn_if_outside(points, weight, experts[0].event_shape)
    alike: dict[Any, list[int]] = {}
    finite: Any = np.ones(periods, bool)
    for i, expert in enumerate(experts):
        if expert.batch_shape not in ((), (1,), periods):
            raise ValueError(
                f"Forecast {i} has batch shape {expert.batch_shape}, but y has {periods[0]} "
                f"periods. Each forecast must have batch shape {periods}, or none."
            )
        leaves, structure = jax.tree.flatten(expert)
        alike.setdefault((structure, *map(jnp.shape, leaves)), []).append(i)
        finite = finite & finite_cases(expert, kernel, weight, rule, squared=True)
    stacks = [jax.tree.map(_stacked, *(experts[i] for i in same)) for same in alike.values()]
    places = np.argsort([i for same in alike.values() for i in same])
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
    setting = resolve(kernel, weight, panel.rule, first.event_shape, dtype)
    y, present = setting.points(y, first.event_shape)
    require_finite(setting, y.shape[-1], reduced)

    def law_by_period(expert: Forecast) -> Any:
        law, valid = law_of(expert, kernel, dtype)
        return broadcast_batch((setting.law(law), valid), valid.shape, (len(y),))

    laws, valid = zip(
        *(jax.vmap(law_by_period, out_axes=1)(stack) for stack in stacks), strict=True
    )
    present &= jnp.concatenate(valid, 1).all(1) & panel.finite & setting.valid
    setting, ready, y = l2_methods.arranged(list(laws), y, setting, dtype)
    order = np.array(places)
    rows, columns = np.triu_indices(len(order))

    def terms(case: Any) -> Array:
        stacks, y, counted = case
        gram, linear = pool_terms.terms(stacks, y, setting, reduced)
        return jnp.where(counted, jnp.append(gram[order[rows], order[columns]], linear[order]), 0.0)

    one = jax.tree.map(lambda leaf: leaf[0], ready)
    return Periods(terms, (ready, y, present), present, pool_terms.work(one, setting))


def unpacked(terms: Array, count: int) -> tuple[Float[Array, "N N"], Float[Array, " N"]]:
    index = np.zeros((count, count), np.int32)
    index[np.triu_indices(count)] = np.arange(len(terms) - count)
    return terms[np.maximum(index, index.T)], terms[-count:]


def from_period(expert: Forecast, first: int) -> Forecast:
    """The forecasts of a batch (T,) from period `first` on."""
    structure: Any
    leaves, structure = jax.tree.flatten(expert)
    pairs = zip(leaves, batch_ranks(expert), strict=True)
    return structure.unflatten([a[first:] if rank and len(a) > 1 else a for a, rank in pairs])
