"""Preparing ensembles for the methods that score a whole batch at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxscore.core.arrays import Shape
from jaxscore.core.bare_calls import is_bare
from jaxscore.core.host import sorted_copy
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.base import with_variable_axis
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.integration.ensembles.blocks import chained
from jaxscore.integration.ensembles.crps import FEWEST_SORTED
from jaxscore.integration.problem import Cases


def is_ensemble(forecast: Any) -> bool:
    return isinstance(forecast, Ensemble | MultivariateEnsemble)


def member_count(ensemble: Any) -> int:
    return ensemble.members.shape[-1 - len(ensemble.event_shape)]


def sorted_on_host(forecast: Any, others: Any) -> Ensemble | None:
    """Large ensembles of a bare call with their members in order. NumPy sorts faster than XLA."""
    equal = isinstance(forecast, Ensemble) and forecast.weights is None and not forecast.omit_nan
    if not (equal and forecast.members.shape[-1] >= FEWEST_SORTED and is_bare((forecast, others))):
        return None
    if jax.typeof(forecast.members).weak_type or forecast.members.dtype.itemsize < 4:
        return None
    return with_fields(forecast, members=jax.device_put(sorted_copy(forecast.members)))


def without_unweighted(forecast: Any, y: Array, variable_weights: Array) -> tuple[Any, Array]:
    """With zeros in the variables that have no weight, where anything may stand."""
    counted = (variable_weights if forecast.event_shape else variable_weights[..., 0]) > 0

    def kept(values: Array, counted: Array) -> Array:
        counted, values = jnp.broadcast_arrays(counted, values)
        return jnp.where(counted, values, 0.0)

    if is_ensemble(forecast):
        for_members = jnp.expand_dims(counted, -1 - len(forecast.event_shape))
        forecast = with_fields(forecast, members=kept(forecast.members, for_members))
    return forecast, kept(y, counted)


def flattened(array: Array, rank: int, batch: Shape) -> Array:
    """With one axis for the whole batch, before the last `rank`."""
    own = array.shape[array.ndim - rank :]
    return jnp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)


def cases_of(forecast: Any, y: Array, variable_weights: Array | None, batch: Shape) -> Cases:
    members, y = (with_variable_axis(a, forecast.event_shape) for a in (forecast.members, y))
    rows = jax.tree.map(lambda a: flattened(a, 1, batch), (forecast.weights, y, variable_weights))
    return Cases(flattened(members, 2, batch), *rows)


def chained_by_case(cases: Cases, weights: Any) -> tuple[Cases, Bool[Array, " T"]]:
    """Each case measured by the mass of its own weight, and which weights are valid."""

    def one(case: Cases, weight: Any) -> tuple[Cases, Array]:
        measure, valid = weight._measure(len(case.y), case.y.dtype)
        return chained(case, measure), valid

    return jax.vmap(one)(cases, weights)
