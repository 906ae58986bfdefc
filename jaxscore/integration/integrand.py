"""The paper's L² integrands, shared by quadrature and the node rules."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Point, coordinates
from jaxscore.forecasts.ensemble import Atoms, offsets
from jaxscore.forecasts.law import Law


def l2_integrand(g: Array, w: Array | float, reduced: bool) -> Array:
    """S has (g − w)², and S′ leaves out w²."""
    return g * (g - 2 * w) if reduced else (g - w) ** 2


def fair_excess(law: Law, kernel: Any, z: Point) -> Array:
    """By how much g² exceeds its fair estimate, which pairs no member with itself."""
    assert isinstance(law, Atoms)
    # Measured from the heaviest member's w, nothing cancels when that member has nearly all weight.
    w = kernel._at(offsets(z, coordinates(law.points)))
    heaviest = jnp.take(w, jnp.argmax(law.shares), axis=-1)
    rest, squares = w - heaviest[..., None], law.shares**2
    mean, own, own_square = (
        jnp.dot(values, weights, precision="highest")
        for values, weights in ((rest, law.shares), (rest, squares), (rest**2, squares))
    )
    excess = own_square + 2 * heaviest * own - squares.sum() * mean * (mean + 2 * heaviest)
    return excess / distinct_pairs(law.shares)


def distinct_pairs(shares: Float[Array, "N *cases"]) -> Array:
    """1 − Σ shares², the weight of the pairs of two different members; 1 if there are none."""
    dominant = shares > 0.75  # then 1 − share has lost digits that the sum of the others keeps
    others = jnp.where(dominant, jnp.where(dominant, 0.0, shares).sum(0, keepdims=True), 1 - shares)
    total = (shares * others).sum(0)
    return jnp.where(total > 0, total, 1.0)
