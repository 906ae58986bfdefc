"""How much worse a forecast scores than the truth, on average."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_batch
from jaxscore.core.derivatives import not_below_zero
from jaxscore.core.devices import Batched, over_devices
from jaxscore.core.labels import require_same_index
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.levels import Levels
from jaxscore.scores import l2_methods, level_set_methods
from jaxscore.scores.inputs import (
    Kernel,
    Rule,
    as_levels,
    case_shape,
    check_forecast,
    checked_options,
    usable_levels,
)
from jaxscore.scores.level_set_slopes import Inputs, guarded
from jaxscore.scores.setting import law_of, require_finite, resolve
from jaxscore.scores.tails import finite_cases
from jaxscore.weights._families import Weight


def divergence(
    forecast: Forecast,
    truth: Forecast,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    band: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """The forecast's expected score when y follows `truth`, less the truth's own.

    Without a level it is ∫ (g − g*)² h, for the L² score. With `level` or `levels` it is
    ∫ |level − g*| h over the points in only one of the two level sets.
    The options are those of `l2_score` and `level_set_score`.

    >>> step = js.kernels.Heaviside()
    >>> print(f"{js.divergence(js.Normal(1, 1), js.Normal(0, 1), kernel=step):.4f}")
    0.2709
    """
    check_forecast(forecast)
    check_forecast(truth, "truth")
    weight = checked_options(kernel, weight, rule)
    if forecast.event_shape != truth.event_shape:
        raise ValueError(
            f"The forecast has event shape {forecast.event_shape}, but the truth has "
            f"{truth.event_shape}."
        )
    require_same_index(forecast=forecast, truth=truth, level=level)
    squared = level is None and levels is None and band is None
    all_levels = None if squared else as_levels(level, levels, band, kernel)
    case_shape(
        **{"the forecast": forecast.batch_shape, "the truth": truth.batch_shape},
        level=() if all_levels is None else all_levels.level.shape[:-1],
    )
    finite = [finite_cases(one, kernel, weight, rule, squared) for one in (forecast, truth)]
    cases = forecast, truth, Batched(all_levels, 1), Batched(finite)
    return over_devices(_divergence, cases, (kernel, weight, rule), (levels is None,))


def _divergence(
    forecast: Forecast,
    truth: Forecast,
    levels: Levels | None,
    finite: list[Array],
    kernel: Kernel,
    weight: Any,
    rule: Any,
    single: bool,
) -> Array:
    result_type, dtype = float_types(forecast, truth)
    setting = resolve(kernel, weight, rule, forecast.event_shape, dtype)
    batch = jnp.broadcast_shapes(
        forecast.batch_shape, truth.batch_shape, () if levels is None else levels.level.shape[:-1]
    )
    (law, good), (true, sound) = (
        broadcast_batch(law_of(one, kernel, dtype), one.batch_shape, batch)
        for one in (forecast, truth)
    )
    law, true = setting.law(law), setting.law(true)
    good &= sound & jnp.broadcast_to(finite[0], batch) & jnp.broadcast_to(finite[1], batch)
    require_finite(setting, law.dim, reduced=False)
    if levels is None:
        setting, (law, true), _ = l2_methods.arranged([law, true], None, setting, dtype)
        work = l2_methods.work(law, setting, true.size) + l2_methods.work(true, setting, law.size)
        value = map_batch(
            lambda pair: l2_methods.divergence(pair[0], pair[1], setting),
            (law, true),
            batch,
            work,
            recompute=setting.holds_much(law, true),
        )
        return masked(not_below_zero(value), good, setting.valid).astype(result_type)
    levels, sensible = usable_levels(cast(levels, dtype), kernel)
    setting.require_plane_for_quadrature([law, true])
    banded = levels.band is not None
    if any(level_set_methods.needs_default_nodes(one, setting, banded) for one in (law, true)):
        setting, (law, true) = setting.with_default_nodes([law, true], dtype)
    (law, true), _, levels, setting = guarded(Inputs([law, true], None, levels, setting))
    value = map_batch(
        lambda case: level_set_methods.divergence(case[0], case[1], case[2], setting),
        (law, true, broadcast_batch(levels, sensible.shape[:-1], batch)),
        batch,
        level_set_methods.divergence_work(law, true, setting) * sensible.shape[-1],
        recompute=setting.holds_much(law, true),
    )
    value = masked(not_below_zero(value), good[..., None], sensible, setting.valid)
    return (value[..., 0] if single else value).astype(result_type)
