"""How much worse a forecast scores than the truth, on average."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, cast, float_types, masked
from jaxscore.core.batches import broadcast_batch, map_batch
from jaxscore.core.derivatives import not_below_zero
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.law import with_density
from jaxscore.kernels import Dirac
from jaxscore.scores import l2_methods, level_set_methods
from jaxscore.scores.inputs import (
    Kernel,
    Rule,
    as_levels,
    case_shape,
    check_forecast,
    checked_options,
)
from jaxscore.scores.level_set import usable_levels, without_derivatives
from jaxscore.scores.setting import require_finite, resolve
from jaxscore.weights._families import Weight


def divergence(
    forecast: Forecast,
    truth: Forecast,
    *,
    kernel: Kernel,
    weight: Weight | None = None,
    level: Numbers | None = None,
    levels: Numbers | None = None,
    rule: Rule | None = None,
) -> Float[Array, "..."]:
    """The forecast's expected score when y follows `truth`, less the truth's own.

    Without a level it is ∫ (g − g*)² h, for the L² score. With `level` or `levels` it is
    ∫ |level − g*| h over the points in only one of the two level sets, and has no derivative.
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
    all_levels = None if level is None and levels is None else as_levels(level, levels, kernel)
    case_shape(
        **{"the forecast": forecast.batch_shape, "the truth": truth.batch_shape},
        level=() if all_levels is None else all_levels.shape[:-1],
    )
    return _divergence(forecast, truth, all_levels, kernel, weight, rule, levels is None)


@partial(jax.jit, static_argnums=6)
def _divergence(
    forecast: Forecast,
    truth: Forecast,
    levels: Array | None,
    kernel: Kernel,
    weight: Any,
    rule: Any,
    single: bool,
) -> Array:
    if levels is not None:
        forecast, truth, levels, kernel, weight, rule = without_derivatives(
            (forecast, truth, levels, kernel, weight, rule)
        )
    result_type, dtype = float_types(forecast, truth)
    setting = resolve(kernel, weight, rule, forecast.event_shape, dtype)
    batch = jnp.broadcast_shapes(
        forecast.batch_shape, truth.batch_shape, () if levels is None else levels.shape[:-1]
    )
    (law, good), (true, sound) = (
        broadcast_batch(cast(one, dtype)._law(), one.batch_shape, batch)
        for one in (forecast, truth)
    )
    law, true = (
        setting.law(with_density(a) if isinstance(kernel, Dirac) else a) for a in (law, true)
    )
    require_finite(setting, law.dim, reduced=False)
    methods = l2_methods if levels is None else level_set_methods
    if methods.needs_default_nodes(law, setting) and methods.needs_default_nodes(true, setting):
        setting = setting.with_default_nodes(dtype)
    if levels is None:
        if setting.nodes is not None:
            setting, (law, true), _ = setting.guarded([law, true], None)
        work = l2_methods.work(law, setting, true.size) + l2_methods.work(true, setting, law.size)
        value = map_batch(
            lambda pair: l2_methods.divergence(pair[0], pair[1], setting), (law, true), batch, work
        )
        return masked(not_below_zero(value), good, sound, setting.valid).astype(result_type)
    levels, sensible = usable_levels(cast(levels, dtype), kernel)
    value = map_batch(
        lambda case: level_set_methods.divergence(case[0], case[1], case[2], setting),
        (law, true, broadcast_batch(levels, levels.shape[:-1], batch)),
        batch,
        level_set_methods.divergence_work(law, true, setting) * levels.shape[-1],
    )
    value = masked(not_below_zero(value), (good & sound)[..., None], sensible, setting.valid)
    return (value[..., 0] if single else value).astype(result_type)
