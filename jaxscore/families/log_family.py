"""The base class of the log-normal and log-logistic distributions."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import above_zero
from jaxscore.core.constraints import POSITIVE, REAL
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support


@pytree
class LogFamily(Parametric, WithQuantile):
    """A family of positive variables whose logarithm has a location and a scale."""

    _constraints: ClassVar = {"log_loc": REAL, "log_scale": POSITIVE}

    log_loc: Float[Array, "..."]
    log_scale: Float[Array, "..."]

    def _support(self) -> Support:
        return Support(low=0.0)

    def _unit(self) -> Array:
        return self.log_scale

    def _standard(self, z: Array) -> Array:
        return (jnp.log(above_zero(z)) - self.log_loc) / self.log_scale
