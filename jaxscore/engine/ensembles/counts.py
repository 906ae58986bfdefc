"""The numbers of members below and equal to each observation, for the Brier score and the PIT.

This covers small ensembles of equally weighted members in one variable. A member below y adds
`_BASE` to a sum, and a tied member adds 1. There are fewer members than `_BASE`, so both counts can
be read from that one sum, and the members are read only once. A member that is not finite adds NaN,
which checks the input in the same pass.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxscore.core.arrays import masked
from jaxscore.core.derivatives import forbid_derivative
from jaxscore.core.points import total
from jaxscore.engine.ensembles.problem import EnsembleProblem
from jaxscore.forecasts.law import STEP_OF_MEMBERS

MOST_UNROLLED_MEMBERS = 64  # with more members, the unrolled sum takes too long to compile
_BASE = 2 * MOST_UNROLLED_MEMBERS  # the two counts are the digits of one number in this base


def covers(problem: EnsembleProblem) -> bool:
    return problem.dim == 1 and problem.has_equal_members and problem.count <= MOST_UNROLLED_MEMBERS


def scratch(problem: EnsembleProblem) -> int:
    return 1


def below_and_tied(problem: EnsembleProblem) -> tuple[Array, Array]:
    """Return the number of members below y and the number equal to y, or NaN for a bad case."""
    cases = problem.cases
    x, y = forbid_derivative((cases.members[..., 0], cases.y[:, 0]), STEP_OF_MEMBERS)
    beyond = lax.gt if problem.options.mirrored else lax.lt

    def digit(member: Array) -> Array:
        tied = jnp.where(member == y, 1.0, member - member)  # NaN unless the member is finite
        return jnp.where(beyond(member, y), _BASE + tied, tied)

    both = masked(total(digit(x[:, i]) for i in range(x.shape[1])), jnp.isfinite(y))
    below = jnp.floor(both / _BASE)
    return below, both - _BASE * below
