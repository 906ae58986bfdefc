"""The divergence from an ensemble, as a mean of scores over its members.

A divergence is the forecast's expected score under the truth, less the truth's own expected score.
If the truth is an ensemble, both expectations are finite sums. So the members are treated as
observations, and each law is scored by whichever method suits it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.engine.problem import Method
from jaxscore.engine.quadrature.problem import Integral, large_scratch
from jaxscore.forecasts.discrete import DiscreteLaw


def method(covers: Callable[..., bool]) -> Method:
    """Return this method's row, for the divergences that `covers` accepts."""
    row = Method("mean over members", covers, None, large_scratch, _divergence, _guard)
    return row._replace(rough_from=_rough_from)


def _divergence(problem: Integral) -> Array:
    """Return the mean score less the ensemble's own. In L², either law may be the ensemble."""
    law, members = problem.laws if isinstance(problem.truth, DiscreteLaw) else problem.laws[::-1]
    assert isinstance(members, DiscreteLaw)
    ours, theirs = (problem.as_score(one, members.points).solve() for one in (law, members))
    return jnp.tensordot(members.probs, ours - theirs, 1, precision="highest")


def _guard(problem: Integral) -> Integral:
    """Apply the guard of the method that computes the scores."""
    return problem.as_score(problem.law, None).choose().guard(problem)


def _rough_from(problem: Integral) -> float:
    scores = (problem.as_score(law, None) for law in problem.laws)
    return min(score.choose().rough_from(score) for score in scores)
