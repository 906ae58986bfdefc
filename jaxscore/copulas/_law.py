"""The interface through which the rest of the library computes with a copula.

A copula's hooks start with an underscore, so that they cannot clash with the fields of a user's
subclass. Other packages use the plain names here, and never call the hooks themselves.
"""

from jaxtyping import Array

from jaxscore.copulas._base import Copula, SearchRange
from jaxscore.copulas._dependence import CubeBox, CubePoint, Dependence
from jaxscore.core.bijectors import Bijector
from jaxscore.core.points import Point
from jaxscore.core.pytree import pytree


@pytree
class CopulaLaw:
    """A copula with valid parameters, as a `Law` is a forecast with valid parameters.

    Every leaf leads with the batch shape. The methods are written for one case, and reach a batch
    through `vmap`. The hooks of the same names in `Dependence` give the details.
    """

    dependence: Dependence

    def cdf(self, u: CubePoint) -> Array:
        """Return the CDF C(u), as accurately as a score needs it."""
        return self.dependence._cdf(u)

    def tail_cdf(self, u: CubePoint) -> Array:
        """Return C(u) with a small relative error, even where it is tiny."""
        return self.dependence._tail_cdf(u)

    def log_density(self, u: CubePoint) -> Array:
        """Return the logarithm of the density at u."""
        return self.dependence._log_density(u)

    def from_uniform(self, u: Array) -> Array:
        """Turn independent uniform numbers `(n, d)` into draws from the copula, `(n, d)`."""
        return self.dependence._from_uniform(u)

    def weighted_draws(self, u: Array, box: CubeBox | None) -> tuple[Point, Array]:
        """Return points and weights for the mean of a function that is zero outside `box`."""
        return self.dependence._weighted_draws(u, box)

    def ridge(self) -> Array:
        """Return the width of the density's ridge between normal margins, in their units."""
        return self.dependence._ridge()

    def has_square(self) -> Array | bool:
        """Return whether quadrature can integrate the squared density, or raise if it diverges."""
        return self.dependence._has_square()

    def work(self) -> int:
        """Return how many numbers an intermediate array holds per value of the CDF."""
        return self.dependence._work()

    def setup_work(self) -> int:
        """Return how many numbers `from_uniform` holds per case, however few the draws."""
        return self.dependence._setup_work()

    def reflected(self, first: bool, second: bool) -> "CopulaLaw":
        """Return the copula with 1 − U in place of the chosen variables, for a case or a batch."""
        return CopulaLaw(self.dependence._reflected(first, second))

    def coarse(self) -> "CopulaLaw":
        """Return the copula with a cheaper CDF, if its CDF is estimated from sampled points."""
        return CopulaLaw(self.dependence._coarse())


def copula_law(copula: Copula, dim: int = 2) -> tuple[CopulaLaw, Array]:
    """Return a copula's law, and which cases are valid. Invalid cases get placeholders.

    `dim` is the number of variables, which matters only to a family that joins any number.
    """
    dependence, valid = copula._checked_in(dim)
    return CopulaLaw(dependence), valid


def require_joins(copula: Copula, dim: int) -> None:
    """Raise an error unless the copula, with its concrete parameters, can join `dim` margins."""
    if not copula._joins(dim):
        raise ValueError(
            f"The copula joins {copula.event_shape[0]} variables, but there are {dim} margins. For "
            "more than two, use Clayton, Gumbel, Frank or Joe, which may be rotated by 180 "
            "degrees, or the from_correlation of js.copulas.Gaussian or js.copulas.StudentT."
        )
    copula._require_valid_in(dim)


def narrower_bijectors(copula: Copula, dim: int) -> dict[str, Bijector]:
    """Return, by dotted path, the bijectors of the parameters whose range `dim` narrows."""
    return copula._bijectors_in(dim)


def marginal_copula(copula: Copula, variables: Array) -> Copula:
    """Return the copula of the variables `(k,)`, or of P sets `(P, k)` on a new last batch axis."""
    return copula._marginal(variables)


def search_range_of(family: Copula | type[Copula]) -> SearchRange | None:
    """Return the coordinates that rolling fits search, or None if there is nothing to fit."""
    return family._search_range
