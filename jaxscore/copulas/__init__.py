"""Copulas, which describe the dependence between the margins of a `js.Joint` forecast.

A copula is a distribution on the unit cube whose margins are uniform. Its CDF is written C.
"""

from jaxscore.copulas._base import Copula
from jaxscore.copulas._bb1 import BB1
from jaxscore.copulas._clayton import Clayton
from jaxscore.copulas._frank import Frank
from jaxscore.copulas._galambos import Galambos
from jaxscore.copulas._gaussian import Gaussian
from jaxscore.copulas._gumbel import Gumbel
from jaxscore.copulas._independence import Independence
from jaxscore.copulas._joe import Joe
from jaxscore.copulas._measures import conditional_cdf, kendall_tau, tail_dependence
from jaxscore.copulas._ranks import pseudo_observations
from jaxscore.copulas._rotated import Rotated
from jaxscore.copulas._student import StudentT

__all__ = [
    "BB1",
    "Clayton",
    "Copula",
    "Frank",
    "Galambos",
    "Gaussian",
    "Gumbel",
    "Independence",
    "Joe",
    "Rotated",
    "StudentT",
    "conditional_cdf",
    "kendall_tau",
    "pseudo_observations",
    "tail_dependence",
]
