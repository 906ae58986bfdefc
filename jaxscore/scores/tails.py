"""Refusing a score that a heavy tail makes infinite."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import is_on_host, require
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast
from jaxscore.integration.problem import INTEGRALS, OF_MOMENTS, Kind, Options
from jaxscore.weights._families import Density, Lebesgue

_MARGIN = 0.8  # in several variables, a moment nearer to diverging cannot be integrated
_TAIL_INDEX = "In other families, 1 / xi or 1 / log_scale stands for df"


def _heaviness(forecast: Forecast, summed: bool) -> Any:
    if all(map(is_on_host, jax.tree.leaves(forecast))):  # where it needs no compilation
        forecast = jax.tree.map(np.asarray, forecast)
    return forecast._heaviness(summed)


def _holds(forecast: Forecast, power: float, name: str) -> Array | bool:
    """Where E Π |X|^power is finite. It raises if that is known to fail."""
    heaviness = _heaviness(forecast, True) if power else 0.0
    if type(heaviness) is float:
        return True
    several = forecast.event_shape not in ((), (1,))
    holds = power * heaviness <= _MARGIN * (1 + 1e-6) if several else power * heaviness < 1
    most = f"Σ 1 / df over its variables at most {_MARGIN / power:.3g}"
    require(
        holds,
        f"The tails of {name} are too heavy for this score to be finite: it needs "
        f"{most if several else f'df > {power:g}'}. {_TAIL_INDEX}. Use a lighter tail, a lower "
        "order or a bounded weight",
    )
    return holds


def finite_cases(forecast: Any, kernel: Any, weight: Any, rule: Any, squared: bool) -> Array | bool:
    """Which of the forecast's cases have a finite score; `squared` for an L² score."""
    if (order := kernel._order) is None:
        return True
    integrated = not isinstance(rule, rules.Nodes)
    endless = isinstance(weight, Lebesgue) and not all(weight._bounded[0] + weight._bounded[1])
    holds = _holds(forecast, order + 0.5 * (squared and integrated and endless), "the forecast")
    if integrated and isinstance(weight, Density):
        holds &= _holds(aligned(weight.forecast), order * (1 + squared), "the weight")
    return holds


def has_finite_score(forecast: Forecast, options: Options, call: Any) -> Array | bool:
    """`finite_cases` for any kind of score."""
    if options.kind in INTEGRALS:
        squared = options.kind in (Kind.L2, Kind.L2_DISTANCE)
        return finite_cases(forecast, call.kernel, call.weight, call.rule, squared)
    if options.kind is Kind.PIT:
        return finite_cases(forecast, call.kernel, None, None, squared=False)
    powers = {Kind.ENERGY: 0.5, Kind.VARIOGRAM: options.power} | dict.fromkeys(OF_MOMENTS, 2.0)
    power = powers.get(options.kind)
    if not power or type(heaviest := _heaviness(forecast, False)) is float:
        return True
    message = f"The tails of the forecast are too heavy for this score: it needs df > {power:g}"
    message += f". {_TAIL_INDEX}"
    require(holds := power * heaviest < 1, message)
    return holds
