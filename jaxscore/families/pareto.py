"""The generalized Pareto distribution."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import Numbers, namespace
from jaxscore.core.constraints import POSITIVE, REAL, SHAPE
from jaxscore.core.pytree import pytree
from jaxscore.families import extremes
from jaxscore.forecasts.base import WithQuantile
from jaxscore.forecasts.parametric import Parametric
from jaxscore.forecasts.univariate import Support
from jaxscore.special.ratios import exprel, log_one_minus_exp


@pytree
class GeneralizedPareto(Parametric, WithQuantile):
    """1 − F(z) = (1 + `xi` (z − `loc`) / `scale`)^(−1 / `xi`), the law of peaks over a threshold.

    The CRPS has a closed form; see Jordan, Krüger and Lerch (2019). Here it holds up to `xi` = 2,
    where the score becomes infinite.

    Args:
        xi: The shape: positive for a heavy tail, 0 for the exponential, and negative for an upper
            end.
        loc: The threshold, which `js.fit` moves only if it is named.
        scale: The spread, which is positive.

    >>> print(f"{js.crps(js.GeneralizedPareto(0, 0, 1), 0):.4f}")
    0.5000
    """

    _constraints: ClassVar = {"xi": SHAPE, "loc": REAL, "scale": POSITIVE}
    _held, _heavy_below = ("loc",), False

    xi: Float[Array, "..."]
    loc: Float[Array, "..."]
    scale: Float[Array, "..."]

    def __init__(self, xi: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(xi=xi, loc=loc, scale=scale)

    def _support(self) -> Support:
        return Support(self.loc, extremes.upper_end(self))

    def _heaviness(self, summed: bool = True) -> Any:
        return namespace(self.xi).broadcast_to(self.xi.clip(0), self.batch_shape)

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        hazard = extremes.reduced(self, z)
        return log_one_minus_exp(-hazard), -hazard

    def _log_prob(self, z: Array) -> Array:
        value = -(1 + self.xi) * extremes.reduced(self, z) - jnp.log(self.scale)
        return extremes.at_upper_end(self, z, value)

    def _quantile(self, p: Array) -> Array:
        return extremes.from_reduced(self, -jnp.log1p(-p))

    def _moments(self) -> tuple[Array, Array]:
        xi = jnp.where(self.xi < 0.5, self.xi, 0.0)  # the scores mask the rest
        excess = self.scale / (1 - xi)
        return self.loc + excess, excess**2 / (1 - 2 * xi)

    def _crps(self, y: Array) -> Array:
        """y − 2 ∫ (1 − F) up to y + ∫ (1 − F)², which holds where the mean is infinite too."""
        hazard = extremes.reduced(self, y)
        area = hazard * exprel((self.xi - 1) * hazard)
        return (y - self.loc) + self.scale * (1 / (2 - self.xi) - 2 * area)
