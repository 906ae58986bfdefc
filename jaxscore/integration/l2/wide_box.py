"""MCRPS of a bivariate normal in closed form, where the weight's box holds all of its mass.

With H the box's upper corner, k(a, b) = Π (H − max(a, b)) in the formula of `pairs.py`. Multiplied
out, the score is each margin's CRPS times the other's H, and a term in the products of the maxima.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.batches import batch_max
from jaxscore.integration.l2 import quadrature
from jaxscore.integration.problem import Problem
from jaxscore.special import bivariate_normal, normal

FEWEST_FORECASTS = 1024  # below this, compiling a second method would not be repaid
_REACH = 6.0  # standard deviations, beyond which lies a part in 10¹⁰ of the score


def score(p: Problem) -> Float[Array, " T"]:
    """The closed form where it holds. A block of forecasts takes tiles only if one needs them."""
    law: Any = p.law
    low, high = p.measure.box()
    wide = (jnp.minimum(law.loc - low, high - law.loc) >= _REACH * law.scale).all()
    value = _closed_form(p)
    return lax.cond(
        batch_max((~wide).astype(jnp.int32)) > 0,
        lambda: jnp.where(wide, value, quadrature.score(p)),
        lambda: value,
    )


def _closed_form(p: Problem) -> Float[Array, " T"]:
    law: Any = p.law
    axes, rho = p.measure.axes, law.rho
    y = [(h.clip(p.y[:, j]) - law.loc[j]) / law.scale[j] for j, h in enumerate(axes)]
    top = [(h.high - law.loc[j]) / law.scale[j] for j, h in enumerate(axes)]
    unit = jnp.ones_like(law.scale)
    above = [normal.lower_moments(-a, unit[0], 1)[1] for a in y]  # E (X − y)₊
    crps = [a + 2 * b - 1 / math.sqrt(math.pi) for a, b in zip(y, above, strict=True)]
    both = bivariate_normal.lower_moment(-y[0], -y[1], unit, rho, 1)
    pair = rho / 2 + (bivariate_normal.conditional_scale(rho) + rho * jnp.arcsin(rho)) / math.pi
    maxima = pair - y[0] * y[1] - 2 * (y[0] * above[1] + y[1] * above[0] + both)
    value = top[1] * crps[0] + top[0] * crps[1] + maxima
    if p.options.reduced:
        value -= (top[0] - y[0]) * (top[1] - y[1])
    return value * (axes[0].height * law.scale[0]) * (axes[1].height * law.scale[1])
