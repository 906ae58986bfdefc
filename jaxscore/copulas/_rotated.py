"""Rotations of a copula, which move its dependent tail to another corner."""

import numpy as np
from jaxtyping import Array

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import Dependence
from jaxscore.core.arrays import Shape, known
from jaxscore.core.bijectors import Bijector
from jaxscore.core.pytree import pytree, set_fields, static


@pytree
class Rotated(Copula):
    """A copula C rotated about the centre of the unit square.

    A rotation moves the dependent tail to another corner. The CDF becomes:

    - v − C(1 − u, v) at 90°, which reverses the sign of the dependence;
    - u + v − 1 + C(1 − u, 1 − v) at 180°, which is the survival copula;
    - u − C(u, 1 − v) at 270°, which also reverses the sign.

    At 180°, a family that joins any number of margins still does, and every variable is reversed.

    Args:
        copula: The copula C, whose `event_shape` must be `(2,)`.
        degrees: The angle, which is 0, 90, 180 or 270. It must be a concrete value.

    >>> print(f"{js.copulas.Rotated(js.copulas.Clayton(2), 90).cdf([0.5, 0.9]):.5f}")
    0.41405
    """

    copula: Copula
    degrees: int = static()

    def __init__(self, copula: Copula, degrees: int) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(f"Rotated takes a copula, not {type(copula).__name__}.")
        if copula.event_shape != (2,):
            raise ValueError(f"Rotated takes a copula of 2 variables, not {copula.event_shape[0]}.")
        angle = known(degrees, "degrees")
        if angle is None or angle.ndim or angle not in (0, 90, 180, 270):
            raise ValueError(f"degrees must be one of 0, 90, 180 and 270, not {degrees!r}.")
        set_fields(self, copula=copula, degrees=int(angle))

    @property
    def batch_shape(self) -> Shape:
        return self.copula.batch_shape

    def _joins(self, dim: int) -> bool:
        return self.copula._joins(dim) and (dim == 2 or self.degrees % 180 == 0)

    def _require_valid_in(self, dim: int) -> None:
        self.copula._require_valid_in(dim)

    def _checked(self) -> tuple[Dependence, Array]:
        return self._checked_in(2)

    def _checked_in(self, dim: int) -> tuple[Dependence, Array]:
        copula, valid = self.copula._checked_in(dim)
        return copula._reflected(self.degrees in (90, 180), self.degrees in (180, 270)), valid

    def _bijectors_in(self, dim: int) -> dict[str, Bijector]:
        return {f"copula.{path}": one for path, one in self.copula._bijectors_in(dim).items()}

    def _marginal(self, variables: Array) -> Copula:
        swapped = np.unique(np.asarray(variables)[..., 0] % 2)
        if self.degrees % 180 and len(swapped) > 1:
            raise ValueError("With a rotation of 90 or 270 degrees, give all pairs in one order.")
        return Rotated(self.copula._marginal(variables), self.degrees * (-1) ** swapped[0] % 360)
