"""Methods that reduce a problem to others, which `solve` then chooses methods for."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.forecasts.discrete import DiscreteLaw
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw
from jaxscore.integration.problem import Kind, Problem

Solve: TypeAlias = Callable[[Problem], Array]


def score_problem(p: Problem, law: Law, y: Array | None = None) -> Problem:
    """The score of `law` whose expectation the divergence `p` is a difference of."""
    kind = Kind.L2 if p.levels is None else Kind.LEVEL_SET
    reduced = kind is Kind.LEVEL_SET and not p.kernel._is_step
    count = 1 if y is None else len(y)
    return p.replace(law=law, truth=None, y=y, kind=kind, reduced=reduced, observations=count)


def mean_over_members(solve: Solve, p: Problem) -> Array:
    """A divergence from an ensemble is by definition a mean of scores. In L² it is symmetric."""
    law, members = p.laws if isinstance(p.truth, DiscreteLaw) else p.laws[::-1]
    assert isinstance(members, DiscreteLaw)
    ours, theirs = (solve(score_problem(p, one, members.points)) for one in (law, members))
    return jnp.tensordot(members.probs, ours - theirs, 1, precision="highest")


def is_pool(law: Law) -> bool:
    """Whether it is a mixture of members and continuous components."""
    return isinstance(law, MixtureLaw) and law.atoms is not None


def of_pool(solve: Solve, p: Problem) -> Array:
    """A squared distance from a pool of two is their mean one, less part of their divergence."""
    pool: Any
    pool, *other = p.laws if is_pool(p.law) else p.laws[::-1]
    (weight, smooth), rest = pool.continuous_part(), pool.atoms.weights.sum()
    of_smooth, of_members = (
        solve(p.replace(law=part, truth=other[0] if other else None))
        for part in (smooth, pool.atoms)
    )
    apart = solve(p.replace(law=smooth, truth=pool.atoms, y=None, kind=Kind.L2_DISTANCE))
    return weight * of_smooth + rest * of_members - weight * rest * apart
