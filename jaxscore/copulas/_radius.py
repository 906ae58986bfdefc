"""Quantiles of the radius of an Archimedean copula, found by integrating its density.

The radius has a CDF in closed form, but that costs d² operations per value and cancels in one tail.
The density costs d operations and is a sum of positive terms. So it is integrated once, over a
table of cells, and each quantile is then refined within its own cell.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.copulas._dependence import LogTails
from jaxscore.core.arrays import divide, safe_divide
from jaxscore.runtime.batches import map_blocks
from jaxscore.special.gauss import panel_nodes
from jaxscore.special.roots import implicit_root

_CELLS, _NODES, _NEWTON_STEPS = 256, 4, 4
_REACH = 55.0  # the table covers log odds this far from the peak
_RAREST = -35.0  # the logarithm of the least tail probability that is told apart from zero

TABLE_SIZE = _CELLS * _NODES


def quantile(
    density: Callable[[Array], Array], rank: LogTails, peak: Array, dim: int
) -> Float[Array, " n"]:
    """Return the quantiles at `rank` of a density on the scale of log odds.

    The density may have bumps as narrow as 1 / √dim near `peak`, so the cells are finest there. The
    result is differentiable in whatever `density` closes over.
    """
    width = 2 / math.sqrt(dim)
    steps = jnp.linspace(-1, 1, _CELLS + 1, dtype=peak.dtype) * math.asinh(_REACH / width)
    edges = lax.stop_gradient(peak) + width * jnp.sinh(steps)

    def integral(start: Array, end: Array) -> Array:
        nodes, weights = panel_nodes(start, end, _NODES)
        return (weights * density(nodes)).sum(-1)

    # Each tail is summed from its own end, which keeps small probabilities accurate.
    masses = integral(edges[:-1], edges[1:])
    whole, tiny = masses.sum(), math.exp(_RAREST - 25)
    below = tiny + jnp.cumulative_sum(masses, include_initial=True)
    above = tiny + jnp.cumulative_sum(masses[::-1], include_initial=True)[::-1]

    def solve(ranks: Float[Array, "n 2"]) -> Array:
        low = ranks[:, 0] < ranks[:, 1]
        sign = jnp.where(low, 1.0, -1.0)
        wanted = whole * jnp.exp(jnp.maximum(ranks.min(1), _RAREST))
        cell = jnp.where(low, jnp.searchsorted(below, wanted), jnp.searchsorted(-above, -wanted))
        cell = jnp.clip(cell, 1, _CELLS)
        outer, inner = jnp.where(low, cell - 1, cell), jnp.where(low, cell, cell - 1)
        beyond, through = (jnp.where(low, below[i], above[i]) / wanted for i in (outer, inner))

        def reached(x: Array) -> Array:
            """Return the mass of the tail that ends at x, as a multiple of the wanted mass."""
            return beyond + sign * divide(integral(edges[outer], x), wanted)

        def newton_step(_: int, x: Array) -> Array:
            ratio = reached(x)
            step = safe_divide(sign * jnp.log(ratio) * ratio * wanted, density(x))
            return lax.stop_gradient(jnp.clip(x - step, edges[cell - 1], edges[cell]))

        fraction = jnp.clip(safe_divide(-jnp.log(beyond), jnp.log(through / beyond)), 0, 1)
        start = lax.stop_gradient(edges[outer] + fraction * (edges[inner] - edges[outer]))
        root = lax.fori_loop(0, _NEWTON_STEPS, newton_step, start)
        return implicit_root(lambda x: sign * (reached(x) - 1), root)

    return map_blocks(solve, jnp.stack(rank, 1), _NODES * dim, recompute=True)
