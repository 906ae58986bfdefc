"""Checks that run before compilation, on shapes, options and known values."""

import math
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxscore import kernels, rules, weights
from jaxscore.core.arrays import Numbers, Shape, as_floats, is_positive
from jaxscore.forecasts.base import Forecast, batch_of, joint_shape
from jaxscore.weights._families import Weight

Kernel = kernels._Kernel
Rule = rules.Nodes | rules.MonteCarlo | rules.Sobol | rules.Quadrature

_EVERYWHERE = weights.Lebesgue()


def _require_type(value: Any, kind: Any, name: str, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {example}, not {found}.")


def check_forecast(forecast: Any, name: str = "forecast") -> None:
    _require_type(forecast, Forecast, name, "a forecast such as js.Normal(...) or js.Ensemble(...)")


def check_kernel(kernel: Any) -> None:
    _require_type(kernel, Kernel, "kernel", "a kernel such as js.kernels.Heaviside()")


def checked_options(kernel: Any, weight: Any, rule: Any) -> Weight | None:
    """The weight to use. It stays None only for `Nodes`, which can do without."""
    check_kernel(kernel)
    _require_type(weight, Weight | None, "weight", "a weight such as js.weights.Uniform(-3, 3)")
    _require_type(rule, Rule | None, "rule", "None or a rule such as js.rules.Sobol(key, 4096)")
    return _EVERYWHERE if weight is None and not isinstance(rule, rules.Nodes) else weight


def as_observations(y: Numbers, name: str = "y") -> Array:
    return as_floats(y, name, lambda host: ~np.isinf(host), "be finite, or NaN if missing")


def observations_for(forecast: Forecast, y: Numbers) -> Array:
    points = as_observations(y)
    case_shape(**{"the forecast": forecast.batch_shape, "y": batch_of(points, forecast, "y")})
    return points


def case_shape(**shapes: Shape) -> Shape:
    """The broadcast of batch shapes, refusing a table that may be an accident."""
    result = joint_shape(**shapes)
    named = list(shapes.items())
    for i, (name, shape) in enumerate(named):
        for other_name, other in named[:i]:
            both = math.prod(np.broadcast_shapes(shape, other))
            if len(shape) != len(other) and both > max(math.prod(shape), math.prod(other)):
                raise ValueError(
                    f"The batch shapes of {other_name} {other} and {name} {shape} would stretch "
                    "each other into a table. Drop a stray axis of length 1, or, for a table, "
                    "give both the same number of axes, as in (F, 1) with (1, T)."
                )
    return result


def is_cdf(kernel: Kernel) -> bool:
    return isinstance(kernel, kernels.Heaviside) or getattr(kernel, "order", None) == 0


def in_range(level: Any, probability: bool) -> Any:
    return (level > 0) & (level < 1) if probability else is_positive(level)


def as_level(level: Numbers, probability: bool, name: str = "level") -> Array:
    demand = "lie strictly between 0 and 1" if probability else "be positive and finite"
    return as_floats(level, name, lambda host: in_range(host, probability), demand)


def as_levels(level: Numbers | None, levels: Numbers | None, kernel: Kernel) -> Array:
    """Either argument, as an array whose last axis lists the levels of a case."""
    if (level is None) == (levels is None):
        raise TypeError(
            "Give exactly one of level, which broadcasts with the batch, and levels, which "
            "adds a last axis."
        )
    if levels is None:
        return as_level(level, is_cdf(kernel))[..., None]
    array = as_level(levels, is_cdf(kernel), "levels")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"levels must have shape (L,), not {array.shape}; or use level.")
    return array
