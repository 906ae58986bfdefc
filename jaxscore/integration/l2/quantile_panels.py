"""The CRPS of a law with no declared jumps, by Gauss nodes between its quantiles.

It has no loop, and so is several times quicker than tiles.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.batches import map_items
from jaxscore.integration.problem import Problem
from jaxscore.special.gauss import panel_nodes

_NODES = 8
_WORK = 44 * _NODES


def work(p: Problem) -> int:
    return _WORK * p.options.observations


def score(p: Problem) -> Float[Array, " T"]:
    """∫ F² below y and ∫ (1 − F)² above it, with a power law beyond the outermost quantiles."""
    law: Any = p.law
    marks = lax.stop_gradient(law.landmarks(0))
    guides = marks.breaks[:: law.sign]
    lower, upper = (
        jnp.pad(guides, ends, constant_values=side * jnp.inf)
        for ends, side in (((1, 0), -1), ((0, 1), 1))
    )
    decay = 2 * marks.power[0] - 1

    def at(y: Array) -> Array:
        fixed = lax.stop_gradient(y)
        edges = jnp.maximum(lower, jnp.minimum(upper, fixed))
        z, weights = panel_nodes(edges[:-1], edges[1:], _NODES)
        steps = (edges[:-1] >= fixed).astype(z.dtype)[:, None]
        value = (weights * (law.lower_moment((z,), 0) - steps) ** 2).sum()
        first, last, middle = law.lower_moment(
            (jnp.stack([edges[0], edges[-1], (y + fixed) / 2]),), 0
        )
        reach = jnp.abs(edges[jnp.array([0, -1])] - marks.centre[0])
        tails = first**2 * reach[0] + (1 - last) ** 2 * reach[1]
        tails /= jnp.where(decay > 0, decay, jnp.nan)
        return value + tails + (y - fixed) * (2 * middle - 1)

    return map_items(at, p.y[:, 0], _WORK, recompute=True)
