"""The distribution of one variable, given that another variable is in distress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._law import CopulaLaw
from jaxscore.core.arrays import open_interval
from jaxscore.engine.quadrature.areas import area_below, scores_up_to
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.special import normal
from jaxscore.special.roots import find_root, implicit_root

_PANELS = 7  # of equal width in the margin's normal score
# Further panel edges lie where the CDF reaches these fractions of its value at the upper limit.
_FRACTIONS = (1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.85)


class Distress(NamedTuple):
    """The conditional distribution for one case.

    Its CDF is G(x) = C(F(x), chance) / chance, where C is the copula, F is the CDF of `margin`, and
    `chance` is the probability of distress.
    """

    copula: CopulaLaw
    margin: Law
    chance: Array

    @classmethod
    def of(
        cls, copula: CopulaLaw, margin: Law, other: Law, distress: Array
    ) -> tuple["Distress", Array]:
        """Return the conditional distribution, and the other variable's `distress` quantile."""
        var, chance = other.quantile(distress[None]), distress[None]
        if other.has_atoms:  # an atom at the quantile makes the probability exceed `distress`
            chance = other.lower_moment((lax.stop_gradient(var),), 0)
        return cls(copula, margin, chance[0]), var[0]

    def _cdf(self, u: LogTails) -> Array:
        """Return G at the point where the margin's CDF is u."""
        v = LogTails(*(jnp.broadcast_to(a, u.lower.shape) for a in LogTails.of(self.chance)))
        return self.copula.tail_cdf((u, v)) / self.chance

    def _excess(self, u: Array, p: Array) -> Array:
        return self._cdf(LogTails.of(u)) / p - 1

    def quantile(self, level: Array) -> Array:
        """Return the `level` quantile, which is the CoVaR, with implicit derivatives."""
        fixed, p = lax.stop_gradient((self, level[None]))
        frechet_bounds = p * fixed.chance, 1 - fixed.chance * (1 - p)
        u = find_root(lambda u: fixed._excess(u, p), *frechet_bounds)
        u = open_interval(implicit_root(lambda u: self._excess(u, level[None]), u))
        return self.margin.quantile(u)[0]

    def partial_moments(self, x: Array) -> tuple[Array, Array]:
        """Return the lower and upper partial moments, E (x − X)₊ and E (X − x)₊."""
        margin = self.margin.for_smoothing(0)
        if isinstance(margin, DiscreteLaw):
            points, reached = margin.steps()
            cdf, lower = self._cdf(LogTails.of(reached[:-1])), points < x
            below, above = (jnp.diff(jnp.where(side, points, x)) for side in (lower, ~lower))
            return (cdf * below).sum(), ((1 - cdf) * above).sum()
        mirrored = Distress(self.copula.reflected(True, False), margin.mirrored(), self.chance)
        return self._replace(margin=margin)._area_below(x), mirrored._area_below(-x)

    def _area_below(self, x: Array) -> Array:
        """Return the integral of G up to x, by quadrature on panels that follow the rise of G."""
        fixed, end = lax.stop_gradient((self, x))
        even = scores_up_to(fixed.margin, end, _PANELS)
        wanted = fixed._cdf_at(end[None]) * np.array(_FRACTIONS, x.dtype)

        def excess(score: Array) -> Array:
            ratio = fixed._cdf(LogTails(*normal.log_tails(score))) / wanted
            return jnp.log(jnp.where(ratio > 1e-30, ratio, 1e-30))

        ends = jnp.full_like(wanted, even[0]), jnp.full_like(wanted, even[-1])
        rising = find_root(excess, *ends, xtol=1e-6, ftol=0.1)
        return area_below(self.margin, x, self._cdf_at, jnp.concatenate([even[:-1], rising]))

    def _cdf_at(self, z: Array) -> Array:
        return self._cdf(LogTails(*self.margin.log_tails(z)))
