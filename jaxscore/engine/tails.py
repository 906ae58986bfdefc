"""Checks that a forecast's tails are light enough for a score to be finite.

A concrete forecast that fails a check raises an error. For a traced forecast, the check returns a
mask, and the cases that fail score NaN.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import is_on_host, require
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast
from jaxscore.smoothing import Smoother
from jaxscore.weights._families import Density, Lebesgue, Weight

_MARGIN = 0.8  # in several variables, quadrature fails on a moment that is nearer to diverging
_TAIL_INDEX = "In other families, 1 / xi or 1 / log_scale stands for df"


def _inverse_index(forecast: Forecast, summed: bool) -> Any:
    """Return the reciprocal of the tail index. A Python float means that the tails are light."""
    if all(map(is_on_host, jax.tree.leaves(forecast))):  # NumPy needs no compilation
        forecast = jax.tree.map(np.asarray, forecast)
    return forecast._inverse_tail_index(summed)


def _has_product_moment(forecast: Forecast, power: float, name: str) -> Array | bool:
    """Return which cases have E Π |X|^power finite. Concrete cases must have it."""
    if not power or type(inverse := _inverse_index(forecast, True)) is float:
        return True
    several = forecast.event_shape not in ((), (1,))
    holds = power * inverse <= _MARGIN * (1 + 1e-6) if several else power * inverse < 1
    most = f"Σ 1 / df over its variables at most {_MARGIN / power:.3g}"
    require(
        holds,
        f"The tails of {name} are too heavy for this score to be finite: it needs "
        f"{most if several else f'df > {power:g}'}. {_TAIL_INDEX}. Use a lighter tail, a lower "
        "order or a bounded weight",
    )
    return holds


def finite_cases(
    forecast: Forecast, kernel: Smoother, weight: Weight | None, rule: object, squared: bool
) -> Array | bool:
    """Return which cases have a finite score. Pass `squared=True` for an L² score."""
    if (order := kernel.order) is None:
        return True
    integrated = not isinstance(rule, rules.Nodes)
    unbounded = isinstance(weight, Lebesgue) and not all(weight._bounded[0] + weight._bounded[1])
    # Over an unbounded range, the square of the tail must be integrable too.
    power = order + 0.5 * (squared and integrated and unbounded)
    holds = _has_product_moment(forecast, power, "the forecast")
    if integrated and isinstance(weight, Density):
        holds &= _has_product_moment(aligned(weight.forecast), order * (1 + squared), "the weight")
    return holds


def has_moments(forecast: Forecast, power: float) -> Array | bool:
    """Return which cases have E|X|^power finite in each variable. Concrete cases must have it."""
    if type(inverse := _inverse_index(forecast, False)) is float:
        return True
    message = f"The tails of the forecast are too heavy for this score: it needs df > {power:g}"
    require(holds := power * inverse < 1, f"{message}. {_TAIL_INDEX}")
    return holds
