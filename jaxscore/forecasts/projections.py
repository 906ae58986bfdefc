"""The quantiles of θ·X."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.arrays import open_interval, stacked
from jaxscore.core.batches import map_items
from jaxscore.core.pytree import with_fields
from jaxscore.forecasts.blend import Blend
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.ensemble import Atoms
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.sampled import dealt
from jaxscore.special import normal
from jaxscore.special.sobol import fixed_uniforms

_DRAWS = 2**15
_WINDOW = 0.04  # in normal scores; one order statistic alone would have a noisy slope


def _is_exact(law: Law) -> bool:
    if isinstance(law, Blend):
        return all(map(_is_exact, law.groups))
    return isinstance(law, Atoms | EllipticalLaw)


def projection_work(law: Law) -> int:
    return law.size * (1 if _is_exact(law) or law.dim == 1 else _DRAWS)


def _projected(law: Law, unit: Array) -> Law:
    if isinstance(law, Blend):
        along = partial(_projected, unit=unit)
        return law.mapped(jax.vmap(along), along)
    if isinstance(law, Atoms):
        return with_fields(law, points=(law.points * unit[None]).sum(1, keepdims=True))
    assert isinstance(law, EllipticalLaw)
    spread = law.scale * unit
    return with_fields(
        law,
        loc=(law.loc * unit).sum(keepdims=True),
        scale=jnp.sqrt((jnp.outer(spread, spread) * law.correlation).sum())[None],
        correlation=jnp.ones((1, 1), unit.dtype),
    )


def projected_quantiles(law: Law, units: Float[Array, "K d"], levels: Array) -> Float[Array, "K L"]:
    if _is_exact(law):
        return map_items(lambda unit: _projected(law, unit).quantile(levels), units, law.size)
    if law.dim == 1:
        return jnp.where(
            units > 0, law.quantile(levels)[None], law.mirrored().quantile(levels)[None]
        )
    if law.may_have_gaps:
        return _of_weighted_draws(law, units, levels)
    draws = law.from_uniform(fixed_uniforms(_DRAWS, law.uniforms, units.dtype))
    window = _window(jnp.full(_DRAWS, 1 / _DRAWS, units.dtype), levels)

    def along(unit: Array) -> Array:
        return jnp.matmul(window, jnp.sort((draws * unit[None]).sum(1)), precision="highest")

    return map_items(along, units, _DRAWS)


def _of_weighted_draws(law: Law, units: Array, levels: Array) -> Float[Array, "K L"]:
    (u,) = dealt(fixed_uniforms(_DRAWS, law.dim + 1, units.dtype), law, 1)
    points, weights = law.weighted_draws(u, None)

    def along(unit: Array) -> Array:
        x = (stacked(points) * unit[None]).sum(1)
        order = jnp.argsort(x)
        window = _window(weights[order] / weights.sum(), levels)
        return jnp.matmul(window, x[order], precision="highest")

    return map_items(along, units, len(weights))


def _window(weights: Float[Array, " n"], levels: Array) -> Float[Array, "L n"]:
    """How much each of the sorted draws, which have these weights, counts towards a quantile."""
    ranks = normal.quantile(open_interval(jnp.cumsum(weights) - weights / 2))[None]
    offsets = (ranks - normal.quantile(levels)[:, None]) / _WINDOW
    window = weights[None] * jax.nn.softmax((ranks**2 - offsets**2) / 2, axis=1)
    return window / window.sum(1, keepdims=True)
