"""Refusing a score that a heavy tail makes infinite."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore import rules
from jaxscore.core.arrays import require
from jaxscore.forecasts.base import Forecast
from jaxscore.kernels import Heaviside, Ramp
from jaxscore.weights._families import Density, Lebesgue

_MARGIN = 0.8  # in several variables, a moment nearer to diverging cannot be integrated


def _holds(forecast: Forecast, power: float, name: str) -> Array | bool:
    """Where E Π |X|^power is finite. It raises if that is known to fail."""
    heaviness = forecast._heaviness() if power else 0.0
    if isinstance(heaviness, float):
        return True
    several = forecast.event_shape not in ((), (1,))
    holds = power * heaviness <= _MARGIN * (1 + 1e-6) if several else power * heaviness < 1
    need = (
        f"Σ 1 / df over its variables at most {_MARGIN / power:.3g}"
        if several
        else f"df > {power:g}"
    )
    require(
        holds,
        f"The tails of {name} are too heavy for this score to be finite: it needs {need}. "
        "Raise df, or use a lower order or a bounded weight",
    )
    return holds


def finite_cases(forecast: Any, kernel: Any, weight: Any, rule: Any, squared: bool) -> Array | bool:
    """Which of the forecast's cases have a finite score; `squared` for an L² score."""
    if not isinstance(kernel, Ramp | Heaviside) or not isinstance(forecast, Forecast):
        return True
    order = kernel.order if isinstance(kernel, Ramp) else 0
    integrated = not isinstance(rule, rules.Nodes)
    endless = isinstance(weight, Lebesgue) and not all(weight._bounded[0] + weight._bounded[1])
    holds = _holds(forecast, order + 0.5 * (squared and integrated and endless), "the forecast")
    if integrated and isinstance(weight, Density):
        holds &= _holds(weight.forecast, order * (1 + squared), "the weight")
    return holds


def with_moment(forecast: Forecast, power: float) -> Array | bool:
    """Where every variable has E|X|^power finite. It raises if that is known to fail."""
    heaviest = forecast._heaviness(jnp.max)
    if isinstance(heaviest, float):
        return True
    message = f"The tails of the forecast are too heavy for this score: it needs df > {power:g}"
    require(holds := power * heaviest < 1, message)
    return holds
