"""Preparing forecasts for the methods that score a whole batch at once."""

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
from jaxscore.forecasts.normal import MultivariateNormal
from jaxscore.integration.cholesky import Factors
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


def _stretched(array: Array, rank: int, batch: Shape) -> Array:
    return jnp.broadcast_to(array, batch + array.shape[array.ndim - rank :])


def flattened(array: Array, rank: int, batch: Shape) -> Array:
    """With one axis for the whole batch, before the last `rank`."""
    return _stretched(array, rank, batch).reshape(
        math.prod(batch), *array.shape[array.ndim - rank :]
    )


def cases_of(forecast: Any, y: Array, variable_weights: Any, batch: Shape, flat: bool) -> Cases:
    """Return the ensembles with their observations, on one axis if `flat`."""
    members, y = (with_variable_axis(a, forecast.event_shape) for a in (forecast.members, y))
    shaped = flattened if flat else _stretched
    rows = jax.tree.map(lambda a: shaped(a, 1, batch), (forecast.weights, y, variable_weights))
    return Cases(shaped(members, 2, batch), *rows)


def factors_of(forecast: Any, y: Array, batch: Shape) -> Factors | None:
    """Return the cases of a multivariate normal, if each has its own Cholesky factor."""
    factor = forecast.factor if type(forecast) is MultivariateNormal else None
    if factor is None or math.prod(factor.shape[:-2]) != math.prod(batch):
        return None
    y, loc = flattened(y, 1, batch), flattened(forecast.loc, 1, batch)
    return Factors(flattened(factor, 2, batch), y - loc)


def chained_by_case(cases: Cases, weights: Any) -> tuple[Cases, Bool[Array, " T"]]:
    """Each case measured by the mass of its own weight, and which weights are valid."""

    def one(case: Cases, weight: Any) -> tuple[Cases, Array]:
        measure, valid = weight._measure(len(case.y), case.y.dtype)
        return chained(case, measure), valid

    return jax.vmap(one)(cases, weights)
