"""The CRPS of a continuous law in one variable, by Gauss nodes between its quantiles.

This covers a law that has no formula for its CRPS and declares no jumps, with no weight or rule.

The panels run between a fixed list of the law's quantiles, with one more edge at y. They adapt to
the law's location, scale and tails, and the integrand is smooth on each. Beyond the outermost
edges, the tails are integrated as power laws. The number of panels is fixed, so there is no loop,
and this method is several times faster than the tiles.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.engine.l2.problem import L2Problem
from jaxscore.forecasts.univariate import UnivariateLaw
from jaxscore.runtime.batches import map_items
from jaxscore.special.gauss import panel_nodes

_NODES = 8  # per panel
_WORK = 44 * _NODES  # the numbers per observation


def covers(problem: L2Problem) -> bool:
    smooth = isinstance(problem.law, UnivariateLaw) and not problem.law.has_breaks
    return smooth and problem.kernel.is_step and problem.is_unweighted


def scratch(problem: L2Problem) -> int:
    return _WORK * problem.observations


def score(problem: L2Problem[UnivariateLaw]) -> Float[Array, " T"]:
    """Return ∫ F² below y plus ∫ (1 − F)² above y."""
    law = problem.law
    marks = lax.stop_gradient(law.landmarks(0))
    quantiles = marks.breaks[:: law.sign]
    lower = jnp.pad(quantiles, (1, 0), constant_values=-jnp.inf)
    upper = jnp.pad(quantiles, (0, 1), constant_values=jnp.inf)
    decay = 2 * marks.power[0] - 1  # the score is finite only if this is positive

    def at(y: Array) -> Array:
        fixed = lax.stop_gradient(y)
        edges = jnp.maximum(lower, jnp.minimum(upper, fixed))  # the quantiles, with y inserted
        z, weights = panel_nodes(edges[:-1], edges[1:], _NODES)
        steps = (edges[:-1] >= fixed).astype(z.dtype)[:, None]
        value = (weights * (law.lower_moment((z,), 0) - steps) ** 2).sum()
        probes = jnp.stack([edges[0], edges[-1], (y + fixed) / 2])
        first, last, middle = law.lower_moment((probes,), 0)
        reach = jnp.abs(edges[jnp.array([0, -1])] - marks.centre[0])
        tails = first**2 * reach[0] + (1 - last) ** 2 * reach[1]
        tails /= jnp.where(decay > 0, decay, jnp.nan)
        # The last term is zero. It supplies the derivative in y, which is 2 F(y) − 1.
        return value + tails + (y - fixed) * (2 * middle - 1)

    return map_items(at, problem.y[:, 0], _WORK, recompute=True)
