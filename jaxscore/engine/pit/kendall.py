"""The PIT of a continuous bivariate CDF, from Kendall's function of its copula.

Kendall's function is K(t) = P(C(U, V) ≤ t), where (U, V) is drawn from the copula C. The PIT is
K(F(y)).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxscore import copulas
from jaxscore.copulas._dependence import LogTails
from jaxscore.copulas._law import CopulaLaw, copula_law
from jaxscore.core.arrays import epsilon, open_interval
from jaxscore.core.derivatives import derivative
from jaxscore.core.points import coordinates
from jaxscore.engine.pit.problem import PitProblem
from jaxscore.engine.problem import per_observation
from jaxscore.forecasts.elliptical import EllipticalLaw
from jaxscore.forecasts.joint import JointLaw
from jaxscore.runtime.batches import map_items
from jaxscore.special.roots import find_root

_LOG_ODDS = np.linspace(-18, 14, 54)  # the nodes along an arm of a level curve, as log-odds
_MOST_OBSERVATIONS = 1024  # for more, one set of draws is cheaper than a curve for each

scratch = per_observation(lambda problem: len(_LOG_ODDS) * problem.law.size)


def covers(problem: PitProblem) -> bool:
    law = problem.law
    has_copula = isinstance(law, EllipticalLaw | JointLaw) and law.dim == 2 and not law.has_atoms
    return has_copula and problem.kernel.is_step and problem.observations <= _MOST_OBSERVATIONS


def of_copula(problem: PitProblem[EllipticalLaw | JointLaw]) -> Float[Array, "T 2"]:
    """Return Kendall's function at F(y), as both ends of the PIT."""
    law = problem.law
    if isinstance(law, JointLaw):
        copula = law.copula
    elif law.freedom is None:
        copula = copula_law(copulas.Gaussian(law.rho))[0]
    else:
        copula = copula_law(copulas.StudentT(law.rho, law.freedom))[0]
    levels = open_interval(law.lower_moment(coordinates(problem.y), 0))
    value = map_items(partial(_kendall, copula), levels, 4 * len(_LOG_ODDS) * copula.work())
    return jnp.stack([value] * 2, 1)


def _kendall(copula: CopulaLaw, t: Array) -> Array:
    """Return P(C(U, V) ≤ t), by integrating along the level curve C = t.

    The curve has two arms that meet at a corner on the diagonal. The square below that corner has
    probability t, and the rest lies under the arms. The first axis of each array holds the two
    arms.
    """
    first = jnp.array([True, False])[:, None]

    def cdf(along: Array, across: Array) -> Array:
        pair = jnp.where(first, along, across), jnp.where(first, across, along)
        return copula.cdf(tuple(map(LogTails.of, pair)))

    least = jnp.full((2, 1), t)
    corner = find_root(lambda u: cdf(u, u) - t, least, (1 + least) / 2)
    fractions = jax.nn.sigmoid(_LOG_ODDS.astype(t.dtype))[None]
    along = open_interval(corner + (1 - corner) * fractions)
    ends = (jnp.broadcast_to(end, along.shape) for end in (least, corner))
    across = find_root(lambda v: cdf(along, v) - t, *ends, rtol=epsilon(t) ** 0.6)
    # The copula's derivative along an arm is the conditional probability of lying under the arm.
    under = derivative(lambda u: cdf(u, across), along)
    weights = (1 - corner) * fractions * (1 - fractions) * float(_LOG_ODDS[1] - _LOG_ODDS[0])
    return jnp.clip(t + (weights * under).sum(), 0, 1)
