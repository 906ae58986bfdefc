"""The CRPS of a histogram, in time linear in its bins and its observations.

This covers a histogram under no weight, a box or a normal weight, when the call names no rule.

The CRPS is ∫ F² h below y plus ∫ (1 − F)² h above y. Both integrals are taken once per bin and
accumulated, one from the left and one from the right. Each observation then looks up the two
running sums, and integrates only the bin that it splits.

F is linear within a bin, so two Gauss nodes are exact under a box. Under a normal weight the bins
are also cut at every half standard deviation of h, and each piece gets eight nodes.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.engine.l2.formula import integrand
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.histogram import HistogramLaw
from jaxscore.smoothing import Smoother
from jaxscore.special.gauss import panel_nodes
from jaxscore.weights._measures import Product

_ACROSS_A_NORMAL = np.linspace(-12, 12, 49)  # further knots, in standard deviations of h

scratch = per_observation(lambda problem: 8 * problem.law.size)


def covers(problem: L2Problem) -> bool:
    is_histogram = isinstance(problem.law, HistogramLaw)
    return is_histogram and problem.budget is None and problem.is_cdf_under_a_product


def score(problem: L2Problem[HistogramLaw, Smoother, Product]) -> Float[Array, " T"]:
    """Return the CRPS from two running sums over the bins, which meet at y."""
    problem = problem.centred()
    law, measure, y = problem.law, problem.measure, problem.y[:, 0]
    (h,), edges, probs = measure.axes, law.edges, law.probs
    knots = edges
    if not measure.is_box:
        more = lax.stop_gradient(h.loc + h.scale * _ACROSS_A_NORMAL.astype(y.dtype))
        knots = jnp.sort(jnp.append(edges, _clipped(more, edges)))
    bins = jnp.searchsorted(edges[1:-1], knots[:-1], "right")
    below, above = jnp.pad(probs[:-1], (1, 0)).cumsum(), lax.cumsum(probs, reverse=True)

    def integral(a: Array, b: Array, k: Array, past_y: bool) -> Array:
        """Return the integral from a to b within bin k, on the given side of y."""
        a, b = (h.clip(a), h.clip(b)) if measure.is_box else (a, b)
        z, weights = panel_nodes(a, b, 2 if measure.is_box else 8)
        left, width = edges[k, None], jnp.diff(edges)[k, None]
        gained = probs[k, None] * safe_divide(z - left, width)
        if past_y and not problem.reduced:  # 1 − F is summed from above, so it keeps its digits
            value = (above[k, None] - gained) ** 2
        else:
            value = integrand(below[k, None] + gained, float(past_y), reduced=True)
        return (weights * measure.density_within((z,)) * value).sum(-1)

    left, right = (integral(knots[:-1], knots[1:], bins, past_y) for past_y in (False, True))
    cut = _clipped(y, edges)
    i = jnp.searchsorted(knots[1:-1], cut, "right")
    value = jnp.pad(left, (1, 0)).cumsum()[i] + integral(knots[i], cut, bins[i], False)
    value += lax.cumsum(jnp.pad(right[1:], (0, 1)), reverse=True)[i]
    value += integral(cut, knots[i + 1], bins[i], True)
    # Beyond the outer edges F is 0 or 1, so what remains is a mass of h.
    if problem.reduced:
        top = jnp.where(y > edges[-1], y, edges[-1])
        return value + h.mass(edges[-1], top) - measure.mass_above((top,))
    return value + jnp.where(y < cut, -1.0, 1.0) * h.mass(cut, y)


def _clipped(x: Array, edges: Array) -> Array:
    """Return x clipped to the outer edges. `jnp.clip` would halve the gradient at an edge."""
    return jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))
