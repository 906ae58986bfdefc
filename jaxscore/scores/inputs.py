"""Checks that run before compilation, on shapes, options and known values."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore import kernels, rules, weights
from jaxscore.copulas._base import Copula
from jaxscore.core.arrays import (
    Numbers,
    Shape,
    as_floats,
    flag,
    is_not_infinite,
    is_on_host,
    is_positive,
    joint_shape,
    known_in_place,
    namespace,
    require,
)
from jaxscore.core.stacking import aligned
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.integration.levels import Levels
from jaxscore.scores.members import member_count
from jaxscore.weights._families import Weight

Kernel = kernels._Kernel
Rule = rules.Nodes | rules.MonteCarlo | rules.Sobol | rules.Quadrature

EVERYWHERE = weights.Lebesgue()


def _require_type(value: Any, kind: Any, name: str, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {example}, not {found}.")


def check_forecast(forecast: Any, name: str = "forecast") -> Forecast:
    """Return the forecast, with leaves that broadcast even if it came from `vmap` or `scan`."""
    if not isinstance(forecast, Forecast | type) and hasattr(forecast, "log_prob"):
        fix = "js.Joint(copula, margins)" if isinstance(forecast, Copula) else "js.as_forecast"
        raise TypeError(f"{name} is a {type(forecast).__name__}; make it a forecast with {fix}.")
    _require_type(forecast, Forecast, name, "a forecast such as js.Normal(...) or js.Ensemble(...)")
    return aligned(forecast)


def check_kernel(kernel: Any) -> None:
    _require_type(kernel, Kernel, "kernel", "a kernel such as js.kernels.Heaviside()")


def checked_options(kernel: Any, weight: Any, rule: Any) -> Weight | None:
    """The weight to use. It stays None only for `Nodes`, which can do without."""
    check_kernel(kernel)
    _require_type(weight, Weight | None, "weight", "a weight such as js.weights.Uniform(-3, 3)")
    _require_type(rule, Rule | None, "rule", "None or a rule such as js.rules.Sobol(key, 4096)")
    return EVERYWHERE if weight is None and not isinstance(rule, rules.Nodes) else weight


def as_observations(y: Numbers, name: str = "y", *, keep_integers: bool = False) -> Array:
    """With `keep_integers`, the caller casts them, which spares a compilation for each shape."""
    integers = keep_integers and type(y) is np.ndarray and y.dtype.kind in "iu"
    if integers and np.array_equal(y, y.astype(np.int32)):
        return jax.device_put(y.astype(np.int32))
    return as_floats(y, name, is_not_infinite, "be finite, or NaN if missing")


def observations_for(forecast: Forecast, y: Numbers) -> Array:
    points = as_observations(y)
    cases = batch_of(points, forecast.event_shape, "y")
    case_shape(**{"the forecast": forecast.batch_shape, "y": cases})
    require_aligned(forecast, y, "y")
    return points


def is_variable_weight(array: Any) -> Any:
    return (array >= 0) & (array < np.inf)


def are_pair_weights(array: Any) -> Any:
    return is_variable_weight(array).all() & (array > 0).any()


def are_directions(array: Any) -> Any:
    """Whether each row is finite and not zero. A scalar passes, to be refused for its shape."""
    return array.ndim == 0 or (abs(array) < np.inf).all(-1) & (array != 0).any(-1)


def as_variable_weights(value: Numbers, event_shape: Shape) -> Array:
    """They broadcast as `y` does, and come out with a last axis of all the variables."""
    v = as_floats(value, "variable_weights", is_variable_weight, "be finite and non-negative")
    if event_shape and v.shape[-1:] not in ((), (1,), event_shape):
        raise ValueError(
            f"variable_weights must broadcast with y, (..., {event_shape[0]}), not {v.shape}."
        )
    if event_shape and v.shape[-1:] == event_shape:
        return v
    v = v if event_shape and v.ndim else v[..., None]
    return jnp.broadcast_to(v, (*v.shape[:-1], math.prod(event_shape)))


def fair_part(fair: Any, forecast: Forecast) -> float:
    """How much of the score is the fair one, from 0 to 1."""
    if not isinstance(fair, numbers.Real | np.bool_):
        raise TypeError(f"fair must be True or False, or a Python number, not {fair!r}.")
    if not 0 <= (part := float(fair)) <= 1:
        raise ValueError(f"fair must be True or False, or lie between 0 and 1, not {fair}.")
    if not part:
        return 0.0
    if not isinstance(forecast, Ensemble | MultivariateEnsemble):
        raise ValueError(f"fair={fair} is for ensembles, not {type(forecast).__name__}.")
    message = f"fair={fair} needs two or more members of positive weight"
    require(member_count(forecast) > 1, message)
    weights = None if forecast.weights is None else known_in_place(forecast.weights, "weights")
    require(weights is None or (weights != 0).sum(-1) > 1, message)
    return part


def case_shape(**shapes: Shape) -> Shape:
    """The broadcast of batch shapes, refusing a table that may be an accident."""
    result = joint_shape(**shapes)
    if math.prod(result) in map(math.prod, shapes.values()) or 0 in result:
        return result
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


def is_reduced(kernel: Kernel, reduced: bool | None) -> bool:
    """Whether an L² score is S′."""
    if reduced is not None and not flag(reduced, "reduced") and kernel._is_pointwise:
        raise ValueError("The Dirac kernel has no unreduced score. Leave out reduced=False.")
    return kernel._is_pointwise or bool(reduced)


def in_range(level: Any, probability: bool) -> Any:
    return (level > 0) & (level < 1) if probability else is_positive(level)


def as_level(level: Numbers, probability: bool, name: str = "level") -> Array:
    demand = "lie strictly between 0 and 1" if probability else "be positive and finite"
    return as_floats(level, name, lambda host: in_range(host, probability), demand)


def as_levels(
    level: Numbers | None, levels: Numbers | None, band: Numbers | None, kernel: Kernel
) -> Levels:
    """Either argument and the band, as arrays whose last axis lists the levels of a case."""
    if (level is None) == (levels is None):
        raise TypeError(
            "Give exactly one of level, which broadcasts with the batch, and levels, which "
            "adds a last axis."
        )
    given, name = (level, "level") if levels is None else (levels, "levels")
    array = as_level(given, kernel._is_step, name)
    if levels is not None and (array.ndim != 1 or array.size == 0):
        raise ValueError(f"levels must have shape (L,), not {array.shape}; or use level.")
    width = None
    if band is not None:
        width = as_floats(band, "band", is_positive, "be positive; leave it out for one level")
        shape = case_shape(**{name: array.shape, "band": width.shape})
        if levels is not None and shape != array.shape:
            raise ValueError(f"Beside levels, band must be a scalar or (L,), not {width.shape}.")
        middle, half = known_in_place(given, name), known_in_place(band, "band")
        if middle is not None and half is not None:
            limits = "strictly between 0 and 1" if kernel._is_step else "positive"
            if isinstance(middle, jax.Array) or isinstance(half, jax.Array):
                middle, half = jnp.broadcast_arrays(middle, half)
            holds = in_range(middle - half, kernel._is_step)
            holds &= in_range(middle + half, kernel._is_step)
            require(holds, f"level - band and level + band must be {limits}: narrow the band")
    # On the host these steps need no compilation.
    parts: Any = [np.asarray(a) if is_on_host(a) else a for a in (array, width) if a is not None]
    parts = namespace(*parts).broadcast_arrays(*parts)
    parts = [part[..., None] for part in parts] if levels is None else parts
    return Levels(parts[0], None if width is None else parts[1])


def usable_levels(levels: Levels, kernel: Kernel) -> tuple[Levels, Array]:
    """The levels, with a harmless one in place of each bad one, and which are good."""
    level, band = levels
    if band is None:
        valid = in_range(level, kernel._is_step)
        return Levels(jnp.where(valid, level, 0.5), None), valid
    valid = (band > 0) & in_range(levels.ends, kernel._is_step).all(0)
    return Levels(jnp.where(valid, level, 0.5), jnp.where(valid, band, 0.25)), valid
