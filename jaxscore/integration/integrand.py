"""The paper's L² integrands, shared by quadrature and the node rules."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import Point
from jaxscore.forecasts.ensemble import Atoms, offsets
from jaxscore.forecasts.law import Law


def l2_integrand(g: Array, w: Array | float, reduced: bool) -> Array:
    """S has (g − w)², and S′ leaves out w²."""
    return g * (g - 2 * w) if reduced else (g - w) ** 2


def fair_excess(law: Law, kernel: Any, z: Point, g: Array) -> Array:
    """By how much g² exceeds its fair estimate, which pairs no member with itself."""
    assert isinstance(law, Atoms)
    squares = law.shares**2
    own = Atoms(law.points, squares).expect(lambda x: kernel._at(offsets(z, x)) ** 2)
    return (own - g**2) * (squares.sum() / distinct_pairs(law))


def distinct_pairs(law: Atoms) -> Array:
    """1 − Σ weights², the weight of the pairs of two different members; 1 if there are none."""
    total = (law.shares * (1 - law.shares)).sum(-1)
    return jnp.where(total > 0, total, 1.0)
