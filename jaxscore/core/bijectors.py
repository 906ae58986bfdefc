"""Maps from unconstrained steps to a parameter's allowed values, centred on its current value.

A fit searches over the steps. Each function here takes a parameter's value and returns a bijector,
which maps zeros to that value, and a step of one to a large change whatever the units.

Where a range includes its end, the bijector is a square, so that an optimum at that end is an
ordinary stationary point. The gradient at the end itself is zero, so a value on the end, or nearly
on it, starts just inside.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxscore.core.arrays import epsilon
from jaxscore.core.covariance import squared

Bijector: TypeAlias = Callable[[Array], Array]


def _interior_root(value: Array, usual: float = 1.0) -> Array:
    """Return the square root, kept away from zero relative to the value's `usual` size."""
    return jnp.sqrt(jnp.maximum(value, 4e-4 * usual))


def real(value: Array, unit: Array) -> Bijector:
    """Return the bijector for any real value, which moves by `unit` per step."""
    fits = jnp.broadcast_shapes(value.shape, unit.shape) == value.shape
    unit = jnp.broadcast_to(unit if fits else unit.mean(), value.shape)
    return lambda step: value + unit * step


def positive(value: Array) -> Bijector:
    """Return the bijector for a value above zero."""
    return lambda step: value * jnp.exp(step)


def at_least(value: Array, bound: float) -> Bijector:
    """Return the bijector for a value that may equal `bound` or exceed it."""
    root = _interior_root(value - bound)
    return lambda step: bound + (root + jnp.maximum(root / 2, 0.5) * step) ** 2


def degrees_of_freedom(df: Array) -> Bijector:
    """Return the bijector for a t's degrees of freedom, including infinity, which is a normal."""
    inverse = _interior_root(1 / df)
    return lambda step: 1 / ((inverse + 0.25 * step) ** 2 + epsilon(df) ** 2)


def correlation(rho: Array) -> Bijector:
    """Return the bijector for a value strictly between −1 and 1."""
    return lambda step: jnp.tanh(jnp.arctanh(rho) + step)


def probability(p: Array) -> Bijector:
    """Return the bijector for a value from 0 to 1, including both."""
    angle = jnp.arcsin(jnp.sqrt(jnp.clip(p, 4e-4, 1 - 4e-4)))
    return lambda step: jnp.sin(angle + step / 4) ** 2


def non_decreasing(values: Array) -> Bijector:
    """Return the bijector for values that do not decrease along the last axis."""
    span = jnp.ptp(values, -1, keepdims=True) / values.shape[-1]
    unit = jnp.where(span > 0, span, jnp.maximum(jnp.abs(values[..., :1]), 1.0))
    roots = _interior_root(jnp.diff(values) / unit)

    def bijector(step: Array) -> Array:
        increments = unit * (roots + step[..., 1:] / 2) ** 2
        return jnp.concatenate([values[..., :1] + unit * step[..., :1], increments], -1).cumsum(-1)

    return bijector


def simplex(probs: Array, used: Array | bool = True) -> Bijector:
    """Return the bijector for probabilities that sum to one, and are zero where not `used`."""

    def bijector(step: Array) -> Array:
        root = _interior_root(probs, 1 / probs.shape[-1]) + 0.5 * probs.shape[-1] ** -0.5 * step
        squares = jnp.where(used, root**2, 0.0)
        return squares / squares.sum(-1, keepdims=True)

    return bijector


def increasing(edges: Array) -> Bijector:
    """Return the bijector for values that strictly increase along the last axis."""

    def bijector(step: Array) -> Array:
        widths = jnp.diff(edges)
        first = edges[..., :1] + widths.mean(-1, keepdims=True) * step[..., :1]
        return jnp.concatenate([first, widths * jnp.exp(step[..., 1:])], -1).cumsum(-1)

    return bijector


def lower_triangular(factor: Array) -> Bijector:
    """Return the bijector for a Cholesky factor, whose diagonal keeps its signs."""

    def bijector(step: Array) -> Array:
        diagonal = jnp.broadcast_to(jnp.eye(factor.shape[-1], dtype=bool), step.shape)
        change = jnp.where(diagonal, jnp.exp(jnp.where(diagonal, step, 0.0)), jnp.tril(step))
        return jnp.matmul(factor, change, precision="highest")

    return bijector


def covariance(matrix: Array) -> Bijector:
    """Return the bijector for a symmetric positive definite matrix."""

    def bijector(step: Array) -> Array:
        return squared(lower_triangular(jnp.linalg.cholesky(matrix))(step))

    return bijector


def correlation_matrix(matrix: Array) -> Bijector:
    """Return the bijector for a positive definite matrix with ones on its diagonal."""

    def bijector(step: Array) -> Array:
        moved = covariance(matrix)(jnp.tril(step, -1))
        scale = jnp.sqrt(moved.diagonal(axis1=-2, axis2=-1))
        return moved / (scale[..., :, None] * scale[..., None, :])

    return bijector


def dotted(keys: tuple[object, ...]) -> str:
    """Return the path to a leaf of a pytree as text, such as "margins.0.loc"."""
    return jax.tree_util.keystr(keys, simple=True, separator=".")


def arrays_and_parts(family: object) -> tuple[dict[str, Array], dict[str, Any]]:
    """Return a family's own arrays, and the families nested in it, each keyed by dotted path."""

    def is_part(node: object) -> bool:
        return node is not family and hasattr(node, "_bijectors")

    nodes = {dotted(keys): node for keys, node in jax.tree.leaves_with_path(family, is_part)}
    parts = {path: node for path, node in nodes.items() if is_part(node)}
    return {path: node for path, node in nodes.items() if path not in parts}, parts
