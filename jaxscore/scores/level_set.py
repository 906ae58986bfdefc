"""The level-set scores of the paper's section 4."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import rules
from jaxscore.core.arrays import Numbers, Shape, cast, flag, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_cases, points_per_owner
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import Batched, over_devices
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.integration.levels import Levels
from jaxscore.region import Region
from jaxscore.scores import level_set_methods
from jaxscore.scores.inputs import (
    Kernel,
    Rule,
    as_levels,
    as_observations,
    case_shape,
    check_forecast,
    checked_options,
    is_cdf,
    usable_levels,
)
from jaxscore.scores.level_set_slopes import Inputs, guarded
from jaxscore.scores.setting import law_of, require_finite, resolve
from jaxscore.scores.support import warn_if_members_are_misplaced, warn_if_outside
from jaxscore.scores.tails import finite_cases
from jaxscore.weights._families import Density, Weight


def level_set_score(
    forecast: Forecast | Region,
    y: Numbers,
    *,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    kernel: Kernel,
    weight: Weight | None = None,
    reduced: bool = True,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """∫ (level − w(z − y)) h(z) dz over the set where g = f ∗ w ≥ level. Lower is better.

    CDF and partial-moment level sets in one or two variables have derivatives; others need
    `band`.

    Args:
        forecast: A batch of forecasts, or a `js.Region` to score in place of a level set.
        y: Observations, `(..., d)`, or `(...)` in one variable.
        level: The level, which broadcasts with the batch as `y` does.
        levels: In place of `level`, `(L,)` levels, which add a last axis to the result.
        kernel: w, from `js.kernels`.
        weight: h, from `js.weights`; by default h = 1.
        reduced: For `Heaviside`, False adds (1 − level) ∫ w(z − y) h, so it is never negative.
        band: Give the mean score over the levels from `level − band` to `level + band`.
        rule: How to integrate, from `js.rules`; by default a closed form or quadrature.

    >>> step = js.kernels.Heaviside()
    >>> print(js.level_set_score(js.Normal(0, 1), 1, level=0.5, kernel=step, reduced=False))
    0.5
    """
    weight = checked_options(kernel, weight, rule)
    if not flag(reduced, "reduced") and not is_cdf(kernel):
        raise ValueError("Only the Heaviside kernel has an unreduced level-set score.")
    all_levels, given, y = as_levels(level, levels, band, kernel), y, as_observations(y)
    if isinstance(forecast, Region):
        event_shape = _region_event_shape(forecast, y, weight, rule)
        forecast = with_fields(forecast, _elementwise=not event_shape)
        shapes = {"y": y.shape[: y.ndim - len(event_shape)]}
    else:
        check_forecast(forecast)
        require_aligned(forecast, given, "y", level=level)
        event_shape = forecast.event_shape
        shapes = {"the forecast": forecast.batch_shape, "y": batch_of(y, forecast, "y")}
    case_shape(**shapes, level=all_levels.level.shape[:-1])
    warn_if_members_are_misplaced(forecast, shapes["y"])
    warn_if_outside(y, weight, event_shape)
    finite = finite_cases(forecast, kernel, weight, rule, squared=False)
    subject = Batched(forecast) if isinstance(forecast, Region) else forecast
    cases = subject, Batched(y, len(event_shape)), Batched(all_levels, 1), Batched(finite)
    options = event_shape, bool(reduced), levels is None
    return over_devices(_level_set_score, cases, (kernel, weight, rule), options)


def _region_event_shape(region: Region, y: Array, weight: Any, rule: Any) -> Shape:
    """A Region has no shape of its own, so the nodes, the weight or its function must tell."""
    if isinstance(rule, rules.Nodes):
        event_shape: Shape = rule.z.shape[1:]
    elif isinstance(weight, Density):
        event_shape = weight.forecast.event_shape
    else:
        event_shape = max(jnp.shape(leaf) for leaf in jax.tree.leaves(weight))
        if not event_shape and y.ndim:
            probe = jax.ShapeDtypeStruct((1, 1, y.shape[-1]), y.dtype)
            elementwise = jnp.shape(jax.eval_shape(region.contains, probe)) == probe.shape
            event_shape = () if elementwise else y.shape[-1:]
    if event_shape and y.shape[-1:] != event_shape:
        raise ValueError(
            f"The weight or nodes have {event_shape[0]} variable(s), so y must have shape "
            f"(..., {event_shape[0]}), not {y.shape}."
        )
    return event_shape


def _level_set_score(
    subject: Any,
    y: Array,
    levels: Levels,
    finite: Array,
    kernel: Kernel,
    weight: Any,
    rule: Any,
    event_shape: Shape,
    reduced: bool,
    single: bool,
) -> Array:
    result_type, dtype = float_types(subject, y)
    setting = resolve(kernel, weight, rule, event_shape, dtype)
    y, observed = setting.points(cast(y, dtype), event_shape)
    levels, sensible = usable_levels(cast(levels, dtype), kernel)
    dim, valid = y.shape[-1], jnp.array(True)
    require_finite(setting, dim, reduced)
    if isinstance(subject, Forecast):
        subject, valid = law_of(subject, kernel, dtype)
        subject = setting.law(subject)
        setting.require_plane_for_quadrature([subject])
        if level_set_methods.needs_default_nodes(subject, setting, levels.band is not None):
            setting, (subject,) = setting.with_default_nodes([subject], dtype)
    else:  # a fixed set's score is linear in the level, so a band changes nothing
        levels = Levels(levels.level, None)
    (subject,), points, levels, setting = guarded(Inputs([subject], y, levels, setting))
    assert points is not None
    batch = jnp.broadcast_shapes(valid.shape, sensible.shape[:-1])
    task = level_set_methods.Task(
        subject, dim, setting, reduced, levels.band is not None, points_per_owner(batch, y)
    )
    score = map_cases(
        lambda owner, y: level_set_methods.score(owner[0], owner[1], y, setting, reduced),
        (
            broadcast_batch(subject, valid.shape, batch),
            broadcast_batch(levels, sensible.shape[:-1], batch),
        ),
        batch,
        points,
        level_set_methods.work(task, sensible.shape[-1]),
        recompute=setting.holds_much(subject),
    )
    score = score if reduced else not_below_zero(score)
    score = masked(score, (valid & finite)[..., None], observed[..., None], sensible, setting.valid)
    return (score[..., 0] if single else score).astype(result_type)
