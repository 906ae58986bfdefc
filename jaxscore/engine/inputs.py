"""Checks of the arguments that users pass to scores, which run before compilation.

Types, shapes and options are always checked. Values are checked only if they are concrete. The
compiled program tests traced values with the same predicates, and gives NaN for a bad case.
"""

import math
import numbers
from types import UnionType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxscore import kernels, rules, weights
from jaxscore.copulas._base import Copula
from jaxscore.core import arrays
from jaxscore.core.arrays import Numbers, Shape, as_floats, concrete_in_place, require
from jaxscore.core.stacking import aligned
from jaxscore.engine.call import Batch
from jaxscore.engine.ensembles.cases import is_ensemble, member_count
from jaxscore.engine.levels import Levels
from jaxscore.engine.problem import Draws
from jaxscore.forecasts.base import Forecast, batch_of, require_aligned
from jaxscore.smoothing import Smoother
from jaxscore.weights._families import Weight

Kernel = kernels._Kernel
Rule = rules.Nodes | Draws | rules.Quadrature

_ArrayT = TypeVar("_ArrayT", Array, np.ndarray)

EVERYWHERE = weights.Lebesgue()  # h = 1, the default weight


def _require_type(value: object, kind: type | UnionType, name: str, example: str) -> None:
    if not isinstance(value, kind):
        found = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be {example}, not {found}.")


def check_forecast(forecast: Forecast, name: str = "forecast") -> Forecast:
    """Return the forecast, with leaves that broadcast even if it came from `vmap` or `scan`."""
    if not isinstance(forecast, Forecast | type) and hasattr(forecast, "log_prob"):
        fix = "js.Joint(copula, margins)" if isinstance(forecast, Copula) else "js.as_forecast"
        raise TypeError(f"{name} is a {type(forecast).__name__}; make it a forecast with {fix}.")
    _require_type(forecast, Forecast, name, "a forecast such as js.Normal(...) or js.Ensemble(...)")
    return aligned(forecast)


def check_kernel(kernel: object) -> None:
    _require_type(kernel, Kernel, "kernel", "a kernel such as js.kernels.Heaviside()")


def smoother_of(kernel: Kernel) -> Smoother:
    """Return the kernel in the form that the engine computes with."""
    check_kernel(kernel)
    return kernel._smoother()


def checked_options(kernel: Kernel, weight: Weight | None, rule: Rule | None) -> Weight | None:
    """Check the options' types and return the weight, which is h = 1 by default.

    The weight stays None only with a `Nodes` rule, whose nodes stand for the weight.
    """
    check_kernel(kernel)
    _require_type(weight, Weight | None, "weight", "a weight such as js.weights.Uniform(-3, 3)")
    _require_type(rule, Rule | None, "rule", "None or a rule such as js.rules.Sobol(key, 4096)")
    return EVERYWHERE if weight is None and not isinstance(rule, rules.Nodes) else weight


def as_observations(y: Numbers | None, name: str = "y", *, keep_integers: bool = False) -> Array:
    """Return y as a floating-point array, in which NaN marks a missing observation.

    If `keep_integers`, a NumPy array of integers stays integer. The caller then casts it inside its
    own program, which saves a compilation for each new shape.
    """
    integers = y if keep_integers and type(y) is np.ndarray and y.dtype.kind in "iu" else None
    if integers is not None and np.array_equal(integers, narrow := integers.astype(np.int32)):
        return jax.device_put(narrow)
    return as_floats(y, name, arrays.is_not_infinite, "be finite, or NaN if missing")


def observations_for(forecast: Forecast, y: Numbers) -> Array:
    """Return y as an array, after checking its shape and labels against the forecast's."""
    points = as_observations(y)
    cases = batch_of(points, forecast.event_shape, "y")
    case_shape(**{"the forecast": forecast.batch_shape, "y": cases})
    require_aligned(forecast, y, "y")
    return points


def are_pair_weights(array: _ArrayT) -> Any:
    return arrays.is_non_negative(array).all() & (array > 0).any()


def are_directions(array: _ArrayT) -> Any:
    """Return whether each row is finite and not zero. A scalar passes, and fails a shape check."""
    return array.ndim == 0 or (abs(array) < np.inf).all(-1) & (array != 0).any(-1)


def as_variable_weights(value: Numbers, event_shape: Shape) -> Array:
    """Return weights that broadcast as `y` does, with a last axis that holds every variable."""
    v = as_floats(value, "variable_weights", arrays.is_non_negative, "be finite and non-negative")
    if event_shape and v.shape[-1:] not in ((), (1,), event_shape):
        raise ValueError(
            f"variable_weights must broadcast with y, (..., {event_shape[0]}), not {v.shape}."
        )
    if event_shape and v.shape[-1:] == event_shape:
        return v
    v = v if event_shape and v.ndim else v[..., None]
    return jnp.broadcast_to(v, (*v.shape[:-1], math.prod(event_shape)))


