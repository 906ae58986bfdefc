"""The "lattice of levels" method: exact CDF level-set scores when the CDF is a step function.

It covers an ensemble, or a bivariate copula between ensembles, under a weight that is a product
over the variables. `staircase.py` comes first for a single level, so this method serves bands of
levels. The CDF is constant on each cell of the lattice that the members' coordinates form. So is
the share of the band that it reaches, and `quadrature/lattice.py` sums over the cells exactly.
"""

from jaxtyping import Array, Float

from jaxscore.engine.level_sets.problem import LevelSetProblem
from jaxscore.engine.quadrature import lattice
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Product

covers = lattice.covers


def scratch(problem: LevelSetProblem) -> int:
    return max(lattice.cell_count(problem.law), problem.law.size * problem.observations)


def score(problem: LevelSetProblem[Law, Smoother, Product]) -> Float[Array, " T"]:
    """Return the score at one level or band, for each observation."""

    def integrands(g: Array) -> tuple[Array, Array]:
        inside = problem.levels.fraction(problem.law, g)
        cost = problem.levels.cost(inside)
        return cost, cost - inside if problem.reduced else problem.levels.missed(inside)

    return lattice.integrate(problem, integrands)
