"""The level-set scores as the paper defines them, in its Section 4.

A forecast's level set is A = {z : g(z) ≥ level}, equation (9), where g = f ∗ w is its density
smoothed by a kernel w. Against an observation y, and under a weight h, its score is

    ∫_A (level − w(z − y)) h(z) dz      equation (11)

The Dirac, step and ramp kernels give equations (12), (13) and (14). Each integral below is a sum
over nodes `z`, of shape (M, d), and `mass` is h(z) dz at each node. The methods in this folder
compute the same numbers more accurately, and are tested against these functions.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

Function = Callable[[Array], Array]  # from points (M, d) to values (M,)


def level_set_score(
    g: Function, w: Function, y: Array, level: float, z: Array, mass: Array
) -> Array:
    """Return equation (11)."""
    return jnp.where(g(z) >= level, (level - w(z - y[None])) * mass, 0.0).sum()


def density_level_set_score(
    f: Function, h: Function, y: Array, level: float, z: Array, mass: Array
) -> Array:
    """Return equation (12). The Dirac kernel's integral is h(y) if y is in the set, or else 0."""
    at_y = jnp.where(f(y[None]) >= level, h(y[None]), 0.0)[0]
    return level * jnp.where(f(z) >= level, mass, 0.0).sum() - at_y


def divergence(g: Function, true_g: Function, level: float, z: Array, mass: Array) -> Array:
    """Return ∫ |level − g*| h over the points that lie in only one of the two level sets."""
    in_only_one = (g(z) >= level) != (true_g(z) >= level)
    return jnp.where(in_only_one, jnp.abs(level - true_g(z)) * mass, 0.0).sum()
