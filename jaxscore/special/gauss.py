"""Quadrature rules: on [0, 1], and for a standard normal."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxscore.special.sobol import sobol_points


@cache
def gauss_legendre(size: int, dtype: Any = np.float64) -> tuple[Any, Any]:
    """Nodes, and weights that sum to one."""
    nodes, weights = legendre.leggauss(size)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def panel_nodes(left: Array, right: Array, size: int = 16) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights from each `left` to its `right`, on a new last axis."""
    nodes, weights = (
        np.expand_dims(a, tuple(range(left.ndim))) for a in gauss_legendre(size, left.dtype)
    )
    width = (right - left)[..., None]
    return left[..., None] + width * nodes, width * weights


@cache
def gauss_lobatto(size: int, dtype: Any) -> tuple[Any, Any]:
    """Nodes that include both ends, and the matrix from values to Legendre coefficients."""
    inner = legendre.Legendre.basis(size - 1).deriv().roots().real
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, size - 1))
    return ((nodes + 1) / 2).astype(dtype), to_coefficients.astype(dtype)


@cache
def normal_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for the mean of an unknown function of a standard normal.

    The trapezoid rule converges geometrically on smooth functions. In the plane its grid
    is turned to an irrational slope, so that a jump along an axis meets the nodes evenly.
    """
    if dim > 2:
        nodes = scipy.special.ndtri(sobol_points(4096, dim) + 2.0**-33)
        return nodes, np.full(len(nodes), 1 / len(nodes))
    count = 2048 if dim == 1 else 64
    line = (np.arange(count) + 0.5) * (13 / count) - 6.5
    nodes = np.stack(np.meshgrid(*[line] * dim), -1).reshape(-1, dim)
    if dim == 2:
        golden = (1 + math.sqrt(5)) / 2
        nodes = nodes @ np.array([[golden, 1], [-1, golden]]) / math.hypot(golden, 1)
    nodes = nodes[(nodes**2).sum(-1) < 6.5**2]
    weights = np.exp(-(nodes**2).sum(-1) / 2)
    return nodes, weights / weights.sum()
