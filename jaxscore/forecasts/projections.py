"""The quantiles of a projection θ·X of a forecast onto a unit vector θ.

They are exact in one variable, and for ensembles, normals, t distributions and mixtures of these.
For any other law they are smoothed order statistics of fixed draws.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import open_interval
from jaxscore.core.points import stacked
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.forecasts.sampled import uniforms
from jaxscore.runtime.batches import map_items
from jaxscore.special import normal

_DRAWS = 2**15
_WINDOW = 0.04  # The width in normal scores. A single order statistic has a noisy gradient.


def _is_exact(law: Law) -> bool:
    """Return whether every projection of the law has a law in closed form."""
    if isinstance(law, MixtureLaw):
        return all(map(_is_exact, law.groups))
    return isinstance(law, DiscreteLaw | EllipticalLaw)


def projection_work(law: Law) -> int:
    """Return the number of intermediate values that `projected_quantiles` holds per direction."""
    return law.size * (1 if _is_exact(law) or law.dim == 1 else _DRAWS)


def _projected(law: Law, unit: Array) -> Law:
    """Return the law of `unit`·X, for a law that passes `_is_exact`."""
    if isinstance(law, MixtureLaw):
        along = partial(_projected, unit=unit)
        return law.mapped(jax.vmap(along), along)
    if isinstance(law, DiscreteLaw):
        return with_fields(law, points=(law.points * unit[None]).sum(1, keepdims=True))
    assert isinstance(law, EllipticalLaw)
    return law.projected(unit)


def projected_quantiles(law: Law, units: Float[Array, "K d"], levels: Array) -> Float[Array, "K L"]:
    """Return the quantiles of θ·X for each of K unit vectors θ, at each of L levels."""
    if _is_exact(law):
        return map_items(lambda unit: _projected(law, unit).quantile(levels), units, law.size)
    if law.dim == 1:
        upwards, downwards = law.quantile(levels), law.mirrored().quantile(levels)
        return jnp.where(units > 0, upwards[None], downwards[None])
    points, weights = law.weighted_draws(uniforms(law, None, 1, _DRAWS)[0], None)

    def along(unit: Array) -> Array:
        x = (stacked(points) * unit[None]).sum(1)
        order = jnp.argsort(x)
        window = _window(weights[order] / weights.sum(), levels)
        return jnp.matmul(window, x[order], precision="highest")

    return map_items(along, units, len(weights))


def _window(weights: Float[Array, " n"], levels: Array) -> Float[Array, "L n"]:
    """Return the share of each sorted draw in each quantile, given the draws' weights."""
    ranks = normal.quantile(open_interval(jnp.cumsum(weights) - weights / 2))[None]
    offsets = (ranks - normal.quantile(levels)[:, None]) / _WINDOW
    window = weights[None] * jax.nn.softmax((ranks**2 - offsets**2) / 2, axis=1)
    return window / window.sum(1, keepdims=True)
