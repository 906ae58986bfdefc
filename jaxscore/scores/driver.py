"""The one path that every score takes: check, choose a method, guard, batch and mask."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, Shape, cast, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_batch, map_cases, points_per_owner
from jaxscore.core.cases import Batched
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import is_spread, over_devices
from jaxscore.core.labels import agreed, labels_of
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast, batch_of
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.integration.levels import Levels
from jaxscore.integration.problem import INTEGRALS, OF_QUANTILES, Cases, Kind, Options, Problem
from jaxscore.integration.tabulated import needs_table
from jaxscore.kernels import Heaviside
from jaxscore.scores import methods
from jaxscore.scores.input_warnings import warn, warn_if_members_are_misplaced, warn_if_outside
from jaxscore.scores.inputs import (
    EVERYWHERE,
    are_directions,
    are_pair_weights,
    as_observations,
    as_variable_weights,
    case_shape,
    is_variable_weight,
    usable_levels,
)
from jaxscore.scores.members import (
    cases_of,
    chained_by_case,
    factors_of,
    flattened,
    is_ensemble,
    member_count,
    sorted_on_host,
    without_unweighted,
)
from jaxscore.scores.range_warnings import warn_if_out_of_range
from jaxscore.scores.setting import law_for, points_for, pose
from jaxscore.scores.tails import has_finite_score
from jaxscore.weights._families import Density

# Those whose terms may be negative.
_SIGNED = Kind.LOG, Kind.PROJECTED, Kind.COVERAGE, Kind.DAWID_SEBASTIANI


class Call(NamedTuple):
    """A score's arguments. Those that it does not have keep their defaults."""

    kernel: Any = Heaviside()
    weight: Any = None
    rule: Any = None
    levels: Levels | None = None  # from `as_levels`
    truth: Forecast | None = None
    pair_weights: Array | None = None
    directions: Array | None = None
    variable_weights: Numbers = None  # as the user gave them


class _ByCase(NamedTuple):
    """The parts of a problem, besides its laws and `y`, that may differ by case.

    Each array has one axis after its batch's.
    """

    levels: Levels | None
    variable_weights: Array | None
    own_weight: Any


def evaluate(
    options: Options, forecast: Any, y: Numbers, call: Call, level: Numbers = None
) -> Array:
    """The score of a forecast or a region; `y` is None for a divergence.

    `level` is as the user gave it, if it broadcasts with the batch.
    """
    forecast = aligned(forecast)
    forecasts = {"the forecast": forecast, "the truth": aligned(call.truth)}
    forecasts = {name: one for name, one in forecasts.items() if isinstance(one, Forecast)}
    event_shape, own = options.event_shape, ("variables",) * len(options.event_shape)
    shapes, points = {name: one.batch_shape for name, one in forecasts.items()}, None
    if call.truth is None:
        points = as_observations(y, keep_integers=True)
        shapes["y"] = batch_of(points, event_shape, "y")
    as_y = {"y": y, "variable_weights": call.variable_weights, "the weight": call.weight}
    labels = [labels_of(one, name) for name, one in (forecasts | {"level": level}).items()]
    agreed(*labels, *(labels_of(one, name, own) for name, one in as_y.items()))
    v = call.variable_weights
    by_case = _ByCase(
        call.levels,
        None if v is None else as_variable_weights(v, event_shape),
        None if call.weight is None else call.weight._by_case(event_shape),
    )
    named = zip(("level", "variable_weights", "the weight"), by_case, strict=True)
    shapes |= {name: _batch_of(tree) for name, tree in named if tree is not None}
    batch = case_shape(**shapes)
    if points is not None:
        warn_if_members_are_misplaced(forecast, shapes["y"])
        warn_if_outside(points, call.weight, event_shape)
    if options.kind in INTEGRALS:
        squared = options.kind in (Kind.L2, Kind.L2_DISTANCE)
        dim, dtype = math.prod(event_shape), float_types(forecasts, points)[0]
        warn_if_out_of_range(points, dim, call.kernel, aligned(call.weight, 1), dtype, squared)
    finite = [has_finite_score(one, options, call) for one in forecasts.values()]
    cases: Any = [forecasts.get(name, Batched(None)) for name in ("the forecast", "the truth")]
    cases += Batched(points, len(own)), Batched(by_case, 1), Batched(finite)
    weight = call.weight if by_case.own_weight is None else None
    call = call._replace(truth=None, levels=None, variable_weights=None, weight=weight)
    is_crps = options.kind is Kind.L2 and call.kernel._is_step and batch == forecast.batch_shape
    if is_crps and (ordered := sorted_on_host(forecast, (points, by_case, call))):
        cases[0], options = ordered, options._replace(is_sorted=True)
    partitioned = is_spread(forecast) and _is_field(options, forecast, call, by_case, batch)
    options = options._replace(partitioned=partitioned)
    shared = None if forecasts else forecast, call
    if forecasts and options.kind in INTEGRALS and call.rule is None:
        _warn_if_rough(options, forecasts, by_case, call)
    return over_devices(_evaluate, cases, shared, (options,), by_compiler=partitioned)


