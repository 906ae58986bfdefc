"""The exact MCRPS of a copula whose margins are ensembles, under a product weight.

The margins' members cut the space into a lattice of cells, and the CDF is constant on each cell. So
the integral is a finite sum: each cell's mass under h is split into the part above y and the rest,
and each part is multiplied by the integrand there. `quadrature/lattice.py` holds the sum and its
condition, which the level-set scores share.
"""

from jaxtyping import Array, Float

from jaxscore.engine.l2.formula import integrand
from jaxscore.engine.l2.problem import L2Problem
from jaxscore.engine.quadrature import lattice
from jaxscore.forecasts.law import Law
from jaxscore.smoothing import Smoother
from jaxscore.weights._measures import Product

covers = lattice.covers


def score(problem: L2Problem[Law, Smoother, Product]) -> Float[Array, " T"]:
    """Return the MCRPS, given its integrand where the step 1{z ≥ y} is 0 and where it is 1."""
    return lattice.integrate(problem, lambda g: (g**2, integrand(g, 1.0, problem.reduced)))
