"""The base class of the generalized extreme value and generalized Pareto distributions."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import namespace
from jaxscore.core.constraints import POSITIVE, REAL, SHAPE
from jaxscore.core.pytree import pytree
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric, at_an_end
from jaxscore.special.ratios import exprel, logrel

_FAR = 1e4  # the reduced variate that stands for an end of the support


@pytree
class ExtremeFamily(Parametric, WithQuantile):
    """A family whose formulas are written in the reduced variate v = log(1 + xi x) / xi.

    Here x = (z − loc) / scale. At xi = 0, v is x.
    """

    _constraints: ClassVar = {"xi": SHAPE, "loc": REAL, "scale": POSITIVE}
    _heavy_below = False

    xi: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def _inverse_tail_index(self, summed: bool = True) -> Any:
        return namespace(self.xi).broadcast_to(self.xi.clip(0), self.batch_shape)

    def _endpoint(self, side: int) -> Array:
        """Return the lower (−1) or upper (1) end of the z with 1 + xi x > 0. It may be infinite."""
        finite = side * self.xi < -1e-12
        end = self.loc - self.scale / jnp.where(finite, self.xi, 1.0)
        return jnp.where(finite, end, side * jnp.inf)

    def _reduced(self, z: Array) -> Array:
        """Return the reduced variate of z, or ±`_FAR` at and beyond an endpoint."""
        x = (z - self.loc) / self.scale
        inside = (self.xi * x > -1) & (z > self._endpoint(-1)) & (z < self._endpoint(1))
        return jnp.where(inside, x * logrel(self.xi * x), jnp.where(x > 0, _FAR, -_FAR))

    def _from_reduced(self, v: Array) -> Array:
        return self.loc + self.scale * v * exprel(self.xi * v)

    def _with_upper_limit(self, z: Array, log_density: Array) -> Array:
        """Return the log density, with its limit where z is the upper endpoint."""
        return at_an_end(z == self._endpoint(1), 1 + self.xi, -jnp.log(self.scale), log_density)
