"""The level-set scores of the paper's section 4."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore import rules
from jaxscore.core.arrays import Numbers, Shape, flag
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import Kind, Options
from jaxscore.region import Region
from jaxscore.scores import inputs
from jaxscore.scores.driver import Call, evaluate
from jaxscore.scores.inputs import Kernel, Rule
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
    `band`. See Theorem 2 of the paper.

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
    weight = inputs.checked_options(kernel, weight, rule)
    if not flag(reduced, "reduced") and not kernel._is_step:
        raise ValueError("Only the Heaviside kernel has an unreduced level-set score.")
    call = Call(kernel, weight, rule, inputs.as_levels(level, levels, band, kernel))
    if isinstance(forecast, Region):
        event_shape = _region_event_shape(forecast, inputs.as_observations(y), weight, rule)
        forecast = with_fields(forecast, _elementwise=not event_shape)
    else:
        event_shape = inputs.check_forecast(forecast).event_shape
    options = Options(Kind.LEVEL_SET, event_shape, bool(reduced), one_level=levels is None)
    return evaluate(options, forecast, y, call, level)


def _region_event_shape(region: Region, y: Array, weight: Any, rule: Any) -> Shape:
    """A Region has no shape of its own, so the nodes, the weight or its function must tell."""
    if isinstance(rule, rules.Nodes):
        event_shape: Shape = rule.z.shape[1:]
    elif isinstance(weight, Density):
        event_shape = weight.forecast.event_shape
    else:
        event_shape = max(jnp.shape(leaf)[-1:] for leaf in jax.tree.leaves(weight))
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
