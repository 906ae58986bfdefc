"""Quadrature rules on [0, 1]."""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre


@cache
def gauss_legendre(size: int, dtype: Any = np.float64) -> tuple[Any, Any]:
    """Nodes, and weights that sum to one."""
    nodes, weights = legendre.leggauss(size)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


@cache
def gauss_lobatto(size: int, dtype: Any) -> tuple[Any, Any]:
    """Nodes that include both ends, and the matrix from values to Legendre coefficients."""
    inner = legendre.Legendre.basis(size - 1).deriv().roots().real
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, size - 1))
    return ((nodes + 1) / 2).astype(dtype), to_coefficients.astype(dtype)
