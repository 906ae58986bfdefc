"""Quadrature rules for integrals over an interval, and for means under a standard normal."""

import math
from functools import cache
from typing import Any

import numpy as np
import scipy
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.polynomial import legendre

from jaxscore.special.sobol import sobol_points


@cache
def gauss_legendre(size: int, dtype: DTypeLike = np.float64) -> tuple[Any, Any]:
    """Return Gauss-Legendre nodes on [0, 1] and weights that sum to one, as NumPy arrays."""
    nodes, weights = legendre.leggauss(size)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def panel_nodes(left: Array, right: Array, size: int = 16) -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes and weights from `left` to `right`, on a new last axis."""
    rule = gauss_legendre(size, left.dtype)
    nodes, weights = (np.expand_dims(a, tuple(range(left.ndim))) for a in rule)
    width = (right - left)[..., None]
    return left[..., None] + width * nodes, width * weights


@cache
def gauss_lobatto(size: int, dtype: DTypeLike) -> tuple[Any, Any]:
    """Return Gauss-Lobatto nodes on [0, 1], and the matrix from values to Legendre coefficients."""
    inner = legendre.Legendre.basis(size - 1).deriv().roots().real
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, size - 1))
    return ((nodes + 1) / 2).astype(dtype), to_coefficients.astype(dtype)


@cache
def normal_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes (n, dim) and weights (n,) for the mean of any function of a standard normal.

    One or two variables get the trapezoid rule, which converges geometrically on smooth functions.
    In two, the grid is rotated to an irrational slope, so that a jump along an axis meets the nodes
    evenly. More variables get Sobol points.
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
