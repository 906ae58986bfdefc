"""Ensembles with one observation each, as plain arrays on one batch axis."""

import math
from typing import NamedTuple, TypeGuard

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Shape
from jaxscore.forecasts.base import Forecast
from jaxscore.forecasts.ensemble import Ensemble, MultivariateEnsemble


class Cases(NamedTuple):
    """Ensembles and their observations, with any bad values still in place."""

    members: Float[Array, "T N d"]
    weights: Float[Array, "T N"] | None
    y: Float[Array, "T d"]
    variable_weights: Float[Array, "T d"] | None = None


class Options(NamedTuple):
    """The settings of an ensemble's score that are known before compilation."""

    fair: float  # how much of the score is the fair one
    omit_nan: bool  # whether members that are NaN are left out
    mirrored: bool  # whether the kernel is the upper one


def is_ensemble(forecast: object) -> TypeGuard[Ensemble | MultivariateEnsemble]:
    return isinstance(forecast, Ensemble | MultivariateEnsemble)


def member_count(ensemble: Forecast) -> int:
    assert is_ensemble(ensemble)
    return ensemble.members.shape[-1 - len(ensemble.event_shape)]


def stretched(array: Array, rank: int, batch: Shape) -> Array:
    """Return the array broadcast to the batch's shape, followed by its last `rank` axes."""
    return jnp.broadcast_to(array, batch + array.shape[array.ndim - rank :])


def flattened(array: Array, rank: int, batch: Shape) -> Array:
    """Return `stretched`, with the batch's axes merged into one."""
    own = array.shape[array.ndim - rank :]
    return stretched(array, rank, batch).reshape(math.prod(batch), *own)
