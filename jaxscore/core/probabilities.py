"""Normalising non-negative weights to probabilities, without overflow or underflow."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxscore.core.arrays import (
    EitherArray,
    Numbers,
    as_floats,
    float_types,
    is_non_negative,
    is_on_host,
    namespace,
)


def are_weights(array: EitherArray) -> Any:
    """Return whether the weights along the last axis are finite, non-negative and not all zero."""
    return is_non_negative(array).all(-1) & (array > 0).any(-1)


def as_probabilities(value: Numbers, name: str) -> Array:
    """Check a user's weights and normalise the last axis. A bad traced case becomes NaN."""
    demand = "be finite and non-negative, and not all zero"
    array = as_floats(value, name, lambda host: host.ndim == 0 or are_weights(host), demand)
    if array.ndim == 0:
        raise ValueError(f"{name} must have a last axis to sum over, but is a scalar.")
    if jax.typeof(array).weak_type or not is_on_host(array):
        return _normalised_or_nan(array)
    host = np.asarray(array)  # NumPy needs no compilation
    return jax.device_put(_scaled_to_one(host.astype(float_types(host)[1]))[0].astype(host.dtype))


def _scaled_to_one(weights: EitherArray) -> tuple[Any, Any]:
    """Return the probabilities, and what the weights were multiplied by."""
    xp, large = namespace(weights), weights.max(-1, keepdims=True) > 2.0**64
    unit = xp.where(large, 2.0**-64, 1.0).astype(weights.dtype)  # so that the sum stays finite
    total = (weights * unit).sum(-1, keepdims=True)
    return without_subnormals(weights * unit / total), unit / total


def without_subnormals(weights: EitherArray) -> Any:
    """Return the weights with zero for each subnormal one, whose reciprocal would overflow.

    A CPU does this by itself, and a GPU does not. A weight of exactly zero keeps its derivative.
    """
    subnormal = (weights > 0) & (weights < float(jnp.finfo(float_types(weights)[1]).tiny))
    return namespace(weights).where(subnormal, 0.0, weights)


def _probabilities_and_scale(fill: float, weights: Array) -> tuple[Array, Array, Array]:
    valid = are_weights(weights)[..., None]
    probs, scale = _scaled_to_one(jnp.where(valid, weights, 1.0))
    return jnp.where(valid, probs, fill), scale, valid


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _probabilities(fill: float, weights: Array) -> Array:
    """Scale the last axis to sum to one, or fill it with `fill` where that cannot be done."""
    return _probabilities_and_scale(fill, weights)[0]


@_probabilities.defjvp
def _probabilities_jvp(
    fill: float, primals: list[Array], tangents: list[Array]
) -> tuple[Array, Array]:
    """Differentiate so that reverse mode stores only the result, and never squares a small sum."""
    probs, scale, valid = jax.lax.optimization_barrier(_probabilities_and_scale(fill, *primals))
    change = jnp.where(valid, tangents[0], 0.0)
    return probs, jnp.where(valid, scale * (change - probs * change.sum(-1, keepdims=True)), 0.0)


def _normalised(array: Array, fill: float) -> Array:
    weights = without_subnormals(array.astype(float_types(array)[1]))
    return _probabilities(fill, weights).astype(array.dtype)


def normalised(array: Array) -> tuple[Array, Bool[Array, "..."]]:
    """Return the probabilities, uniform where the weights are bad, and which cases are valid."""
    return _normalised(array, 1 / array.shape[-1]), are_weights(without_subnormals(array))


@jax.jit
def _normalised_or_nan(array: Array) -> Array:
    probs = _normalised(array, np.nan)
    return jnp.zeros_like(array).at[...].set(probs) if jax.typeof(array).weak_type else probs
