"""The CRPS of a histogram under a product weight, in time linear in its bins and observations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import safe_divide
from jaxscore.integration.integrand import l2_integrand
from jaxscore.integration.problem import Problem
from jaxscore.special.gauss import panel_nodes

_ACROSS_A_NORMAL = np.linspace(-12, 12, 49)  # further knots, in standard deviations of h


def score(p: Problem) -> Float[Array, " T"]:
    """Running sums of ∫ F² h from the left and ∫ (1 − F)² h from the right, which meet at y."""
    p = p.centred()
    law: Any = p.law
    (h,), y, edges, probs, knots = p.measure.axes, p.y[:, 0], law.edges, law.probs, law.edges
    if not p.measure.is_box:
        more = lax.stop_gradient(h.loc + h.scale * _ACROSS_A_NORMAL.astype(y.dtype))
        knots = jnp.sort(jnp.append(edges, _within(more, edges)))
    bins = jnp.searchsorted(edges[1:-1], knots[:-1], "right")
    below, above = jnp.pad(probs[:-1], (1, 0)).cumsum(), lax.cumsum(probs, reverse=True)

    def integral(a: Array, b: Array, k: Array, past_y: bool) -> Array:
        """From a to b, within bin k."""
        a, b = (h.clip(a), h.clip(b)) if p.measure.is_box else (a, b)
        z, weights = panel_nodes(a, b, 2 if p.measure.is_box else 8)
        left, width, own, before, after = (
            table[k, None] for table in (edges, jnp.diff(edges), probs, below, above)
        )
        gained = own * safe_divide(z - left, width)
        if past_y and not p.options.reduced:
            return (weights * p.measure.density_within((z,)) * (after - gained) ** 2).sum(-1)
        value = l2_integrand(before + gained, float(past_y), reduced=True)
        return (weights * p.measure.density_within((z,)) * value).sum(-1)

    left, right = (integral(knots[:-1], knots[1:], bins, past_y) for past_y in (False, True))
    cut = _within(y, edges)
    i = jnp.searchsorted(knots[1:-1], cut, "right")
    value = jnp.pad(left, (1, 0)).cumsum()[i] + integral(knots[i], cut, bins[i], False)
    value += lax.cumsum(jnp.pad(right[1:], (0, 1)), reverse=True)[i]
    value += integral(cut, knots[i + 1], bins[i], True)
    if p.options.reduced:
        top = jnp.where(y > edges[-1], y, edges[-1])
        return value + h.mass(edges[-1], top) - p.measure.mass_above((top,))
    return value + jnp.where(y < cut, -1.0, 1.0) * h.mass(cut, y)


def _within(x: Array, edges: Array) -> Array:
    """A selection, since `clip` would halve the slope at either end."""
    return jnp.where(x < edges[0], edges[0], jnp.where(x > edges[-1], edges[-1], x))
