"""The L² scores and divergences of a pool, which mixes an ensemble with continuous components.

The members and the continuous part are best computed by different methods. The score is quadratic
in the forecast, so for weights a + b = 1,

    S(a F + b G) = a S(F) + b S(G) − a b D(F, G),

where D is the divergence. The same holds with a divergence from a fixed law in place of S. Each of
the three terms goes back to the table of methods.
"""

from jaxtyping import Array

from jaxscore.engine.l2 import pairs
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.forecasts.law import Law
from jaxscore.forecasts.mixture_law import MixtureLaw


def _is_pool(law: Law) -> bool:
    return isinstance(law, MixtureLaw) and law.atoms is not None


def covers(problem: L2Problem) -> bool:
    """Return whether a law is a pool, and its members have an exact method.

    A divergence in one or two variables is left to the tiles, which suffer less from cancellation.
    """
    has_pool = (problem.truth is None or problem.dim > 2) and any(map(_is_pool, problem.laws))
    return has_pool and pairs.has_closed_form(problem)


def score(problem: L2Problem) -> Array:
    """Return the weighted mean of the two parts' results, less a multiple of their divergence."""
    pool, *other = problem.laws if _is_pool(problem.law) else problem.laws[::-1]
    assert isinstance(pool, MixtureLaw)
    assert pool.atoms is not None
    (weight, smooth), rest = pool.continuous_part(), pool.atoms.weights.sum()
    truth = other[0] if other else None
    of_smooth = problem.replace(law=smooth, truth=truth).solve()
    of_members = problem.replace(law=pool.atoms, truth=truth).solve()
    apart = problem.replace(law=smooth, truth=pool.atoms, y=None, is_divergence=True).solve()
    return weight * of_smooth + rest * of_members - weight * rest * apart
