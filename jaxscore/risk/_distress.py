"""The law of one variable given that another is in distress."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxscore.copulas._dependence import Dependence, LogTails
from jaxscore.core.arrays import open_interval
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.integration.areas import area_below, scores_up_to
from jaxscore.special import normal
from jaxscore.special.roots import find_root, moving_root

_PANELS = 7  # even in the margin's normal score
_FRACTIONS = (1e-9, 1e-6, 1e-3, 0.03, 0.2, 0.5, 0.85)  # of the probability below, for more edges


class Distress(NamedTuple):
    """One case. Its CDF is G(x) = C(F(x), chance) / chance, where F is that of `margin`."""

    copula: Dependence
    margin: Law
    chance: Array

    @classmethod
    def of(
        cls, copula: Dependence, margin: Law, other: Law, distress: Array
    ) -> tuple["Distress", Array]:
        """With the other variable's `distress` quantile."""
        var, chance = other.quantile(distress[None]), distress[None]
        if other.has_atoms:  # it can then hold more than `distress` at or below its quantile
            chance = other.lower_moment((lax.stop_gradient(var),), 0)
        return cls(copula, margin, chance[0]), var[0]

    def _cdf(self, u: LogTails) -> Array:
        v = LogTails(*(jnp.broadcast_to(a, u.lower.shape) for a in LogTails.of(self.chance)))
        return self.copula._tail_cdf((u, v)) / self.chance

    def _excess(self, u: Array, p: Array) -> Array:
        return self._cdf(LogTails.of(u)) / p - 1

    def quantile(self, level: Array) -> Array:
        fixed, p = lax.stop_gradient((self, level[None]))
        u = find_root(lambda u: fixed._excess(u, p), p * fixed.chance, 1 - fixed.chance * (1 - p))
        u = open_interval(moving_root(lambda u: self._excess(u, level[None]), u))
        return self.margin.quantile(u)[0]

    def partial_moments(self, x: Array) -> tuple[Array, Array]:
        """E (x − X)₊ and E (X − x)₊."""
        margin = self.margin.for_smoothing(0)
        if isinstance(margin, DiscreteLaw):
            points, reached = margin.steps()
            cdf, lower = self._cdf(LogTails.of(reached[:-1])), points < x
            below, above = (jnp.diff(jnp.where(side, points, x)) for side in (lower, ~lower))
            return (cdf * below).sum(), ((1 - cdf) * above).sum()
        mirrored = Distress(self.copula._reflected(True, False), margin.mirrored(), self.chance)
        return self._replace(margin=margin)._area_below(x), mirrored._area_below(-x)

    def _area_below(self, x: Array) -> Array:
        """∫ G up to x. Some panels end where G has risen by set fractions."""
        fixed, end = lax.stop_gradient((self, x))
        even = scores_up_to(fixed.margin, end, _PANELS)
        wanted = fixed._at(end[None]) * np.array(_FRACTIONS, x.dtype)

        def excess(score: Array) -> Array:
            ratio = fixed._cdf(LogTails(*normal.log_tails(score))) / wanted
            return jnp.log(jnp.where(ratio > 1e-30, ratio, 1e-30))

        ends = jnp.full_like(wanted, even[0]), jnp.full_like(wanted, even[-1])
        rising = find_root(excess, *ends, xtol=1e-6, ftol=0.1)
        return area_below(self.margin, x, self._at, jnp.concatenate([even[:-1], rising]))

    def _at(self, z: Array) -> Array:
        return self._cdf(LogTails(*self.margin.log_tails(z)))
