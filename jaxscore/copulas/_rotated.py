"""Rotations of a bivariate copula."""

import numpy as np
from jaxtyping import Array

from jaxscore.copulas._base import Copula
from jaxscore.copulas._dependence import Dependence
from jaxscore.core.arrays import Shape, known
from jaxscore.core.pytree import pytree, set_fields, static


@pytree
class Rotated(Copula):
    """A copula C turned about the centre of the square, to move its dependent tail.

    The CDF is v − C(1 − u, v) at 90°, u + v − 1 + C(1 − u, 1 − v) at 180°, and u − C(u, 1 − v) at
    270°.

    Args:
        copula: C, of two variables.
        degrees: 0, 90, 180 or 270.

    >>> print(f"{js.copulas.Rotated(js.copulas.Clayton(2), 90).cdf([0.5, 0.9]):.5f}")
    0.41405
    """

    copula: Copula
    degrees: int = static()

    def __init__(self, copula: Copula, degrees: int) -> None:
        if not isinstance(copula, Copula):
            raise TypeError(f"Rotated takes a copula, not {type(copula).__name__}.")
        if copula.event_shape != (2,):
            raise ValueError(f"Only two variables can be rotated, not {copula.event_shape[0]}.")
        angle = known(degrees, "degrees")
        if angle is None or angle.ndim or angle not in (0, 90, 180, 270):
            raise ValueError(f"degrees must be one of 0, 90, 180 and 270, not {degrees!r}.")
        set_fields(self, copula=copula, degrees=int(angle))

    @property
    def batch_shape(self) -> Shape:
        return self.copula.batch_shape

    def _checked(self) -> tuple[Dependence, Array]:
        copula, valid = self.copula._checked()
        return copula._reflected(self.degrees in (90, 180), self.degrees in (180, 270)), valid

    def _marginal(self, variables: Array) -> Copula:
        swapped = np.unique(np.asarray(variables)[..., 0] % 2)
        if self.degrees % 180 and len(swapped) > 1:
            raise ValueError("A copula turned by 90 or 270 degrees needs its pairs in one order.")
        return Rotated(self.copula._marginal(variables), self.degrees * (-1) ** swapped[0] % 360)
