"""The probabilities that a forecast gives to events of one threshold."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxscore.core.arrays import masked
from jaxscore.core.batches import map_blocks
from jaxscore.core.derivatives import refuse_derivative
from jaxscore.core.points import coordinates, total
from jaxscore.forecasts.law import STEP_OF_MEMBERS, for_cdf
from jaxscore.integration.ensembles.crps import MOST_UNROLLED
from jaxscore.integration.integrand import fair_excess
from jaxscore.integration.problem import Problem

_BASE = 2 * MOST_UNROLLED  # in which two counts are the digits of one number


def probability(p: Problem) -> Float[Array, "T 2"]:
    """F at each threshold, and what the fair score takes from its square."""
    law, points = for_cdf(p.law, p.y)
    options = p.options._replace(event_shape=(p.dim,))  # the pairs are not those of a CRPS

    def at(z: Array) -> Array:
        value = law.lower_moment(coordinates(z), 0)
        excess = fair_excess(law, p.kernel, coordinates(z), options) if options.fair else 0 * value
        return jnp.stack([value, excess], 1)

    return map_blocks(at, points, law.work(0), recompute=law.work(0) > 1)


def _counts(p: Problem) -> tuple[Array, Array]:
    """Each case's members below y and equal to it, in one pass. A bad case's are NaN."""
    x, y = refuse_derivative((p.cases.members[..., 0], p.cases.y[:, 0]), STEP_OF_MEMBERS)
    beyond = lax.gt if p.options.mirrored else lax.lt

    def digit(member: Array) -> Array:
        tied = jnp.where(member == y, 1.0, member - member)  # which is NaN unless it is finite
        return jnp.where(beyond(member, y), _BASE + tied, tied)

    both = masked(total(digit(x[:, i]) for i in range(x.shape[1])), jnp.isfinite(y))
    below = jnp.floor(both / _BASE)
    return below, both - _BASE * below


def probability_of_cases(p: Problem) -> Float[Array, "T 2"]:
    """`probability`, for a few equal members."""
    count = p.cases.members.shape[1]
    value = jnp.add(*_counts(p)) / count
    return jnp.stack([value, p.options.fair / max(count - 1, 1) * value * (1 - value)], 1)


def rank_of_cases(p: Problem) -> Float[Array, "T 2"]:
    """The two ends of the pooled PIT, for a few equal members."""
    below, tied = _counts(p)
    return jnp.stack([below, below + tied + 1], 1) / (p.cases.members.shape[1] + 1)
