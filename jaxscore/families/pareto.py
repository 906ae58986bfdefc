"""The generalized Pareto distribution, for values that exceed a threshold."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import Numbers
from jaxscore.core.pytree import pytree
from jaxscore.families.extremes import ExtremeFamily
from jaxscore.forecasts.univariate import Support
from jaxscore.special.ratios import exprel, log_one_minus_exp


@pytree
class GeneralizedPareto(ExtremeFamily):
    """The generalized Pareto distribution, which is the limit law of peaks over a threshold.

    F(z) = 1 − (1 + `xi` x)^(−1 / `xi`), where x = (z − `loc`) / `scale` ≥ 0 and 1 + `xi` x > 0.

    Its continuous ranked probability score (CRPS) has a closed form; see Jordan, Krüger and Lerch
    (2019). The form used here holds for all `xi` < 2, even where the mean is infinite. From `xi` =
    2 on, the score is infinite.

    Args:
        xi: The shape. A positive value gives a heavy upper tail, 0 gives the exponential
            distribution, and a negative value gives a finite upper end.
        loc: The threshold. `js.fit` keeps it fixed unless it is named in `free`.
        scale: The scale, which must be positive.

    >>> print(f"{js.crps(js.GeneralizedPareto(0, 0, 1), 0):.4f}")
    0.5000
    """

    _held = ("loc",)

    def __init__(self, xi: Numbers, loc: Numbers, scale: Numbers) -> None:
        self._set(xi=xi, loc=loc, scale=scale)

    def _support(self) -> Support:
        return Support(self.loc, self._endpoint(1))

    def _log_tails(self, z: Array) -> tuple[Array, Array]:
        hazard = self._reduced(z)
        return log_one_minus_exp(-hazard), -hazard

    def _log_prob(self, z: Array) -> Array:
        value = -(1 + self.xi) * self._reduced(z) - jnp.log(self.scale)
        return self._with_upper_limit(z, value)

    def _quantile(self, p: Array) -> Array:
        return self._from_reduced(-jnp.log1p(-p))

    def _moments(self) -> tuple[Array, Array]:
        xi = jnp.where(self.xi < 0.5, self.xi, 0.0)  # scores mask an infinite variance
        excess = self.scale / (1 - xi)
        return self.loc + excess, excess**2 / (1 - 2 * xi)

    def _crps(self, y: Array) -> Array:
        """Return y − loc − 2 ∫ (1 − F) + ∫ (1 − F)², which holds even if the mean is infinite.

        Both integrals start at `loc`, and the first ends at y.
        """
        hazard = self._reduced(y)
        area = hazard * exprel((self.xi - 1) * hazard)
        return (y - self.loc) + self.scale * (1 / (2 - self.xi) - 2 * area)