def _warn_if_rough(
    options: Options, forecasts: dict[str, Forecast], by_case: _ByCase, call: Call
) -> None:
    if (dim := math.prod(options.event_shape)) < methods.FEWEST_ROUGH:
        return
    if _is_rough.eval_shape(options, [*forecasts.values(), None][:2], by_case, call) is not None:
        warn(
            f"In {dim} variables this score is estimated from quasi-random points, and for "
            "strongly correlated forecasts it can err by more than 5%. Score pairs of variables "
            "with js.marginal, or use js.energy_score."
        )


@partial(jax.jit, static_argnums=0)
def _is_rough(options: Options, forecasts: Any, by_case: _ByCase, call: Call) -> bool | None:
    """Return True or None. They differ in structure, so JAX caches the answer with the trace."""
    dtype = float_types(forecasts)[1]
    weight = call.weight if by_case.own_weight is None else _like(by_case.own_weight, dtype)
    p = pose(options, call.kernel, weight, call.rule, dtype)[0]
    p = _with_batch(p, forecasts[0], forecasts[1], dtype, by_case)[0]
    return p.dim >= methods.choose(p).rough_from(p) or None


def _like(own_weight: Any, dtype: Any) -> Any:
    """Return one weight with the form of each case's, which serves to choose the method."""
    return jax.tree.map(lambda a: jnp.ones(a.shape[-1], dtype), own_weight)


def _is_field(options: Options, forecast: Any, call: Call, by_case: _ByCase, batch: Shape) -> bool:
    """Return whether these are ensembles that may be sharded over their variables.

    Under `jit` the layout is hidden, so their program must suit any. With fewer variables than
    members, gathering the members moves less than exchanging their table of distances would.
    """
    if not is_ensemble(forecast) or batch != forecast.batch_shape or by_case.own_weight is not None:
        return False
    if options.kind is Kind.ENERGY:
        return math.prod(options.event_shape) >= member_count(forecast)
    is_crps = options.kind is Kind.L2 and call.kernel._is_step and not options.event_shape
    plain = call.rule is None and not options.reduced and not isinstance(call.weight, Density)
    return is_crps and plain and len(batch) > 1


def _batch_of(tree: Any) -> Shape:
    """Of arrays that each have one axis after their batch's."""
    return jnp.broadcast_shapes(*(leaf.shape[:-1] for leaf in jax.tree.leaves(tree)))


def _evaluate(*inputs: Any) -> Array:
    """The compiled part of `evaluate`, on the inputs that it hands to `over_devices`."""
    forecast, truth, y, by_case, finite, region, call, options = inputs
    result_type, dtype = float_types(forecast, truth, y)
    if is_ensemble(forecast) and by_case.own_weight is None:  # which would move the members
        options = options._replace(float32_members=forecast.members.dtype == jnp.float32)
    forecast, truth, y, by_case = cast((forecast, truth, y, by_case), dtype)
    posed = partial(pose, options, call.kernel, rule=call.rule, dtype=dtype)
    if by_case.own_weight is None:
        p, valid = posed(call.weight)
    else:
        p = posed(_like(by_case.own_weight, dtype))[0]
        valid = jnp.array(True)
    p, valid_table = _with_table(p.replace(region=region), call, dtype)
    levels, v = by_case.levels, by_case.variable_weights
    levels, valid_levels = (None, True) if levels is None else usable_levels(levels, p.kernel)
    if v is not None:
        forecast, y = without_unweighted(forecast, y, v)
        usable = is_variable_weight(v).all(-1)
        v, finite = jnp.where(usable[..., None], v, 1.0), [*finite, usable]
    by_case = by_case._replace(levels=levels, variable_weights=v)
    masks: list[Array]
    if (at_once := _with_cases(p, forecast, y, by_case)) is not None:
        value, shape, masks = _all_at_once(*at_once), at_once[1], []
    else:
        p, batch, masks = _with_batch(p, forecast, truth, dtype, by_case)
        if y is not None:
            points, observed = points_for(p, y)
            p = p.replace(y=points, observations=points_per_owner(batch, points))
            masks.append(observed)
        shape = jnp.broadcast_shapes(batch, *(mask.shape for mask in masks))
        value = _over_batch(methods.choose(p), p, batch, posed)
    if options.kind not in _SIGNED and not (options.reduced or options.fair):
        value = not_below_zero(value)
    own_axes = (..., *[None] * (value.ndim - len(shape)))
    masks = [jnp.asarray(mask)[own_axes] for mask in masks + finite]
    if options.kind is Kind.PROJECTED:
        valid_levels = jnp.expand_dims(valid_levels, -2)
    value = masked(value, *masks, valid, valid_table, valid_levels)
    value = value.mean(-1) if options.kind in OF_QUANTILES else value
    value = value[..., 0, :] if options.one_direction else value
    return (value[..., 0] if options.one_level else value).astype(result_type)