def fair_part(fair: object, forecast: Forecast) -> float:
    """Return the share of the score, from 0 to 1, that comes from the fair score."""
    if not isinstance(fair, numbers.Real | np.bool_):
        raise TypeError(f"fair must be True or False, or a Python number, not {fair!r}.")
    if not 0 <= (part := float(fair)) <= 1:
        raise ValueError(f"fair must be True or False, or lie between 0 and 1, not {fair}.")
    if not part:
        return 0.0
    if not is_ensemble(forecast):
        raise ValueError(f"fair={fair} is for ensembles, not {type(forecast).__name__}.")
    message = f"fair={fair} needs two or more members of positive weight"
    require(member_count(forecast) > 1, message)
    weights = None if forecast.weights is None else concrete_in_place(forecast.weights, "weights")
    require(weights is None or (weights != 0).sum(-1) > 1, message)
    return part


def case_shape(**shapes: Shape) -> Shape:
    """Return the broadcast of named batch shapes.

    Shapes such as (T,) and (T, 1) raise an error, because the table that they would broadcast to is
    probably an accident.
    """
    result = arrays.joint_shape(**shapes)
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
    """Return whether an L² score is the reduced form S′, which is the only one for `Dirac`."""
    is_pointwise = smoother_of(kernel).is_pointwise
    if reduced is not None and not arrays.flag(reduced, "reduced") and is_pointwise:
        raise ValueError("The Dirac kernel has no unreduced score. Leave out reduced=False.")
    return is_pointwise or bool(reduced)


def in_range(level: _ArrayT, probability: bool) -> _ArrayT:
    """Return where a level is valid: between 0 and 1 if it is a probability, or else positive."""
    return (level > 0) & (level < 1) if probability else arrays.is_positive(level)


def as_level(level: Numbers, probability: bool, name: str = "level") -> Array:
    demand = "lie strictly between 0 and 1" if probability else "be positive and finite"
    return as_floats(level, name, lambda host: in_range(host, probability), demand)


def as_levels(
    level: Numbers | None, levels: Numbers | None, band: Numbers | None, kernel: Smoother
) -> Levels:
    """Return `level` or `levels`, and the band, as arrays whose last axis holds a case's levels."""
    given, name = (level, "level") if levels is None else (levels, "levels")
    if given is None or (level is not None and levels is not None):
        raise TypeError(
            "Give exactly one of level, which broadcasts with the batch, and levels, which "
            "adds a last axis."
        )
    array = as_level(given, kernel.is_step, name)
    if levels is not None and (array.ndim != 1 or array.size == 0):
        raise ValueError(f"levels must have shape (L,), not {array.shape}. Or use level.")
    width = None
    if band is not None:
        demand = "be positive; leave it out for one level"
        width = as_floats(band, "band", arrays.is_positive, demand)
        shape = case_shape(**{name: array.shape, "band": width.shape})
        if levels is not None and shape != array.shape:
            raise ValueError(f"With levels, band must be a scalar or (L,), not {width.shape}.")
        middle, half = concrete_in_place(given, name), concrete_in_place(band, "band")
        if middle is not None and half is not None:
            limits = "strictly between 0 and 1" if kernel.is_step else "positive"
            if isinstance(middle, jax.Array) or isinstance(half, jax.Array):
                middle, half = jnp.broadcast_arrays(middle, half)
            holds = in_range(middle - half, kernel.is_step)
            holds &= in_range(middle + half, kernel.is_step)
            require(holds, f"level - band and level + band must be {limits}: narrow the band")
    # NumPy takes these steps where it can, because it needs no compilation.
    parts: list[Any] = [array] if width is None else [array, width]
    parts = [np.asarray(part) if arrays.is_on_host(part) else part for part in parts]
    parts = arrays.namespace(*parts).broadcast_arrays(*parts)
    parts = [part[..., None] for part in parts] if levels is None else parts
    return Levels(parts[0], None if width is None else parts[1])


def with_usable_levels(batch: Batch, kernel: Smoother) -> tuple[Batch, Array]:
    """Return the batch with a placeholder for each bad level, and a mask of the good levels."""
    level, band = levels = batch.per_case["levels"]
    if band is None:
        valid = in_range(level, kernel.is_step)
    else:
        valid = (band > 0) & in_range(levels.ends, kernel.is_step).all(0)
        band = jnp.where(valid, band, 0.25)
    return batch.with_levels(Levels(jnp.where(valid, level, 0.5), band)), valid


def check_draws(rule: object) -> None:
    if not isinstance(rule, Draws | None):
        raise TypeError(
            "This score draws from the forecast, so rule must be None, js.rules.MonteCarlo or "
            f"js.rules.Sobol, not {type(rule).__name__}."
        )
