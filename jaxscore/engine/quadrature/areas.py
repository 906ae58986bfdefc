"""Integrals over the lower tail of a law in one variable, however heavy that tail is.

They give tail expectations where there is no closed form. The tail is cut into panels (intervals
with a Gauss-Legendre rule each) at the law's own quantiles, so the panels follow its scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import is_double, open_interval
from jaxscore.forecasts.law import Law
from jaxscore.special import normal
from jaxscore.special.gauss import panel_nodes

_NODES = 12
_AROUND_BUMPS = (-6, -3, 0, 3, 6)


def scores_up_to(law: Law, x: Array, panels: int) -> Float[Array, " edges"]:
    """Return evenly spaced normal scores Φ⁻¹(p), from far in the lower tail up to p = F(x)."""
    top = normal.quantile(open_interval(jnp.exp(law.log_tails(x[None])[0][0])))
    bottom = jnp.minimum(-7.0 if is_double(x) else -4.75, top - 2)
    return bottom + (top - bottom) * np.linspace(0, 1, panels + 1, dtype=x.dtype)


class Panels(NamedTuple):
    """Gauss nodes for an integral up to a point, with one row per panel. Row 0 is the lowest."""

    z: Float[Array, "panels nodes"]
    stretch: Float[Array, "panels nodes"]  # dz / dt, where t is the asinh coordinate
    t: Float[Array, "panels nodes"]  # each node's distance from the start of its panel
    weights: Float[Array, "panels nodes"]

    def within(self, values: Array) -> Array:
        """Return the integral over the panels of the function that has these values at `z`."""
        return (values * self.stretch * self.weights).sum()

    def beyond(self, values: Array) -> tuple[Array, Array]:
        """Return the function's integral below the panels, and the integrand's rate of decay in t.

        The integrand is extrapolated as an exponential, which is what a power law becomes in t.
        """
        lowest, t = values[0] * self.stretch[0], self.t[0]
        far, near = lowest[0], lowest[-1]
        falls = (far > jnp.finfo(far.dtype).tiny ** 0.4) & (near > far)
        rate = jnp.log(jnp.where(falls, near, 2.0) / jnp.where(falls, far, 1.0)) / (t[-1] - t[0])
        return jnp.where(falls, far * jnp.exp(-rate * t[0]) / rate, 0.0), rate


def area_below(law: Law, x: Array, fn: Callable[[Array], Array], scores: Array) -> Array:
    """Return ∫ fn up to x, for a positive function that varies and vanishes where the CDF does."""
    panels = panels_below(law, x, scores)
    values = fn(panels.z)
    return panels.within(values) + panels.beyond(values)[0]


def panels_below(law: Law, x: Array, scores: Array) -> Panels:
    """Return the panels for an integral over the law's lower tail, up to x.

    Panels end at the law's breaks, and at its quantiles with these normal scores. Their Gauss nodes
    lie in asinh of the distance from the median, in which a power law is smooth.
    """
    marks, fixed = law.landmarks(0), lax.stop_gradient(law)
    levels = jnp.append(jnp.array([0.25, 0.5, 0.75], x.dtype), normal.cdf(scores))
    quartiles, *guides = jnp.split(fixed.quantile(levels), [3])
    if law.bumps > 1:
        guides += [lax.stop_gradient(marks.centre + k * marks.scale) for k in _AROUND_BUMPS]
    # Breaks come first, so that they keep their derivatives where a guide ties.
    edges = jnp.concatenate([marks.breaks, *guides])
    edges = jnp.append(jnp.sort(jnp.where(jnp.isfinite(edges) & (edges < x), edges, x)), x)
    centre, unit = quartiles[1], quartiles[2] - quartiles[0]
    unit = jnp.where(unit > 0, unit, lax.stop_gradient(jnp.ptp(edges)) + 1e-20)

    # An extra panel of width 1 lies below the first edge.
    widths = jnp.append(1.0, jnp.diff(jnp.arcsinh((edges - centre) / unit)))
    t, weights = panel_nodes(jnp.zeros_like(widths), widths, _NODES)
    start, past = jnp.append(edges[0], edges[:-1])[:, None], t.at[0].add(-1.0)
    first = jnp.arcsinh((start - centre) / unit)
    z = start + 2 * unit * jnp.cosh(first + past / 2) * jnp.sinh(past / 2)
    return Panels(z, unit * jnp.cosh(first + past), t, weights)
