"""What the two families of extremes share: v = log(1 + xi x) / xi, which is x at xi = 0."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.forecasts.parametric import at_an_end
from jaxscore.special.ratios import exprel, logrel

_FAR = 1e4  # in v, which stands for an end of the support


def _end(family: Any, has_one: Array, otherwise: float) -> Array:
    return jnp.where(
        has_one, family.loc - family.scale / jnp.where(has_one, family.xi, 1.0), otherwise
    )


def lower_end(family: Any) -> Array:
    return _end(family, family.xi > 1e-12, -jnp.inf)


def upper_end(family: Any) -> Array:
    return _end(family, family.xi < -1e-12, jnp.inf)


def reduced(family: Any, z: Array) -> Array:
    x = (z - family.loc) / family.scale
    inside = (family.xi * x > -1) & (z > lower_end(family)) & (z < upper_end(family))
    return jnp.where(inside, x * logrel(family.xi * x), jnp.where(x > 0, _FAR, -_FAR))


def from_reduced(family: Any, v: Array) -> Array:
    return family.loc + family.scale * v * exprel(family.xi * v)


def at_upper_end(family: Any, z: Array, log_density: Array) -> Array:
    return at_an_end(z == upper_end(family), 1 + family.xi, -jnp.log(family.scale), log_density)
