"""The one path that every score takes: check, choose a method, guard, batch and mask."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import Numbers, Shape, cast, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_batch, map_cases, points_per_owner
from jaxscore.core.cases import Batched
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import over_devices
from jaxscore.core.labels import agreed, labels_of
from jaxscore.forecasts.base import Forecast, batch_of, with_variable_axis
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.integration.levels import Levels
from jaxscore.integration.problem import INTEGRALS, Cases, Kind, Options, Problem
from jaxscore.integration.tabulated import needs_table
from jaxscore.kernels import Heaviside
from jaxscore.scores import methods
from jaxscore.scores.inputs import as_observations, case_shape, usable_levels
from jaxscore.scores.setting import law_for, points_for, pose
from jaxscore.scores.support import warn_if_members_are_misplaced, warn_if_outside
from jaxscore.scores.tails import has_finite_score


class Call(NamedTuple):
    """A score's arguments. Those that it does not have keep their defaults."""

    kernel: Any = Heaviside()
    weight: Any = None
    rule: Any = None
    levels: Levels | None = None  # from `as_levels`
    truth: Forecast | None = None
    extra: tuple[Array, Array] | None = None  # the problem's `extra`, and where that is valid


def evaluate(
    options: Options, forecast: Any, y: Numbers, call: Call, level: Numbers = None
) -> Array:
    """The score of a forecast or a region; `y` is None for a divergence.

    `level` is as the user gave it, if it broadcasts with the batch.
    """
    forecasts = {"the forecast": forecast, "the truth": call.truth}
    forecasts = {name: one for name, one in forecasts.items() if isinstance(one, Forecast)}
    shapes = {name: one.batch_shape for name, one in forecasts.items()}
    points, own = None, ("variables",) * len(options.event_shape)
    if call.truth is None:
        points = as_observations(y, keep_integers=True)
        shapes["y"] = batch_of(points, options.event_shape, "y")
    labelled = forecasts | {"level": level}
    agreed(*map(labels_of, labelled.values(), labelled), labels_of(y, "y", own))
    case_shape(**shapes, **{} if call.levels is None else {"level": call.levels.level.shape[:-1]})
    if points is not None:
        warn_if_members_are_misplaced(forecast, shapes["y"])
        warn_if_outside(points, call.weight, options.event_shape)
    finite = [has_finite_score(one, options, call) for one in forecasts.values()]
    cases: Any = [forecasts.get(name, Batched(None)) for name in ("the forecast", "the truth")]
    cases += Batched(points, len(own)), Batched(call.levels, 1), Batched(finite)
    call = call._replace(truth=None, levels=None)
    return over_devices(_evaluate, cases, (None if forecasts else forecast, call), (options,))


def _evaluate(*inputs: Any) -> Array:
    forecast, truth, y, levels, finite, region, call, options = inputs
    result_type, dtype = float_types(forecast, truth, y)
    forecast, truth, y, levels = cast((forecast, truth, y, levels), dtype)
    p, valid = pose(options, call.kernel, call.weight, call.rule, dtype)
    extra, valid_extra = call.extra or (None, True)
    p = p.replace(
        region=region,
        extra=None if extra is None else jnp.where(valid_extra, cast(extra, dtype), 1.0),
    )
    levels, valid_levels = (None, True) if levels is None else usable_levels(levels, p.kernel)
    p, batch, masks = _with_batch(p, forecast, truth, levels, dtype)
    if y is not None:
        points, observed = points_for(p, y)
        p = p.replace(y=points, observations=points_per_owner(batch, points))
        masks.append(observed)
        if isinstance(forecast, Ensemble | MultivariateEnsemble) and p.options.observations == 1:
            p = p.replace(cases=_cases(forecast, y), omit_nan=forecast.omit_nan)
    method, shape = methods.choose(p), jnp.broadcast_shapes(*(mask.shape for mask in masks))
    if method in methods.FOR_CASES:
        value, masks = methods.solve(p, method).reshape(shape), []
    else:
        value = _over_batch(method, method.derivatives(p.replace(cases=None)), batch)
    if options.kind not in (Kind.LOG, Kind.PROJECTED) and not (options.reduced or options.fair):
        value = not_below_zero(value)
    own_axes = (..., *[None] * (value.ndim - len(shape)))
    masks = [jnp.asarray(mask)[own_axes] for mask in masks + finite]
    if options.kind is Kind.PROJECTED:
        valid_levels = jnp.expand_dims(valid_levels, -2)
    value = masked(value, *masks, valid, valid_extra, valid_levels)
    value = value[..., 0, :] if options.one_direction else value
    return (value[..., 0] if options.one_level else value).astype(result_type)


def _with_batch(p: Problem, forecast: Any, truth: Any, levels: Any, dtype: Any) -> Any:
    """The problem with its laws and levels, the batch shape that they lead with, and its masks."""
    named = {"law": forecast, "truth": truth}
    parts: Any = {name: law_for(p, one, dtype) for name, one in named.items() if one is not None}
    if levels is not None:  # a fixed set's score is linear in the level, so a band changes nothing
        levels = levels if p.region is None else Levels(levels.level, None)
        parts["levels"] = levels, jnp.ones(levels.level.shape[:-1], bool)
    masks = [valid for _, valid in parts.values()]
    batch = jnp.broadcast_shapes(*(mask.shape for mask in masks))
    parts = {name: broadcast_batch(a, valid.shape, batch) for name, (a, valid) in parts.items()}
    return p.replace(**parts), batch, masks


def _cases(forecast: Any, y: Array) -> Cases:
    members, y = (with_variable_axis(a, forecast.event_shape) for a in (forecast.members, y))
    batch = jnp.broadcast_shapes(forecast.batch_shape, y.shape[:-1])

    def flat(leaf: Array, rank: int) -> Array:
        own = leaf.shape[-rank:]
        return jnp.broadcast_to(leaf, batch + own).reshape(math.prod(batch), *own)

    weights = None if forecast.weights is None else flat(forecast.weights, 1)
    return Cases(flat(members, 2), weights, flat(y, 1))


def _over_batch(method: methods.Method, p: Problem, batch: Shape) -> Array:
    """The method on each forecast with all its observations, in blocks of bounded memory."""

    def one(owners: Any, y: Array | None = None) -> Array:
        law, truth, levels = owners
        return methods.solve(p.replace(law=law, truth=truth, levels=levels, y=y), method)

    owners = p.law, p.truth, p.levels
    scratch = method.scratch(p) * (1 if p.levels is None else p.level.shape[-1])
    if p.y is None:
        return map_batch(one, owners, batch, scratch, recompute=_holds_much(p))
    return map_cases(one, owners, batch, p.y, scratch, recompute=_holds_much(p))


def _holds_much(p: Problem) -> bool:
    """Whether a case's draws or table are too large to keep for reverse mode."""
    if p.options.kind not in INTEGRALS:
        return p.options.kind is not Kind.LOG
    drawn = p.nodes is None and p.dim > 2 and not all(isinstance(a, DiscreteLaw) for a in p.laws)
    return drawn or any(needs_table(law, p.kernel) for law in p.laws)
