"""The MCRPS of a bivariate normal in closed form, when the weight's box holds all of its mass.

This covers large batches of such normals on a CPU. Whether the box is wide enough depends on the
values, so that is checked at run time, and the tiles compute the cases where it is not.

Let H be the box's upper corner. For points inside the box, the k of `pairs.py` is the product over
both variables of H − max(a, b). Multiplied out, the score is each margin's CRPS times the other
variable's H, plus a term in the products of the maxima. All of these are known for a normal. An
observation outside the box has the same score as the nearest point inside it.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.engine.l2 import tiles
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.forecasts.normal import NormalLaw
from jaxscore.runtime.batches import batch_any
from jaxscore.smoothing import Smoother
from jaxscore.special import bivariate_normal, normal
from jaxscore.weights._measures import Product

_FEWEST_FORECASTS = 1024  # below this, compiling a second method would not be repaid
_REACH = 6.0  # beyond this many standard deviations lies about one part in 10¹⁰ of the score


def covers(problem: L2Problem) -> bool:
    """Return whether these are many bivariate normals under a box.

    The method is for a CPU, because an accelerator's host would have to wait for its branch.
    """
    many = problem.forecast_count >= _FEWEST_FORECASTS and problem.budget is None
    is_normal = isinstance(problem.law, NormalLaw) and problem.dim == 2
    return many and is_normal and problem.is_cdf_under_a_product and problem.measure.is_box


def score(problem: L2Problem[NormalLaw, Smoother, Product]) -> Float[Array, " T"]:
    """Return the closed form where it holds. A block runs the tiles only if a case needs them."""
    law = problem.law
    low, high = problem.measure.box() or (-jnp.inf, jnp.inf)
    wide = (jnp.minimum(law.loc - low, high - law.loc) >= _REACH * law.scale).all()
    value = _closed_form(problem)
    any_narrow = batch_any(~wide)
    return lax.cond(any_narrow, lambda: jnp.where(wide, value, tiles.score(problem)), lambda: value)


def _closed_form(problem: L2Problem[NormalLaw, Smoother, Product]) -> Float[Array, " T"]:
    """Return the MCRPS, computed in standard units and then scaled back."""
    law, axes, rho = problem.law, problem.measure.axes, problem.law.rho
    y = [(h.clip(problem.y[:, j]) - law.loc[j]) / law.scale[j] for j, h in enumerate(axes)]
    top = [(h.high - law.loc[j]) / law.scale[j] for j, h in enumerate(axes)]
    unit = jnp.ones_like(law.scale)
    above = [normal.lower_moments(-a, unit[0], 1)[1] for a in y]  # E (X − y)₊
    crps = [a + 2 * b - 1 / math.sqrt(math.pi) for a, b in zip(y, above, strict=True)]
    both = bivariate_normal.lower_moment(-y[0], -y[1], unit, rho, 1)
    pair = rho / 2 + (bivariate_normal.conditional_scale(rho) + rho * jnp.arcsin(rho)) / math.pi
    maxima = pair - y[0] * y[1] - 2 * (y[0] * above[1] + y[1] * above[0] + both)
    value = top[1] * crps[0] + top[0] * crps[1] + maxima
    if problem.reduced:
        value -= (top[0] - y[0]) * (top[1] - y[1])
    return value * (axes[0].height * law.scale[0]) * (axes[1].height * law.scale[1])
