"""Ensembles with an observation each, which are scored straight from their members."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import cast
from jaxscore.core.batches import points_per_owner
from jaxscore.forecasts.base import Forecast, with_variable_axis
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble
from jaxscore.integration.ensembles.blocks import Cases, Options


def is_direct(forecast: Forecast, y: Array) -> bool:
    if not isinstance(forecast, Ensemble | MultivariateEnsemble):
        return False
    return points_per_owner(forecast.batch_shape, with_variable_axis(y, forecast.event_shape)) == 1


def score_directly(
    method: Callable[[Cases, Any, Options], Array],
    forecast: Any,
    y: Array,
    setting: Any,
    fair: bool,
    dtype: Any,
) -> Array:
    members, y = (with_variable_axis(a, forecast.event_shape) for a in (forecast.members, y))
    batch, (count, dim) = (
        jnp.broadcast_shapes(forecast.batch_shape, y.shape[:-1]),
        members.shape[-2:],
    )

    def flat(leaf: Array, *own: int) -> Array:
        return jnp.broadcast_to(leaf, batch + own).reshape(math.prod(batch), *own)

    weights = None if forecast.weights is None else flat(forecast.weights, count)
    cases = cast(Cases(flat(members, count, dim), weights, flat(y, dim)), dtype)
    return method(cases, setting, Options(forecast.omit_nan, fair)).reshape(batch)