def _with_table(p: Problem, call: Call, dtype: Any) -> tuple[Problem, Array | bool]:
    """The problem with the call's pair weights or directions, and where they are valid."""
    if (table := call.pair_weights) is not None:
        valid = are_pair_weights(table)
        return p.replace(pair_weights=jnp.where(valid, cast(table, dtype), 1.0)), valid
    if (table := call.directions) is not None:
        valid = are_directions(table)[:, None]
        return p.replace(directions=jnp.where(valid, cast(table, dtype), 1.0)), valid
    return p, True


def _with_batch(
    p: Problem, forecast: Forecast | None, truth: Forecast | None, dtype: Any, by_case: _ByCase
) -> tuple[Problem, Shape, list[Array]]:
    """The problem with the parts that differ by case, the shape that they lead with, and masks."""
    named = {"law": forecast, "truth": truth}
    laws = {name: law_for(p, one, dtype) for name, one in named.items() if one is not None}
    others = by_case._asdict()
    if by_case.levels is not None and p.region is not None:
        others["levels"] = Levels(by_case.levels.level, None)  # its score is linear in the level
    masks = [valid for _, valid in laws.values()]
    batch = jnp.broadcast_shapes(_batch_of(others), *(mask.shape for mask in masks))
    parts = {name: broadcast_batch(law, valid.shape, batch) for name, (law, valid) in laws.items()}
    parts |= jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[-1:]), others)
    return p.replace(**parts, forecasts=math.prod(batch)), batch, masks


def _with_cases(
    p: Problem, forecast: Any, y: Array | None, by_case: _ByCase
) -> tuple[Problem, Shape] | None:
    """Return the problem and its batch shape, if a method scores the whole batch at once."""
    if y is None or forecast is None:
        return None
    batch = jnp.broadcast_shapes(forecast.batch_shape, _batch_of(by_case))
    shape = jnp.broadcast_shapes(batch, y.shape[: y.ndim - len(forecast.event_shape)])
    if math.prod(shape) != math.prod(batch):  # some forecast has several observations
        return None
    if is_ensemble(forecast):
        cases = cases_of(forecast, y, by_case.variable_weights, shape, not p.options.partitioned)
        p = p.replace(cases=cases, omit_nan=forecast.omit_nan, own_weight=by_case.own_weight)
    else:
        p = p.replace(cases=factors_of(forecast, y, shape))
    return (p, shape) if methods.covers_cases(p) else None


def _all_at_once(p: Problem, shape: Shape) -> Array:
    method = methods.choose(p)
    if p.options.partitioned:  # a loop over the cases, or merging their axes, would gather them

        def of_case(case: Cases) -> Array:
            return methods.solve(p.replace(cases=jax.tree.map(lambda a: a[None], case)), method)[0]

        return reduce(lambda fn, _: jax.vmap(fn), shape, of_case)(p.cases)
    if p.own_weight is None:
        value = methods.solve(p, method)
        return value.reshape(shape + value.shape[1:])
    cases, valid = chained_by_case(
        p.cases, jax.tree.map(lambda a: flattened(a, 1, shape), p.own_weight)
    )
    p = p.replace(cases=cases, measure=EVERYWHERE._measure(p.dim, cases.y.dtype)[0])
    return masked(methods.solve(p, method), valid).reshape(shape)


def _over_batch(method: methods.Method, p: Problem, batch: Shape, posed: Any) -> Array:
    """The method on each forecast with all its observations, in blocks of bounded memory."""
    p = method.derivatives(p)

    def one(owners: Any, y: Array | None = None) -> Array:
        case = p.replace(**owners, y=y)
        if case.own_weight is None:
            return methods.solve(case, method)
        own, valid = posed(case.own_weight)
        case = method.derivatives(case.replace(measure=own.measure, nodes=own.nodes))
        return masked(methods.solve(case, method), valid)

    owners = {name: getattr(p, name) for name in ("law", "truth", *_ByCase._fields)}
    scratch = method.scratch(p) * (1 if p.levels is None else p.level.shape[-1])
    if p.y is None:
        return map_batch(one, owners, batch, scratch, recompute=_holds_much(p))
    return map_cases(one, owners, batch, p.y, scratch, recompute=_holds_much(p))


def _holds_much(p: Problem) -> bool:
    """Whether a case's draws or table are too large to keep for reverse mode."""
    if p.options.kind not in INTEGRALS:
        return p.options.kind not in (Kind.LOG, Kind.PROBABILITY, *OF_QUANTILES)
    drawn = p.nodes is None and p.dim > 2 and not all(isinstance(a, DiscreteLaw) for a in p.laws)
    return drawn or any(needs_table(law, p.kernel) for law in p.laws)
