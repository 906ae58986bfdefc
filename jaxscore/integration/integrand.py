"""The paper's L² integrands, shared by quadrature and the node rules."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.points import Point, coordinates
from jaxscore.forecasts.discrete import DiscreteLaw, offsets
from jaxscore.forecasts.law import Law
from jaxscore.integration.problem import Options


def l2_integrand(g: Array, w: Array | float, reduced: bool) -> Array:
    """S has (g − w)², and S′ leaves out w²."""
    return g * (g - 2 * w) if reduced else (g - w) ** 2


def fair_excess(law: Law, kernel: Any, z: Point, options: Options) -> Array:
    """By how much g² exceeds its fair estimate, which pairs no member with itself."""
    assert isinstance(law, DiscreteLaw)
    # Measured from the heaviest member's w, nothing cancels when that member has nearly all weight.
    w = kernel._at(offsets(z, coordinates(law.points)))
    heaviest = jnp.take(w, jnp.argmax(law.probs), axis=-1)
    rest, squares = w - heaviest[..., None], law.probs**2
    mean, own, own_square = (
        jnp.dot(values, weights, precision="highest")
        for values, weights in ((rest, law.probs), (rest, squares), (rest**2, squares))
    )
    excess = own_square + 2 * heaviest * own - squares.sum() * mean * (mean + 2 * heaviest)
    tilt = jnp.dot(w**2, crps_tilt(law.probs, kernel, options), precision="highest")
    return excess / distinct_pairs(law.probs) - tilt


def crps_tilt(probs: Array, kernel: Any, options: Options) -> Array:
    """The weights of the members' own w² that turn the fair L² score into the fair CRPS.

    The CRPS is E|X − y| less half the mean distance between different members. That differs from
    leaving each member's own square out of g² only if the members' weights are unequal.
    """
    is_crps = kernel._is_step and not options.event_shape
    return probs - _in_pairs(probs) / distinct_pairs(probs) if is_crps else jnp.zeros_like(probs)


def _in_pairs(probs: Float[Array, "N *cases"]) -> Float[Array, "N *cases"]:
    """p (1 − p). For a dominant member, 1 − p has lost digits that the sum of the others keeps."""
    dominant = probs > 0.75
    return probs * jnp.where(
        dominant, jnp.where(dominant, 0.0, probs).sum(0, keepdims=True), 1 - probs
    )


def distinct_pairs(probs: Float[Array, "N *cases"]) -> Array:
    """1 − Σ p², the weight of the pairs of two different members; 1 if there are none."""
    weight = _in_pairs(probs).sum(0)
    return jnp.where(weight > 0, weight, 1.0)
