"""The scores that need no integral over z."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxscore.core.batches import map_blocks
from jaxscore.core.points import coordinates, scratch_factor
from jaxscore.forecasts.law import with_log_prob
from jaxscore.forecasts.projections import projected_quantiles, projection_work
from jaxscore.integration import nodes
from jaxscore.integration.problem import Problem


def log_score(p: Problem) -> Float[Array, " T"]:
    law = with_log_prob(p.law)
    each = law.size * scratch_factor(p.dim)
    return -map_blocks(lambda y: law.log_density(coordinates(y)), p.y, each, recompute=law.size > 1)


def pinball(quantile: Array, y: Array, level: Array) -> Array:
    return jnp.where(y < quantile, level - 1, level) * (y - quantile)


def quantile_scores(p: Problem) -> Float[Array, "T L"]:
    """Twice the quantile score at each level."""
    return 2 * pinball(p.law.quantile(p.level)[None], p.y, p.level[None])


def interval_terms(p: Problem) -> Float[Array, "T 2"]:
    """For the two ends' levels. Their mean is the interval score."""
    return quantile_scores(p) / p.level[0]


def coverage_terms(p: Problem) -> Float[Array, "T 2"]:
    """For the two ends' levels. y can lie beyond only one, so their mean is 1 or 0."""
    low, high = p.law.quantile(p.level)
    return jnp.where(jnp.hstack([p.y >= low, p.y <= high]), 1.0, -1.0).astype(p.y.dtype)


def work(p: Problem) -> int:
    return len(p.directions) * projection_work(p.law)


def projected_quantile_score(p: Problem) -> Float[Array, "T K L"]:
    """The quantile score of θ·X against θ·y, for each direction θ and level."""
    p, units = p.centred(), p.directions / jnp.abs(p.directions).max(1, keepdims=True)
    units /= jnp.linalg.norm(units, axis=1, keepdims=True)
    along = jnp.matmul(p.y, units.T, precision="highest")[..., None]
    return pinball(projected_quantiles(p.law, units, p.level)[None], along, p.level[None, None])


def term_at_y(p: Problem) -> Array:
    """What the Dirac kernel's spike adds: −2 f(y) h(y), or for a level set −1{y is in it} h(y)."""
    if p.measure is None:
        raise ValueError(
            "The Dirac kernel uses h(y), so pass the weight that the nodes were drawn from."
        )

    def at(y: Array) -> Array:
        z = coordinates(y)
        if p.levels is None:
            return -2 * p.kernel._convolve(p.law, z) * p.measure.density(z)
        return -nodes.fraction_inside(p, z) * p.measure.density(z)[:, None]

    return map_blocks(at, p.y, nodes.work(p))
